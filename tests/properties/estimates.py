"""The fit's own results, and how each parameter must change with the style."""

import itertools
from dataclasses import dataclass

import numpy as np

from properties.questions import Answer, Question
from properties.structure import labels_of


@dataclass(frozen=True)
class Parameters(Question):
    names: tuple

    topics = frozenset({"params_", "bse_"})

    def ask(self, fit, rows):
        known = counterparts(fit)
        names, factors = zip(*(known[name] for name in self.names), strict=True)
        params, bse = fit.model.params_[list(names)], fit.model.bse_[list(names)]
        return Answer(params.to_numpy() / factors, bse.to_numpy() / np.abs(factors))


class LogLikelihood(Question):
    topics = frozenset({"log_likelihood_"})

    def ask(self, fit, rows):
        data = fit.sample.data
        jacobian = fit.log_jacobians(data, fit.system.equations) @ data["count"]
        return Answer(np.array([fit.model.log_likelihood_ + jacobian]))


def counterparts(fit):
    """By its tidy name, each parameter's name in this fit and what multiplies it.

    Those that mix with others are left out: intercepts and cuts, and the terms of a column that is
    spelt another way. The predictions depend on them.
    """
    found = {}
    for part in (coefficients, error_parameters, effect_parameters):
        found |= {name: (written, factor) for name, written, factor in part(fit)}
    return found


def coefficients(fit):
    system, style = fit.system, fit.style
    for equation, dimension in system.dimensions:
        factor = fit.latent_factor(equation)
        if factor is None or (equation.regimes and fit.regimes_are_interactions):
            continue
        for prefix in equation.prefixes(dimension):
            for label, written, multiplier in comparable_terms(fit, equation, dimension):
                yield f"{prefix}.{label}", f"{prefix}.{written}", factor / multiplier
        for source in equation.latents:
            if (multiplier := fit.latent_factor(system[source])) is not None:
                name = f"{equation.name}.latent({source})"
                yield name, name, factor / multiplier
        if equation.scaled:
            name = f"scale.{equation.name}.x"
            yield name, name, 1 / style.units_of("x").factor


def comparable_terms(fit, equation, dimension):
    style = fit.style
    mixed = {*style.spellings, *([equation.interacted.name, "x"] if equation.interacted else [])}
    for regressor in dimension.regressors:
        if regressor.name in mixed or (regressor.levels and fit.renames_levels(regressor)):
            continue
        units = style.units_of(regressor.name)
        terms = labels_of(regressor), regressor.labels(units), regressor.multipliers(units)
        yield from (term for term in zip(*terms, strict=True) if term[2] is not None)


def error_parameters(fit):
    errors = []
    for equation, dimension in fit.system.dimensions:
        factor = fit.latent_factor(equation)
        if factor is None:
            continue
        for level, name in enumerate(equation.error_names(dimension)):
            by_level = equation.regimes and fit.regimes_are_interactions
            written = f"{equation.name}[{level}]" if by_level else name
            errors.append((name, written, np.sign(factor)))
            if dimension.fixed_sd is None and not (equation.scaled and fit.units("x").origin):
                yield f"sigma.{name}", f"sigma.{written}", factor
        for key, _ in equation.outcome.typical:
            yield (
                f"{key}.{equation.name}",
                f"{key}.{equation.name}",
                factor if key == "sigma" else 1.0,
            )
    yield from correlations(fit, "rho", errors)


def effect_parameters(fit):
    effects = []
    for equation in fit.system.equations:
        for term in equation.random:
            if term == "Intercept" and "x" in equation.random and fit.units("x").origin:
                continue
            name = f"{equation.name}.{term}"
            factor = fit.latent_factor(equation) / fit.units(term).factor
            effects.append((name, name, np.sign(factor)))
            yield f"sd.group.{name}", f"sd.group.{name}", abs(factor)
    yield from correlations(fit, "corr.group", effects)


def correlations(fit, prefix, members):
    """Members are a tidy name, a written name and a sign. A pair is named in the fit's order."""
    for (a, written_a, sign_a), (b, written_b, sign_b) in itertools.combinations(members, 2):
        if f"{prefix}.{a}.{b}" in fit.sample.truth:
            written = f"{prefix}.{written_a}.{written_b}"
            if written not in fit.model.params_:
                written = f"{prefix}.{written_b}.{written_a}"
            yield f"{prefix}.{a}.{b}", written, sign_a * sign_b
