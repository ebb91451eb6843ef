"""What the named estimators share in writing their equations."""

from collections.abc import Mapping, Sequence
from typing import Any

from skcmp._common import check_flag, is_integer, listing
from skcmp._data.expression import quote, sum_of
from skcmp._estimators.reading import Columns


def formula(outcome: str, columns: Sequence[str], intercept: bool) -> str:
    check_flag("fit_intercept", intercept)
    return f"{quote(outcome)} ~ {sum_of(columns, intercept)}"


def only_outcome(names: list[str], estimator: str) -> str:
    if len(names) != 1:
        raise ValueError(
            f"{estimator} has one outcome, so y should be a 1d array, but it has the columns "
            f"{listing(names)}."
        )
    return names[0]


def default_features(columns: Columns, without: Sequence[str] = ()) -> list[str]:
    """All columns of X but these and the reserved ones, provided that no outcome is among them."""
    left_out = columns.reserved | set(without)
    names = [name for name in columns.features.names if name not in left_out]
    if both := [name for name in columns.outcomes.names if name in names]:
        raise ValueError(
            f"{listing(both)} is an outcome and also a column of X, so it would be its own "
            "regressor. Drop it from X or rename it; or, if it is the outcome, pass its name as y."
        )
    return names


def features_by_outcome(
    value: Any, option: str, columns: Columns, outcomes: list[str]
) -> list[list[str]]:
    """Read None (all of X), one list for all outcomes, or a dict of lists by outcome."""
    if value is None:
        return [default_features(columns)] * len(outcomes)
    if not isinstance(value, Mapping):
        return [columns.features.resolve(value, option)] * len(outcomes)
    keys = _keyed_outcomes(list(value), option, columns, outcomes)
    if absent := [outcome for outcome in outcomes if outcome not in keys]:
        raise ValueError(
            f"{option} has no entry for the outcome {listing(absent)}. Use [] for no features."
        )
    by_name = dict(zip(keys, value.values(), strict=True))
    return [_resolve(by_name[outcome], option, columns) for outcome in outcomes]


def _keyed_outcomes(
    keys: list[Any], option: str, columns: Columns, outcomes: list[str]
) -> list[str]:
    """The outcome that each key of a dict stands for."""
    y = columns.outcomes.without(set(columns.outcomes.names) - set(outcomes))
    unknown = [key for key in keys if not is_integer(key) and key not in y]
    if unknown and not y.named:
        if len(keys) == len(outcomes) == 1:
            return outcomes
        raise ValueError(
            f"{option} has the key {listing(unknown)}, but y came without names, as "
            "cross_val_predict and stacking hand it over. Use the outcomes' positions as keys, or "
            "skcmp.model_selection.cross_val_proba."
        )
    return y.resolve(keys, f"A key of {option}")


def _resolve(value: Any, option: str, columns: Columns) -> list[str]:
    """Columns of X; or other outcomes, which makes a recursive system."""
    items = value if isinstance(value, list | tuple) else ()
    recursive = any(isinstance(item, str) and item in columns.outcomes for item in items)
    return (columns.table if recursive else columns.features).resolve(value, option)
