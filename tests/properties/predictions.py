"""What can be predicted, and under which conditions: as skcmp's keywords, and by brute force."""

from dataclasses import dataclass

import numpy as np

from properties.regressors import Units
from properties.structure import Equation


@dataclass(frozen=True)
class Event:
    """By outcome: a list of levels, a tuple for a range of the latent variable, or one value."""

    entries: dict

    topic = "event"
    labelled = None

    @property
    def outcomes(self):
        return list(self.entries)

    def values(self, world):
        holds = True
        for name, entry in self.entries.items():
            outcome = world.system[name].outcome
            if isinstance(entry, list):
                holds = holds & sum(outcome.response(world)[level] for level in entry).astype(bool)
            elif isinstance(entry, tuple):
                lower, upper = entry
                holds = holds & (outcome.ranged(world) > lower) & (outcome.ranged(world) <= upper)
        return [holds]

    def written(self, fit):
        return {name: self._entry(fit, name, entry) for name, entry in self.entries.items()}

    @staticmethod
    def _entry(fit, name, entry):
        if isinstance(entry, list):
            labels = [fit.system[name].outcome.label(level, fit.style) for level in entry]
            return labels[0] if len(labels) == 1 else labels
        units = fit.units(name)
        return write_range(entry, units) if isinstance(entry, tuple) else units.write(entry)

    def keywords(self, fit):
        return {"event": self.written(fit)}

    def units(self, fit):
        return Units()

    def kept(self, world):
        return True


def write_range(limits, units):
    return tuple(units.write(limit) if np.isfinite(limit) else None for limit in limits)


@dataclass(frozen=True)
class Mean:
    """An equation's prediction of one kind."""

    equation: Equation
    kind: str = "response"
    bounds: tuple | None = None

    @property
    def topic(self):
        return f"kind={self.kind}"

    @property
    def outcomes(self):
        return [self.equation.name]

    @property
    def labelled(self):
        """The outcome, if the prediction is a probability for each of its labels."""
        outcome = self.equation.outcome
        return outcome if outcome.levels and self.kind == "response" else None

    def values(self, world):
        outcome = self.equation.outcome
        if self.bounds:
            return [np.clip(outcome.ranged(world), *self.bounds)]
        if self.kind == "expected" and outcome.levels:
            return [outcome.realise(world)]
        return outcome.response(world)

    def kept(self, world):
        if self.kind != "truncated":
            return True
        return Event({self.equation.name: self.bounds}).values(world)[0]

    def keywords(self, fit):
        keywords = {"equation": self.equation.name}
        if self.kind != "response":
            keywords["kind"] = self.kind
        if self.bounds:
            keywords["bounds"] = write_range(self.bounds, self.units(fit))
        return keywords

    def units(self, fit):
        return fit.units(self.equation.name)


@dataclass(frozen=True)
class Prediction:
    quantity: Mean | Event
    #: "auto", a tuple or list of outcomes, or an Event.
    given: object = "auto"
    #: The modelled regressors that X lacks.
    absent: tuple = ()

    @property
    def topics(self):
        given = {str: "auto", tuple: "()", list: "list", Event: "event"}[type(self.given)]
        return {self.quantity.topic, f"given={given}", *["integrated out"] * bool(self.absent)}

    def keywords(self, fit):
        given = self.given.written(fit) if isinstance(self.given, Event) else self.given
        return self.quantity.keywords(fit) | {"given": given}

    def features(self, fit, rows):
        X, y = fit.write(rows.drop(columns=list(self.absent)))
        listed = self.given if isinstance(self.given, list) else []
        return X.join(y[[column for column in y if column.split("_")[0] in listed]])

    def held(self, system, row):
        """The columns that the structural equations read as they are."""
        free = {*self.absent, *self.quantity.outcomes, *(eq.name for eq in system.targets)}
        free |= set(self.given.entries) if isinstance(self.given, Event) else set()
        return {name: value for name, value in row.items() if name not in free}

    def simulate(self, brute, row, changes=None, nudge=(None, 0.0)):
        """Outcomes in `given` fix the errors before anything is changed; an event, afterwards."""
        system = brute.system
        factual = self.held(system, row)
        columns = factual | (changes or {})
        if isinstance(self.given, Event):
            exact = {k: v for k, v in self.given.entries.items() if isinstance(v, float)}
            errors = brute.errors_given(columns | exact, exact, nudge)
            world = brute.world(columns | exact, errors, nudge)
            (kept,) = self.given.values(world)
        else:
            names = self.given
            if names == "auto":
                causes = set().union(*map(system.causes, self.quantity.outcomes))
                names = [name for name in sorted(causes) if name in system and name in factual]
            errors = brute.errors_given(factual, {name: row[name] for name in names})
            world, kept = brute.world(columns, errors, nudge), errors.kept
        values = self.quantity.values(world)
        if self.quantity.topic == "kind=expected":
            values, kept = [values[0] * kept], True
        if system.target.name in self.quantity.outcomes:
            kept = kept & world.within_limits()
        return brute.mean(values, kept & self.quantity.kept(world))
