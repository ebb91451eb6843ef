"""Reading an outcome's column as the numbers or the ordered labels that its type needs."""

import numpy as np
import pandas as pd

from skcmp._common import Floats, check_limit, listing
from skcmp._data.column import Column


def outcome_numbers(column: Column) -> Floats:
    """The values of an outcome that must hold numbers."""
    refuse_named_classes(column)
    return column.numbers()


def refuse_named_classes(column: Column) -> None:
    """Refuse labels in place of numbers, and name the type of equation that takes them."""
    labels = column.distinct() if column.content in ("text", "labels") else ()
    if len(labels) and pd.isna(pd.to_numeric(np.asarray(labels).astype(str), "coerce")).all():
        types = "Probit" if len(labels) <= 2 else "OrderedProbit or MultinomialProbit"
        raise ValueError(
            f"The outcome {column.name!r} must hold numbers, but has the labels "
            f"{listing(labels, 3)}. If those are classes, use {types}. If they stand for numbers, "
            "map them to those, or read the file with convert_categoricals=False."
        )


def ordered_labels(column: Column) -> np.ndarray:
    """The labels in `column`, lowest first, if their order is beyond doubt."""
    labels = column.distinct()
    if column.labels is not None and column.kind != "ordered":
        if column.kind != "date" and not _have_an_order(labels):
            raise ValueError(
                f"The ordered outcome {column.name!r} has the labels {listing(labels)}, in no "
                "known order. Use numbers, as from reading the file with "
                "convert_categoricals=False, or pandas.Categorical(..., categories, ordered=True)."
            )
        labels = np.sort(labels)
    if len(labels) < 2:
        raise ValueError(
            f"The ordered outcome {column.name!r} has only one class, {listing(labels)}, on the "
            "rows that its equation uses."
        )
    advice = f"Group the values of {column.name!r}, or use Linear."
    check_limit("levels of one outcome", len(labels), advice)
    return labels


def _have_an_order(labels: np.ndarray) -> bool:
    """Whether they are numbers, times, or the intervals of ``pandas.cut``."""
    return labels.dtype.kind in "biufmM" or all(isinstance(x, pd.Interval) for x in labels)
