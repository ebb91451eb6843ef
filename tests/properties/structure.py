"""The structural equations in tidy units, and the outcomes that given normal draws lead to.

y* = G y* + index + exp(c x) e + random effects
"""

import functools
from dataclasses import dataclass

import numpy as np

from properties.outcomes import Outcome
from properties.regressors import Codes, Number

#: Every equation has this regressor. It is the one in interactions, `scale` and random slopes.
X = Number("x", spread=5.0)
#: An exogenous treatment.
OFFER = Codes("offer")
#: The lower limit of a truncated outcome.
TRUNCATED_AT = -0.5


@dataclass(frozen=True)
class Equation:
    outcome: Outcome
    regressors: tuple
    #: A regressor that also enters times x.
    interacted: object = None
    #: The equations whose latent() it has.
    latents: tuple = ()
    #: The column that is 1 where the equation applies, and the outcome's value elsewhere.
    where: str | None = None
    elsewhere: float = np.nan
    #: A 0/1 column. Each of its levels has its own equation, or only its own errors.
    regimes: str | None = None
    errors_by: str | None = None
    offset: str | None = None
    exposure: str | None = None
    truncated: bool = False
    scaled: bool = False
    #: The terms with random effects: "Intercept", and perhaps "x".
    random: tuple = ()

    @property
    def name(self):
        return self.outcome.name

    @functools.cached_property
    def dimensions(self):
        return self.outcome.dimensions(self.regressors)

    @property
    def switch(self):
        return self.regimes or self.errors_by

    def prefixes(self, dimension):
        """What a dimension's coefficients start with, for each level of `regimes`."""
        return [f"{dimension.name}{k}" for k in (0, 1)] if self.regimes else [dimension.name]

    def error_names(self, dimension):
        """What a dimension's error is called, for each level of `switch`."""
        if self.errors_by:
            return [f"{dimension.name}[{level}]" for level in (0, 1)]
        return self.prefixes(dimension)


@dataclass(frozen=True)
class System:
    """Equations with causes before effects. Only the last may have a switch or be truncated."""

    equations: tuple
    #: Whether every outcome is a target, and not only the last.
    joint: bool = False
    independent: bool = False
    #: The named estimator that writes the same equations.
    estimator: str | None = None

    def __getitem__(self, name):
        return {equation.name: equation for equation in self.equations}[name]

    def __contains__(self, name):
        return any(equation.name == name for equation in self.equations)

    @property
    def target(self):
        return self.equations[-1]

    @property
    def targets(self):
        seen = [equation for equation in self.equations if equation.outcome.type != "Latent"]
        return seen if self.joint else [self.target]

    @functools.cached_property
    def dimensions(self):
        """Pairs of an equation and one of its dimensions."""
        return [(eq, dimension) for eq in self.equations for dimension in eq.dimensions]

    @functools.cached_property
    def regressors(self):
        """By name, modelled ones included."""
        return {r.name: r for _, dimension in self.dimensions for r in dimension.regressors}

    @functools.cached_property
    def exogenous(self):
        """By name, every column that is drawn before the outcomes, but for offsets."""
        found = {name: r for name, r in self.regressors.items() if name not in self}
        for equation in self.equations:
            found |= {column.name: column for column in equation.outcome.reads}
            for name in {equation.where, equation.switch} - {None}:
                found |= {} if name in self else {name: Codes(name)}
        return dict(sorted(found.items()))

    @functools.cached_property
    def effects(self):
        return [f"{eq.name}.{term}" for eq in self.equations for term in eq.random]

    @property
    def has_likelihood(self):
        return all(equation.outcome.has_likelihood for equation in self.equations)

    @property
    def n_normals(self):
        return len(self.dimensions) + len(self.effects)

    def causes(self, name):
        """The columns that an outcome depends on, directly or through other equations."""
        found, waiting, visited = set(), [name], set()
        while waiting:
            equation = self[waiting.pop()]
            visited.add(equation.name)
            direct = {r.name for dimension in equation.dimensions for r in dimension.regressors}
            gate = equation.where if equation.elsewhere == 0 else None
            found |= (direct := direct | {equation.switch, gate} - {None})
            waiting += [n for n in (*direct, *equation.latents) if n in self]
            waiting = [n for n in waiting if n not in visited]
        return found


class Model:
    """A system with values for its parameters, which are named as in `params_`."""

    def __init__(self, system, params):
        self.system, self.params = system, dict(params)
        self.names = [dimension.name for _, dimension in system.dimensions]
        paths = [[self.params.get(f"{k}.latent({j})", 0.0) for j in self.names] for k in self.names]
        self.reduced = np.linalg.inv(np.eye(len(paths)) - np.array(paths)).round(14)
        self.loadings = {}
        for position, (equation, dimension) in enumerate(system.dimensions):
            for name in equation.error_names(dimension):
                root = self._root("rho", [*self.names[:position], name])
                sd = dimension.fixed_sd
                self.loadings[name] = root[-1] * (
                    self.params[f"sigma.{name}"] if sd is None else sd
                )
        sds = np.array([self.params[f"sd.group.{effect}"] for effect in system.effects])
        self.effect_loadings = sds[:, None] * self._root("corr.group", system.effects)

    def _root(self, prefix, names):
        """The Cholesky factor of these names' correlations."""
        upper = [[self.params.get(f"{prefix}.{a}.{b}", 0.0) for b in names] for a in names]
        upper = np.reshape(upper, (len(names), len(names)))
        return np.linalg.cholesky(np.eye(len(names)) + upper + upper.T)


def remembered(method):
    @functools.wraps(method)
    def wrapper(self, name):
        if (method, name) not in self.memory:
            self.memory[method, name] = method(self, name)
        return self.memory[method, name]

    return wrapper


class World:
    """What follows from some columns and independent standard normals, (n_normals, draws).

    A column is a number, or has a value for each draw. An outcome among the columns is held at
    that value wherever it is a regressor. `nudge` is a regressor's name and a step: its terms move
    along their tangents, which leaves jumps out of a slope.
    """

    def __init__(self, model, columns, normals, nudge=(None, 0.0)):
        self.model, self.columns, self.normals, self.nudge = model, columns, normals, nudge
        self.system, self.memory = model.system, {}

    def column(self, name):
        return self.columns[name] if name in self.columns else self.observed(name)

    def applies(self, equation):
        return True if equation.where is None else self.column(equation.where) == 1

    @remembered
    def observed(self, name):
        equation = self.system[name]
        return np.where(self.applies(equation), equation.outcome.realise(self), equation.elsewhere)

    @remembered
    def latent(self, name):
        position = self.model.names.index(name)
        if self.system.dimensions[position][0].outcome.is_copula:
            return self.error(position)
        row = self.model.reduced[position]
        return sum(row[k] * (self.index(k) + self.error(k)) for k in np.flatnonzero(row))

    def predictor(self, name):
        """The index of the reduced form."""
        row = self.model.reduced[self.model.names.index(name)]
        return sum(row[k] * self.index(k) for k in np.flatnonzero(row))

    def terms(self, regressor):
        x = self.column(regressor.name)
        values, (moved, step) = regressor.values(x), self.nudge
        if regressor.name == moved:
            values = [v + step * s for v, s in zip(values, regressor.slopes(x), strict=True)]
        return dict(zip(labels_of(regressor), values, strict=True))

    def design(self, equation, dimension):
        design = {"Intercept": 1.0} if dimension.has_intercept else {}
        for regressor in dimension.regressors:
            design |= self.terms(regressor)
        if equation.interacted and design:
            x = self.terms(X)["x"]
            design |= {f"{label}:x": v * x for label, v in self.terms(equation.interacted).items()}
        return design

    @remembered
    def index(self, position):
        """The structural index, with offsets and random effects."""
        equation, dimension = self.system.dimensions[position]
        design, params = self.design(equation, dimension), self.model.params
        each = [
            sum(params[f"{prefix}.{label}"] * values for label, values in design.items())
            for prefix in equation.prefixes(dimension)
        ]
        index = self._by_level(equation.regimes, each)
        if equation.offset:
            index = index + self.column(equation.offset)
        if equation.exposure:
            index = index + np.log(self.column(equation.exposure))
        for term in equation.random:
            loadings = self.model.effect_loadings[
                self.system.effects.index(f"{equation.name}.{term}")
            ]
            index = index + design.get(term, 1.0) * (loadings @ self.normals[-len(loadings) :])
        return index

    @remembered
    def error(self, position):
        equation, dimension = self.system.dimensions[position]
        normals = self.normals[: position + 1]
        each = [self.model.loadings[name] @ normals for name in equation.error_names(dimension)]
        error = self._by_level(equation.switch, each)
        if equation.scaled:
            return error * np.exp(
                self.model.params[f"scale.{equation.name}.x"] * self.terms(X)["x"]
            )
        return error

    def _by_level(self, switch, each):
        return np.where(self.column(switch) == 1, each[1], each[0]) if switch else each[0]

    def within_limits(self):
        target = self.system.target
        return self.latent(target.name) > TRUNCATED_AT if target.truncated else True


@functools.cache
def labels_of(regressor):
    return regressor.labels()
