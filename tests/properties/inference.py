"""Questions whose answers are tests, residuals and functions of the parameters."""

from dataclasses import dataclass

import numpy as np

from properties.estimates import counterparts
from properties.questions import Answer, Question, records
from properties.regressors import as_named
from properties.structure import Equation

#: Stands for NaN, which equals nothing, on rows that an equation does not use.
UNUSED = 9.0


@dataclass(frozen=True)
class Residuals(Question):
    equation: Equation

    topics = frozenset({"residuals"})

    def ask(self, fit, rows):
        equation = self.equation
        residuals = fit.model.residuals(*fit.write(rows), equation=equation.name)
        factor = fit.latent_factor(equation)
        factor = np.sign(factor) if equation.outcome.is_copula else factor
        return Answer(np.nan_to_num(residuals / factor, nan=UNUSED))

    def simulate(self, brute, rows):
        return np.array([self.of_row(brute, row) for row in records(rows)])

    def of_row(self, brute, row):
        name = self.equation.name
        if self.equation.where and row[self.equation.where] != 1:
            return UNUSED
        errors = brute.errors_given(row, {name: row[name]})
        error = brute.world(row, errors).latent(name) - brute.without_errors(row).latent(name)
        return brute.mean([error], errors.kept)[0]


@dataclass(frozen=True)
class DeltaMethod(Question):
    """A curved function of two parameters."""

    names: tuple

    topics = frozenset({"delta_method"})

    def ask(self, fit, rows):
        known = counterparts(fit)

        def function(params):
            a, b = (params[known[name][0]] / known[name][1] for name in self.names)
            return a / np.hypot(1, b) + np.arctan(b)

        table = fit.model.delta_method(function)
        return Answer(table["estimate"].to_numpy(), table["std_err"].to_numpy())


class Statistics(Question):
    """Test statistics are ratios of squares, so they are compared by their logarithms."""

    def ask(self, fit, rows):
        return Answer(
            np.log1p(np.nan_to_num(np.ravel(self.numbers(fit)).astype(float), nan=UNUSED))
        )

    def size(self, sample, rows):
        return 30.0

    def numbers(self, fit):
        raise NotImplementedError


@dataclass(frozen=True)
class WaldTest(Statistics):
    """Of all the terms of a column, by their names in the formula."""

    dimension: str
    regressor: object

    topics = frozenset({"wald_test"})

    def numbers(self, fit):
        test = fit.model.wald_test(
            [f"{self.dimension}.{as_named(t)}" for t in self.regressor.terms(fit.style)]
        )
        return [test.statistic, test.df, test.pvalue]


class Diagnostics(Statistics):
    topics = frozenset({"diagnostics"})

    def numbers(self, fit):
        return fit.model.diagnostics(fit.X, fit.y, **fit.keywords).sort_index()


@dataclass(frozen=True)
class WeakInstrumentTest(Statistics):
    """Of a coefficient of 0.1 on w, with the ends of the confidence set."""

    method: str

    topics = frozenset({"weak_iv_test"})

    def numbers(self, fit):
        factor = fit.latent_factor(fit.system.target) / fit.units("w").factor
        test = fit.model.weak_iv_test(fit.X, fit.y, 0.1 * factor, self.method, **fit.keywords)
        ends = np.sort(np.ravel(test.confidence_set) / factor)
        return [test.statistic, test.df, test.pvalue, *np.exp(ends)]
