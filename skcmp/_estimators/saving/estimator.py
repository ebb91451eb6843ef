"""A fitted estimator as the content of a file, and back."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

from skcmp._common import is_integer
from skcmp._estimators.base import SystemEstimator
from skcmp._estimators.extended_probit import ExtendedProbit
from skcmp._estimators.general import GeneralCMP
from skcmp._estimators.heckman import HeckmanSelection
from skcmp._estimators.inputs import Inputs
from skcmp._estimators.iv_tobit import IVTobit
from skcmp._estimators.multivariate_probit import MultivariateProbit
from skcmp._estimators.saving.codec import (
    FLAG,
    INTEGER,
    NUMBER,
    TEXT,
    by_name,
    listed,
    optional,
    record,
)
from skcmp._estimators.saving.model import read_equations, read_system, write_system
from skcmp._estimators.saving.results import read_results, write_results
from skcmp._estimators.saving.values import ARRAY, EQUATION, VALUE
from skcmp._model.weights import Weights
from skcmp._options import Options
from skcmp._postestimation.features import Feature
from skcmp.equations._equation import Equation

_ESTIMATORS: dict[str, type[SystemEstimator]] = {
    estimator.__name__: estimator
    for estimator in (ExtendedProbit, GeneralCMP, HeckmanSelection, IVTobit, MultivariateProbit)
}
_OPTION_NAMES = [field.name for field in fields(Options)]
_KEYWORDS = by_name(VALUE)
_FEATURE = record(
    Feature,
    levels=optional(ARRAY),
    centre=NUMBER,
    spread=NUMBER,
    picks_regime=("switch", FLAG),
    is_availability=("availability", FLAG),
)
_DATA = record(
    dict,
    columns=listed(TEXT),
    named=FLAG,
    outcomes=optional(listed(TEXT)),
    targets=listed(INTEGER, tuple),
    target=optional(TEXT),
    features=by_name(_FEATURE),
    weights=record(Weights, type=("kind", TEXT), of_groups=("levels", by_name(TEXT))),
    fit_keywords=("design", by_name(listed(TEXT))),
)


def write_estimator(estimator: SystemEstimator) -> dict[str, Any]:
    """`parameters` are the constructor's as they are now, and `options` those of the fit."""
    name, results = type(estimator).__name__, estimator._results
    if _ESTIMATORS.get(name) is not type(estimator):
        raise ValueError(f"{name} is not one of skcmp's own estimators")
    parameters = estimator.get_params(deep=False)
    if not (parameters["random_state"] is None or is_integer(parameters["random_state"])):
        parameters["random_state"] = results.options.random_state
    options = {option: getattr(results.options, option) for option in _OPTION_NAMES}
    return {
        "estimator": name,
        "parameters": _KEYWORDS.write(parameters),
        "options": _KEYWORDS.write(options),
        "data": _DATA.write(estimator._inputs),
        "model": write_system(results.system),
        "results": write_results(results),
    }


def read_estimator(stored: dict[str, Any]) -> SystemEstimator:
    """No text in the file is run."""
    estimator = _ESTIMATORS[stored["estimator"]](**_KEYWORDS.read(stored["parameters"]))
    options = Options(**_KEYWORDS.read(stored["options"]))
    system = read_system(stored["model"], options)
    results = read_results(stored["results"], system, options)
    missing = estimator._drop_rule if options.missing == "drop" else options.missing
    inputs = Inputs(**_DATA.read(stored["data"]), missing=missing)
    return estimator._adopt(estimator._fitted_attributes(results, inputs))


def written_code(stored: dict[str, Any]) -> Iterator[tuple[str, bool]]:
    """Each text that another fit could run, and whether it is a query rather than a formula.

    An option's text may be a formula, alone or by outcome. One in a list is only ever a name.
    """
    parameters = _KEYWORDS.read(stored["parameters"])
    written = [value for name, value in parameters.items() if name not in _OPTION_NAMES]
    for equation in (*_equations_in(stored["parameters"]), *read_equations(stored["model"])):
        written += [*(text for text, _ in equation._right_sides), equation.scale, equation.random]
        if equation.where:
            yield equation.where, True
    for value in written:
        texts = value.values() if isinstance(value, Mapping) else [value]
        yield from ((text, False) for text in texts if isinstance(text, str))


def _equations_in(stored: Any) -> Iterator[Equation]:
    """Those anywhere in a part of the file, whatever holds them."""
    if isinstance(stored, dict) and "equation" in stored:
        yield EQUATION.read(stored["equation"])
    if isinstance(stored, dict | list):
        for item in stored.values() if isinstance(stored, dict) else stored:
            yield from _equations_in(item)
