"""The head of a summary: how the fit was made."""

from __future__ import annotations

import math
from collections.abc import Mapping

from skcmp._estimation.results import Results
from skcmp._postestimation.summary.formatting import count

_COVARIANCES = {
    None: "not computed (cov_type=None)",
    "oim": "observed information",
    "opg": "outer product of gradients",
    "robust": "robust",
    "cluster": "cluster-robust",
    "replicate": "replicate weights",
}


def facts_of(results: Results) -> dict[str, str]:
    """Labels and values, leaving out what does not apply."""
    facts = {
        "Observations": count(results.facts.n_observations),
        "Dropped": _dropped(results),
        "Groups": ", ".join(f"{size:,} ({name})" for name, size in results.facts.n_groups.items()),
        "Weights": results.options.weight_type if results.facts.weighted else "",
        **_likelihood(results),
        "Ridge penalty": _penalty("alpha", results.options.alpha),
        "Correlation penalty": _penalty("correlation_alpha", results.options.correlation_alpha),
        "Covariance": _structure(results),
        "Standard errors": _standard_errors(results),
        "Degrees of freedom": _degrees_of_freedom(results),
        **_integration(results),
        "Converged": _convergence(results),
    }
    return {label: value for label, value in facts.items() if value}


def _dropped(results: Results) -> str:
    n_dropped = results.facts.n_dropped
    return f"{count(n_dropped, 'row')} with missing values" if n_dropped else ""


def _likelihood(results: Results) -> dict[str, str]:
    if results.is_two_step:
        return {}
    value = f"{results.log_likelihood:.4f} with {count(results.n_free, 'free parameter')}"
    if results.options.pairwise:
        return {"Pairwise log likelihood": value}
    sampled = results.facts.weighted and results.options.weight_type == "probability"
    quasi = any(component.family.quasi for component in results.system.components)
    return {"Log pseudolikelihood" if sampled or quasi else "Log likelihood": value}


def _penalty(option: str, value: float) -> str:
    return f"{option} = {value:g}" if value else ""


def _structure(results: Results) -> str:
    option = results.options.covariance
    if isinstance(option, Mapping):
        return ", ".join(f"{structure} ({level})" for level, structure in option.items())
    return "" if option == "unstructured" else option


def _standard_errors(results: Results) -> str:
    kind = _COVARIANCES.get(results.cov_type, str(results.cov_type))
    if results.cov_type == "oim" and results.is_two_step:
        kind = "two-step"
    survey = results.survey
    if survey is None:
        return kind
    if results.cov_type == "cluster" and (survey.n_strata > 1 or survey.finite_population):
        kind = "linearised"
    correction = ", finite-population correction" if survey.finite_population else ""
    return f"{kind}, {survey}{correction}"


def _degrees_of_freedom(results: Results) -> str:
    df = results.reported.df
    return count(df) if math.isfinite(df) and results.cov_type is not None else ""


def _integration(results: Results) -> dict[str, str]:
    options, facts = results.options, {}
    effect_draws = results.accuracy.effect_draws if results.n_draws else None
    points = f"{options.sequence}{', antithetic' if options.antithetic else ''}"
    if results.n_draws and results.n_draws != effect_draws:
        facts["Simulation"] = f"GHK, {count(results.n_draws, 'draw')} ({points})"
    if effect_draws:
        facts["Random effects"] = f"simulated, {count(effect_draws, 'draw')} ({points})"
    elif results.quadrature_points:
        integrated = "Random effects" if results.system.levels else "Factors"
        facts[integrated] = f"adaptive quadrature, {results.quadrature_points} points"
    elif results.system.levels:
        facts["Random effects"] = "integrated exactly"
    return facts


def _convergence(results: Results) -> str:
    answer = "yes" if results.converged else "NO"
    if results.is_two_step or results.options.max_iter == 0:
        return answer
    return f"{answer}, after {count(results.n_iter, 'iteration')}"
