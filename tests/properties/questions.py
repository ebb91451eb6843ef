"""Each public result: how a fit is asked for it, and how brute force finds it, in tidy units."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from properties.predictions import Event, Mean, Prediction
from properties.structure import OFFER, Equation

#: The step of a simulated slope, as a share of its regressor's natural step. It shrinks as the cube
#: root of the draws, from 0.3 at the fewest, which keeps its bias below their noise.
SLOPE_STEP = 7.5


@dataclass(frozen=True)
class Answer:
    estimate: np.ndarray
    std_err: np.ndarray | None = None


class Question:
    """`rows` are a few rows of the sample."""

    #: What the tally counts it as.
    topics = frozenset()
    #: simulate(brute, rows) gives what ask(fit, rows).estimate should be, if it is defined.
    simulate = None
    is_invariant = True

    def __repr__(self):
        return type(self).__name__

    def ask(self, fit, rows):
        raise NotImplementedError

    def size(self, sample, rows):
        """That of a large answer, of which the tolerances are shares."""
        return 1.0


def records(rows):
    return rows.to_dict("records")


def average(values, rows):
    """Of one array for each row."""
    return np.average(values, axis=0, weights=rows["count"])


def read_table(fit, quantity, table, is_level):
    """A frame of margins or effects, with a row for each label. `is_level` is by column."""
    outcome, units = quantity.labelled, quantity.units(fit)
    shape = (outcome.levels if outcome and outcome.levels > 2 else 1, -1)
    estimate = table["estimate"].to_numpy().reshape(shape) / units.factor - units.origin * is_level
    std_err = table["std_err"].to_numpy().reshape(shape) / units.factor
    if outcome is None:
        return Answer(estimate, std_err)
    if outcome.levels == 2:
        estimate, std_err = np.vstack([is_level - estimate, estimate]), np.vstack([std_err] * 2)
    return Answer(fit.by_label(outcome, estimate), fit.by_label(outcome, std_err))


@dataclass(frozen=True)
class Predict(Question):
    prediction: Prediction

    @property
    def topics(self):
        quantity = self.prediction.quantity
        method = "predict_proba" if quantity.labelled else "predict"
        method = "predict_event_proba" if isinstance(quantity, Event) else method
        return {method, *self.prediction.topics}

    def ask(self, fit, rows):
        batch = (
            pd.concat([rows, fit.sample.data.tail(9)]) if "row order" in fit.style.changes else rows
        )
        X = self.prediction.features(fit, batch.reset_index(drop=True))
        quantity, keywords = self.prediction.quantity, self.prediction.keywords(fit)
        if isinstance(quantity, Event):
            values = [fit.model.predict_event_proba(X, **keywords)]
        elif quantity.labelled:
            values = fit.by_label(quantity.labelled, fit.model.predict_proba(X, **keywords).T)
            likeliest = [quantity.labelled.label(k, fit.style) for k in values.argmax(axis=0)]
            assert list(fit.model.predict(X, **keywords)) == likeliest
        else:
            values = [quantity.units(fit).read(fit.model.predict(X, **keywords))]
        return Answer(np.array(values)[:, : len(rows)])

    def simulate(self, brute, rows):
        return np.transpose([self.prediction.simulate(brute, row) for row in records(rows)])


@dataclass(frozen=True)
class Index(Question):
    equation: Equation

    topics = frozenset({"kind=linear", "kind=linear_se"})

    def ask(self, fit, rows):
        X, name = fit.write(rows)[0], self.equation.name
        index, std_err = (
            fit.model.predict(X, equation=name, kind=k) for k in ("linear", "linear_se")
        )
        factor = fit.latent_factor(self.equation)
        units = fit.units(name)
        origin = np.log(units.factor) if self.equation.outcome.has_log_link else units.origin
        return Answer(index / factor - origin, std_err / abs(factor))

    def simulate(self, brute, rows):
        worlds = map(brute.without_errors, records(rows))
        return np.hstack([world.predictor(self.equation.name) for world in worlds])


@dataclass(frozen=True)
class Margin(Question):
    prediction: Prediction
    regressor: object

    def table(self, fit, rows, **keywords):
        rows, weights = fit.weighted(rows)
        X = self.prediction.features(fit, rows)
        if keywords.get("at") != "rows":
            keywords["sample_weight"] = weights
        return fit.model.margins(X, **self.prediction.keywords(fit), **keywords)


@dataclass(frozen=True)
class Slope(Margin):
    at: str = "overall"

    @property
    def topics(self):
        return {f"slope at={self.at}", f"slope of {type(self.regressor).__name__}"}

    def ask(self, fit, rows):
        rows = rows.assign(count=1) if self.at == "rows" else rows
        return self.read(fit, self.table(fit, rows, features=[self.regressor.name], at=self.at))

    def read(self, fit, table):
        answer = read_table(fit, self.prediction.quantity, table, is_level=False)
        factor = fit.units(self.regressor.name).factor
        return Answer(factor * answer.estimate, factor * answer.std_err)

    def size(self, sample, rows):
        x = rows[self.regressor.name]
        x = [average(x, rows)] if self.at == "mean" else x
        sizes = np.array([1 / sample.natural_step(self.regressor, value) for value in x])
        return average(sizes, rows) if self.at == "overall" else sizes

    def simulate(self, brute, rows):
        slopes = [self.of_row(brute, row) for row in records(rows)]
        return np.transpose(slopes) if self.at == "rows" else average(slopes, rows)[:, None]

    def of_row(self, brute, row):
        name = self.regressor.name
        step = SLOPE_STEP * brute.sample.natural_step(self.regressor, row[name])
        step /= np.cbrt(brute.normals.shape[1])
        up, down = (self.prediction.simulate(brute, row, nudge=(name, h)) for h in (step, -step))
        return (up - down) / (2 * step)


@dataclass(frozen=True)
class SlopeAtMeans(Slope):
    at: str = "mean"

    simulate = None


@dataclass(frozen=True)
class Elasticity(Slope):
    """Of a chance of success or a positive mean, averaged over the rows."""

    effect: str = "elasticity"

    @property
    def topics(self):
        return {self.effect}

    def ask(self, fit, rows):
        name = self.regressor.name
        table = self.table(fit, rows, features=[name], effect=self.effect)
        factor = 1.0 if self.effect == "elasticity" else fit.units(name).factor
        return Answer(*(factor * table[[key]].to_numpy() for key in ("estimate", "std_err")))

    def multiplier(self, x):
        return x if self.effect == "elasticity" else 1.0

    def size(self, sample, rows):
        x = rows[self.regressor.name]
        sizes = [abs(self.multiplier(v)) / sample.natural_step(self.regressor, v) for v in x]
        return average(sizes, rows)

    def of_row(self, brute, row):
        slope, level = super().of_row(brute, row)[-1:], self.prediction.simulate(brute, row)[-1]
        brute.least_kept = min(brute.least_kept, level / 4)  # A ratio rests on the successes.
        return slope * self.multiplier(row[self.regressor.name]) / max(level, 1e-9)


class SlopeOverGroups(Slope):
    """For each level of the offer, and the difference, whose error needs their covariance."""

    topics = frozenset({"slope over groups", "return_cov"})

    def ask(self, fit, rows):
        name = self.regressor.name
        table, cov = self.table(fit, rows, features=[name], over=OFFER.name, return_cov=True)
        contrasts = np.kron([[1, 0], [0, 1], [-1, 1]], np.eye(len(table) // 2))
        variance = np.diag(contrasts @ np.asarray(cov) @ contrasts.T)
        np.testing.assert_allclose(variance[: len(table)], table["std_err"] ** 2, rtol=1e-9)
        table = pd.DataFrame(
            {"estimate": contrasts @ table["estimate"], "std_err": np.sqrt(variance.clip(0))}
        )
        by_label = np.arange(len(table)).reshape(3, -1).T.ravel()
        return self.read(fit, table.iloc[by_label])

    def size(self, sample, rows):
        groups = [had for _, had in rows.groupby(OFFER.name)]
        sizes = [Slope.size(self, sample, had) for had in groups]
        return np.array([*sizes, sum(sizes)])

    def simulate(self, brute, rows):
        first, second = (Slope.simulate(self, brute, had) for _, had in rows.groupby(OFFER.name))
        return np.hstack([first, second, second - first])


class Contrast(Margin):
    """Of a category's last level with its first."""

    topics = frozenset({"contrast"})

    def ask(self, fit, rows):
        table = self.table(fit, rows, features=[self.regressor.name])
        answer = read_table(fit, self.prediction.quantity, table, is_level=False)
        sign = -1 if self.regressor.is_reversed(fit.style) else 1
        return Answer(sign * answer.estimate[:, -1], answer.std_err[:, -1])

    def simulate(self, brute, rows):
        first, last = (
            [
                self.prediction.simulate(brute, row, {self.regressor.name: k})
                for row in records(rows)
            ]
            for k in (0, self.regressor.levels - 1)
        )
        return average(last, rows) - average(first, rows)


@dataclass(frozen=True)
class LevelAt(Margin):
    values: tuple = ()

    topics = frozenset({"level at values"})

    def ask(self, fit, rows):
        at = {self.regressor.name: list(self.regressor.write(np.array(self.values), fit.style))}
        table = self.table(fit, rows, at=at, effect="level")
        return read_table(fit, self.prediction.quantity, table, is_level=True)

    def simulate(self, brute, rows):
        def level(value):
            changes = {self.regressor.name: value}
            return average(
                [self.prediction.simulate(brute, r, changes) for r in records(rows)], rows
            )

        return np.transpose([level(value) for value in self.values])


@dataclass(frozen=True)
class TreatmentEffects(Question):
    """POM for each level, then ATE and ATET for each but the first."""

    equation: Equation
    treatment: str
    levels: int

    topics = frozenset({"treatment_effects"})

    def ask(self, fit, rows):
        rows, weights = fit.weighted(rows)
        table = fit.model.treatment_effects(
            fit.write(rows)[0], self.treatment, equation=self.equation.name, sample_weight=weights
        )
        is_level = np.arange(3 * self.levels - 2) < self.levels
        return read_table(fit, Mean(self.equation), table, is_level)

    def simulate(self, brute, rows):
        system, treatment = brute.system, self.treatment
        causes = [name for name in sorted(system.causes(self.equation.name)) if name in system]
        downstream = tuple(name for name in causes if treatment in system.causes(name))
        covariates = [name for name in causes if name not in (treatment, *downstream)]
        anyone = Prediction(Mean(self.equation), covariates, downstream)
        treated = replace(anyone, given=[*covariates, *[treatment] * (treatment in system)])

        def mean(prediction, rows, level):
            each = [prediction.simulate(brute, row, {treatment: level}) for row in records(rows)]
            return average(each, rows)

        means = [mean(anyone, rows, level) for level in range(self.levels)]
        on_treated = [
            mean(treated, had, level) - mean(treated, had, 0)
            for level, had in rows.groupby(treatment)
            if level
        ]
        return np.transpose([*means, *(each - means[0] for each in means[1:]), *on_treated])


@dataclass(frozen=True)
class ReducedForm(Question):
    """The coefficient of a plain column."""

    equation: Equation
    column: str

    topics = frozenset({"reduced_form"})

    def ask(self, fit, rows):
        row = fit.model.reduced_form().loc[f"{self.equation.name}.{self.column}"]
        factor = fit.latent_factor(self.equation) / fit.units(self.column).factor
        return Answer(
            np.array([row["estimate"] / factor]), np.array([row["std_err"] / abs(factor)])
        )

    def simulate(self, brute, rows):
        worlds = [brute.without_errors(records(rows)[0], (self.column, step)) for step in (1, 0)]
        return worlds[0].latent(self.equation.name) - worlds[1].latent(self.equation.name)


@dataclass(frozen=True)
class Score(Question):
    """Each row's `log_likelihoods`, and last their `score`.

    A modelled switch is scored with its regimes. Written as an interaction, it is a condition.
    """

    is_invariant: bool = True

    topics = frozenset({"log_likelihoods", "score"})

    def ask(self, fit, rows):
        jacobians = fit.log_jacobians(rows, fit.system.targets)
        each = fit.model.log_likelihoods(*fit.write(rows.assign(count=1))) + jacobians
        counted, weights = fit.weighted(rows)
        weights = None if fit.system.effects else weights
        score = fit.model.score(*fit.write(counted), sample_weight=weights)
        return Answer(np.append(each, score + average(jacobians, rows)))

    def size(self, sample, rows):
        return 3.0

    def simulate(self, brute, rows):
        system = brute.system
        seen = [eq.name for eq in system.equations if eq.outcome.type != "Latent"]
        scored = {eq.name for eq in system.targets} | {system.target.where}
        scored |= {system.target.regimes} if self.is_invariant else set()
        conditions = [name for name in seen if name not in scored]

        def log_likelihood(row, names):
            return np.log(brute.likelihood(row, {name: row[name] for name in names}) + 1e-300)

        each = [
            log_likelihood(row, seen) - log_likelihood(row, conditions) for row in records(rows)
        ]
        return np.append(each, average(each, rows))
