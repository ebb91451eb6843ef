"""Which questions a seed asks, and about which rows."""

import numpy as np

from properties import inference
from properties import questions as q
from properties.estimates import LogLikelihood, Parameters, counterparts
from properties.predictions import Event, Mean, Prediction
from properties.sampling import GROUP_SIZE, N_ROWS
from properties.structure import OFFER

N_ROWS_ASKED = 6


def choose_rows(sample, rng):
    """Rows of different groups, the first among them, with every level of every discrete cause."""
    system = sample.system
    discrete = {eq.name: eq.outcome.levels for eq in system.equations[:-1] if eq.outcome.levels}
    while True:
        groups = rng.choice(np.arange(1, N_ROWS // GROUP_SIZE), N_ROWS_ASKED - 1, replace=False)
        rows = sample.data.iloc[np.append(0, GROUP_SIZE * groups)].reset_index(drop=True)
        if all(rows[name].nunique() == n for name, n in (discrete | {OFFER.name: 2}).items()):
            return rows


class Chooser:
    """Draws questions that the manual gives a meaning, and whose answers the style leaves known."""

    def __init__(self, draw, fit):
        self.draw, self.fit, self.system = draw, fit, fit.system
        self.target = target = self.system.target
        causes = self.system.causes(target.name)
        self.regressors = [r for name, r in self.system.regressors.items() if name in causes]
        self.mediators = [eq for eq in self.system.equations if eq.name in causes]
        others = [eq for eq in self.system.equations[:-1] if eq.outcome.type != "Latent"]
        #: The other outcomes that an event can name: those that every row has.
        self.others = [eq for eq in others if eq.where is None and self.has_events(eq)]

    def questions(self):
        yield LogLikelihood()
        if names := tuple(counterparts(self.fit)):
            yield Parameters(names)
            if self.draw.chance(0.3):
                yield inference.DeltaMethod((self.draw.pick(names), self.draw.pick(names)))
        yield q.Predict(Prediction(Mean(self.target), absent=self.absent()))
        yield q.Predict(self.prediction())
        untidy = self.draw.shared[1]
        yield self.margin(untidy if self.draw.chance(0.65) else self.draw.pick(self.regressors))
        if self.draw.chance(0.5 if self.mediators else 0.15):
            yield self.treatment_effects()
        if self.system.has_likelihood:
            respelt = self.target.regimes in self.system and self.fit.regimes_are_interactions
            yield q.Score(is_invariant=not respelt)
        yield from self.about_the_index()
        yield from self.tests()

    def tests(self):
        first = self.system.equations[0]
        if len(first.dimensions) == 1 and self.fit.latent_factor(first) is not None:
            yield inference.WaldTest(first.name, self.draw.pick(first.regressors))
        if (
            self.system.estimator in ("IVTobit", "HeckmanSelection")
            and not self.target.outcome.is_copula
        ):
            yield inference.Diagnostics()
        if self.system.estimator == "IVTobit":
            yield inference.WeakInstrumentTest(self.draw.pick(["ar", "clr"]))

    def about_the_index(self):
        target = self.target
        if self.fit.latent_factor(target) is None or len(target.dimensions) > 1:
            return
        if target.outcome.has_intercept and self.draw.chance():
            yield q.Index(target)
        if target.outcome.has_likelihood and self.draw.chance():
            yield inference.Residuals(target)
        plain = [r.name for r in self.regressors if r.name in ("x", "z_w")]
        if target.latents and not self.fit.style.spellings:
            yield q.ReducedForm(target, self.draw.pick(plain))

    def treatment_effects(self):
        modelled = [eq for eq in self.mediators if eq.outcome.levels]
        if modelled and self.draw.chance(0.7):
            treatment = self.draw.pick(modelled)
            return q.TreatmentEffects(self.target, treatment.name, treatment.outcome.levels)
        return q.TreatmentEffects(self.target, OFFER.name, 2)

    def margin(self, regressor):
        prediction = self.prediction(movable=regressor.name)
        if self.draw.chance(0.4 if regressor.levels else 0.1):
            values = self.fit.sample.data[regressor.name].drop_duplicates().iloc[1:3]
            return q.LevelAt(prediction, regressor, tuple(values))
        if regressor.levels:
            return q.Contrast(prediction, regressor)
        if self.draw.chance(0.15):
            return q.SlopeOverGroups(prediction, regressor)
        if self.is_positive(prediction.quantity) and self.draw.chance(0.4):
            effect = "semielasticity" if self.fit.units(regressor.name).origin else "elasticity"
            return q.Elasticity(prediction, regressor, effect=effect)
        if self.draw.chance(0.2):
            return q.SlopeAtMeans(prediction, regressor)
        return q.Slope(prediction, regressor, self.draw.pick(["overall", "overall", "rows"]))

    def is_positive(self, quantity):
        """Whether it is one positive number, which is the same one in both fits."""
        if isinstance(quantity, Event):
            return True
        outcome = quantity.equation.outcome
        return (outcome.levels == 2 or outcome.has_log_link) and self.keeps_its_zero()

    def absent(self):
        return tuple(eq.name for eq in self.mediators) if self.draw.chance(0.4) else ()

    def prediction(self, movable=None):
        """One in which the column `movable` stays in X, and is in no event."""
        draw, in_X = self.draw, movable in self.system
        if self.others and not in_X and draw.chance():
            return self.with_another_outcome(draw.pick(self.others))
        quantity = (
            self.event([self.target])
            if self.has_events(self.target) and draw.chance(0.25)
            else self.mean()
        )
        return Prediction(quantity, draw.pick(["auto", "auto", ()]), () if in_X else self.absent())

    def with_another_outcome(self, other):
        """Jointly with it, given it, or given an event about it."""
        absent = tuple(eq.name for eq in self.mediators)
        is_first = not any(name in self.system for name in self.system.causes(other.name))
        ways = ["given an event"]
        ways += ["jointly"] * self.has_events(self.target)
        ways += ["given it"] * (other.name != "selection" and other.outcome.has_likelihood)
        ways += ["given a value"] * (other.outcome.type == "Linear" and is_first)
        ways += ["expected"] * 2 * (other.name == self.target.where and self.keeps_its_zero())
        match self.draw.pick(ways):
            case "jointly":
                return Prediction(self.event([other, self.target]), (), absent)
            case "given it":
                return Prediction(self.mean(), [other.name])
            case "given a value":
                return Prediction(self.mean(), Event({other.name: 0.3}), absent)
            case "expected":
                return Prediction(Mean(self.target, "expected"), Event({other.name: [1]}))
            case _:
                return Prediction(self.mean(), self.event([other]), absent)

    def keeps_its_zero(self):
        name = self.target.name
        return not self.fit.units(name).origin and name not in self.fit.style.reversed_outcomes

    def mean(self):
        ranges = self.target.outcome.ranges
        if ranges and self.draw.chance(0.4):
            kind = self.draw.pick(["truncated", "censored"])
            return Mean(self.target, kind, self.draw.pick(ranges))
        return Mean(self.target)

    @staticmethod
    def has_events(equation):
        return bool(equation.outcome.levels or equation.outcome.ranges)

    def event(self, equations):
        labels = {2: ([0], [1]), 3: ([0], [1], [2], [0, 2], [1, 2])}
        return Event(
            {
                eq.name: self.draw.pick(labels.get(eq.outcome.levels, eq.outcome.ranges))
                for eq in equations
            }
        )
