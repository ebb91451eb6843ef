"""The data that a test of assumptions reads, and the small models that it fits to them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import MISSING, dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from skcmp._common import Floats, Mask
from skcmp._data.column import Column
from skcmp._data.expression import quote, split_formula
from skcmp._diagnostics.first_stage import whitened_terms
from skcmp._diagnostics.roles import Eligibility, Regressor, Roles
from skcmp._estimation.results import Results
from skcmp._estimation.sample_facts import SampleFacts
from skcmp._estimation.vcov import VcovEstimator
from skcmp._model.build import learn_system
from skcmp._model.sample import Sample
from skcmp._model.survey import SurveyColumns, overall_weights, read_cluster_design, unit_scores
from skcmp._model.survey_designs import SurveyDesign
from skcmp._model.system import System
from skcmp._model.weights import Weights
from skcmp._options import Options
from skcmp._postestimation.summary.restrictions import Restrictions
from skcmp._reporting.progress import Progress
from skcmp._twostep.first_step import FirstStep

#: In place of the estimator's own options, which would restrict, penalise or stop these fits.
_PLAIN_FIT: dict[str, Any] = {
    "constraints": None,
    "covariance": "unstructured",
    "alpha": 0.0,
    "start": None,
    "max_iter": 500,
    "tol": 1e-10,
    "cov_type": "oim",
    "integration": "auto",
}
#: A covariance whose eigenvalues span more than this is singular.
_CONDITION = 1e12


class Regression(NamedTuple):
    """The outcome of equation k, on an intercept and on `columns`, (regressors, these rows)."""

    k: int
    rows: Mask
    columns: Floats


@dataclass(frozen=True, eq=False)
class Evidence:
    """A model's data, with what is needed to judge a test on them.

    Attributes
    ----------
    survey : the design, or None where rows are independent and the model gives their variance.
    df : the denominator's degrees of freedom; infinite for chi-squared.
    """

    system: System
    sample: Sample
    roles: Roles
    options: Options
    survey: SurveyDesign | None
    df: float

    @classmethod
    def of(cls, results: Results, sample: Sample, vcov: VcovEstimator) -> Evidence:
        """Rows that share a random effect are not independent, and so are clustered."""
        system, estimates, survey, df = results.system, results.reported, vcov.survey, np.inf
        if results.options.small_sample:
            df = vcov.degrees_of_freedom(SampleFacts.of(system, sample))
        values = dict(zip(estimates.layout.names, estimates.values, strict=True))
        fixed = Restrictions.of(results).fixed
        free = np.array([name not in fixed for name in system.layout.names])
        live = free | [values.get(name) != 0 for name in system.layout.names]
        if survey is None and system.levels:
            survey = read_cluster_design(system, sample, SurveyColumns())
        roles = Roles(system, free, live, np.zeros_like(free))
        return cls(system, sample, roles, results.options, survey, df)

    @cached_property
    def weights(self) -> Floats:
        return overall_weights(self.sample)

    def p_value(self, statistic: Floats | float, df: float) -> Floats:
        """Of a statistic that is chi-squared in large samples."""
        if np.isinf(self.df):
            return chdtrc(df, statistic)
        return fdtrc(df, self.df, np.divide(statistic, df))

    def variance_of_total(self, row_scores: Floats) -> Floats:
        """Under the design, that of the weighted sum of the scores, (rows, k)."""
        assert self.survey is not None
        return self.survey.variance_of_total(unit_scores(self.sample, row_scores))

    def orthonormal(self, rows: Mask, *groups: Sequence[Regressor | Eligibility]) -> list[Floats]:
        """Each group's columns on these rows, cleared of a constant and of the earlier groups.

        They have unit variance and no correlation; collinear ones are left out.
        """
        terms = [term for group in groups for term in group]
        if not terms:
            return [np.empty((0, np.count_nonzero(rows))) for _ in groups]
        design, white = whitened_terms(self.sample, terms, np.flatnonzero(rows), self.weights[rows])
        columns = white.matrix.T @ design
        owner = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        return [columns[white.kept & (owner == place)] for place in range(len(groups))]

    def fit(self, *regressions: Regression, correlation_alpha: float = 0.0) -> FirstStep:
        """By maximum likelihood, with correlated errors; each outcome keeps its type and offset."""
        table, equations = self.sample.table, []
        for k, rows, columns in regressions:
            applies, *regressors = self._spread(k, rows, [np.ones(rows.sum()), *columns])
            table = table.assign(applies, *regressors)
            specification = self.system.specifications[k]
            outcome = " + ".join(map(quote, split_formula(specification.equation.formula)[0]))
            terms = " + ".join(["1", *(column.name for column in regressors)])
            equations.append(
                replace(
                    specification.equation,
                    formula=f"{outcome} ~ {terms}",
                    where=f"{applies.name} == 1",
                    random=None,
                    random_covariance="unstructured",
                    errors_by=None,
                    scale=None,
                )
            )
        counts = self.sample.given_weights.kind == "frequency"
        weights = Weights(self.weights, "frequency" if counts else "importance")
        system, sample = learn_system(equations, table, weights, "raise", "unstructured")
        options = replace(self._plain_options(), correlation_alpha=correlation_alpha)
        return FirstStep.fit(system, sample, options, {}, Progress())

    def _spread(self, k: int, rows: Mask, columns: Sequence[Floats]) -> list[Column]:
        """Columns over all rows, 0 outside `rows`, under names that the data do not have."""
        prefix = f"auxiliary{k}_"
        while any(name.startswith(prefix) for name in self.sample.table.names):
            prefix += "_"
        values = np.zeros((len(columns), len(rows)))
        values[:, rows] = columns
        return [Column(f"{prefix}{place}", column) for place, column in enumerate(values)]

    def _plain_options(self) -> Options:
        defaults = {f.name: f.default for f in fields(Options) if f.default is not MISSING}
        return replace(self.options, **(defaults | _PLAIN_FIT))

    def is_plain(self, k: int) -> bool:
        """Whether the equation has one latent variable, with one set of coefficients, whose error
        has the same distribution on all rows."""
        component = self.system.components[k]
        equation = component.specification.equation
        varies = component.scale or component.variants.levels or equation.random
        single = len(component.dimensions) == 1 and not equation._coefficients_by
        return single and not (varies or equation.truncation)

    def is_selected(self, k: int) -> bool:
        """Whether an outcome whose error goes with this equation's decides on its rows."""
        selectors = self.system.upstream(self.system.selectors[k])
        return any(self.roles.correlated(k, i) for i in selectors)


def is_singular(covariance: Floats) -> bool:
    variances = np.linalg.eigvalsh(covariance)
    return not variances[0] * _CONDITION > variances[-1]


def is_normal_type(system: System, k: int) -> bool:
    """Whether the equation is linear, a probit or a tobit."""
    family = system.components[k].family
    linear = system.specifications[k].equation._is_linear
    return not family.is_copula and bool(linear or family.censoring or family.success is not None)
