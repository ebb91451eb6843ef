"""The fitted attributes, made from results."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from skcmp._common import Mask
from skcmp._estimation.results import Results
from skcmp._estimators.inputs import Inputs


def public_attributes(results: Results) -> dict[str, Any]:
    reported, errors, natural = results.reported, results.system.errors, results.predictive.values
    names, cov = pd.Index(reported.layout.names), reported.shown_covariance()
    simulation_se = np.zeros(len(names)) if results.simulation_se is None else results.simulation_se
    known = _estimated_pairs(results)
    n_observations = float(results.facts.n_observations)
    return {
        "params_": pd.Series(reported.values, names, name="estimate", copy=True),
        "bse_": pd.Series(np.sqrt(np.maximum(np.diag(cov), 0)), names, name="std_err"),
        "cov_params_": pd.DataFrame(cov, names, names, copy=False),
        "covariance_": np.where(known, errors.matrix(natural), np.nan),
        "correlation_": np.where(known, errors.correlation(natural), np.nan),
        "log_likelihood_": results.log_likelihood,
        **_information_criteria(results),
        "n_obs_": int(n_observations) if n_observations.is_integer() else n_observations,
        "n_iter_": results.n_iter,
        "converged_": results.converged,
        "optimization_": results.optimization,
        "n_draws_": results.n_draws,
        "simulation_se_": pd.Series(simulation_se, names, name="simulation_se"),
        "random_effects_": results.random_effects,
    }


def _information_criteria(results: Results) -> dict[str, float]:
    """A pairwise likelihood counts each row many times, so it has none."""
    if results.options.pairwise:
        return {}
    deviance, log_rows = -2 * results.log_likelihood, float(np.log(results.facts.n_observations))
    return {"aic_": deviance + 2 * results.n_free, "bic_": deviance + log_rows * results.n_free}


def _estimated_pairs(results: Results) -> Mask:
    """Pairs of errors whose correlation is known. A two-step fit may leave some unestimated."""
    system, known = results.system, results.system.errors.known.copy()
    if not results.is_two_step:
        return known
    for first, second in system.errors.pairs.T:
        position = system.errors.rho_parameter(first, second)
        name = None if position is None else system.layout.names[position]
        if name not in results.reported.layout.spellings:
            known[first, second] = known[second, first] = False
    return known


def linear_attributes(results: Results, inputs: Inputs, flat: bool) -> dict[str, Any]:
    """`coef_` and `intercept_` of what is predicted, if every term of that is a column of X."""
    system, columns = results.system, inputs.columns
    places = {column: place for place, column in enumerate(columns)}
    predictors = [
        system.predictors[j]
        for variable in inputs.predicted(system)
        for k in variable.members
        for j in system.components[k].dimensions
    ]
    coef, intercept = np.zeros((len(predictors), len(columns))), np.zeros(len(predictors))
    for row, predictor in enumerate(predictors):
        plain = [term.plain and term.name in places for term in predictor.design.terms]
        if predictor.structural_coefs or not all(plain):
            return {}
        values = predictor.coefficients(results.predictive.values)
        intercept[row] = values[0]
        coef[row, [places[term] for term in predictor.design.names]] = values[1:]
    if flat and len(predictors) == 1:
        return {"coef_": coef[0], "intercept_": float(intercept[0])}
    return {"coef_": coef, "intercept_": intercept}
