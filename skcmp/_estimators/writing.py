"""What the named estimators share in writing their equations."""

from collections.abc import Mapping, Sequence
from typing import Any

from skcmp._common import check_flag, listing
from skcmp._data.expression import quote, sum_of
from skcmp._data.table import Table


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


def default_features(features: Table, outcomes: Table, without: Sequence[str] = ()) -> list[str]:
    """All columns of X but some, provided that no outcome is among them."""
    if both := [name for name in outcomes.names if name in features and name not in without]:
        raise ValueError(
            f"{listing(both)} is an outcome and also a column of X, so it would be its own "
            "regressor. Drop it from X, rename it, or list the features."
        )
    return [name for name in features.names if name not in without]


def features_by_outcome(
    option: Any, name: str, features: Table, outcomes: Table, names: list[str]
) -> list[list[str]]:
    """Read None (all of X), one list for all outcomes, or a dict of lists by outcome."""
    if not isinstance(option, Mapping):
        if option is None:
            return [default_features(features, outcomes) for _ in names]
        return [features.resolve(option, name) for _ in names]
    own = outcomes.without(set(outcomes.names) - set(names))
    keys = own.resolve(list(option), f"A key of {name}")
    if absent := [outcome for outcome in names if outcome not in keys]:
        raise ValueError(
            f"{name} has no entry for the outcome {listing(absent)}. Use [] for no features."
        )
    by_name = dict(zip(keys, option.values(), strict=True))
    return [_resolve(by_name[outcome], name, features, outcomes) for outcome in names]


def _resolve(option: Any, name: str, features: Table, outcomes: Table) -> list[str]:
    """Columns of X; or other outcomes, which makes a recursive system."""
    items = option if isinstance(option, list | tuple) else ()
    recursive = any(isinstance(item, str) and item in outcomes for item in items)
    return (features.join(outcomes) if recursive else features).resolve(option, name)
