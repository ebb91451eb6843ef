"""Sorting rows into groups that share a pattern."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from skcmp._common import Integers, check_limit

#: Combined codes are numbered afresh before they could overflow 64 bits.
_LARGEST_CODE = 2**62
#: Codes below this fit in 16 bits, which NumPy sorts in linear time.
_SHORT_CODE = 2**15


def split_by_pattern(codes: Iterable[np.ndarray], n_rows: int) -> list[Integers]:
    """The rows, ascending, of each distinct combination of some small non-negative codes."""
    combined, size = np.zeros(n_rows, dtype=np.int64), 1
    for code in codes:
        if n_rows and (highest := int(code.max())) > code.min():
            if size * (highest + 1) > _LARGEST_CODE:
                combined, values = pd.factorize(combined, sort=True)
                size = len(values)
            combined, size = combined * (highest + 1) + code, size * (highest + 1)
    if size == 1:
        return [np.arange(n_rows)] if n_rows else []
    order = np.argsort(combined.astype(np.int16) if size < _SHORT_CODE else combined, kind="stable")
    edges = np.flatnonzero(np.diff(combined[order])) + 1
    check_limit(
        "patterns of outcomes",
        len(edges) + 1,
        "A pattern is a combination of missing, censored and chosen outcomes: drop rare ones.",
    )
    return np.split(order, edges)
