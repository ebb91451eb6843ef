"""Rows are matched by position, so one index in two orders is probably a slip."""

import pandas as pd
import pytest

from skcmp._data.containers import check_aligned
from support.assertions import naming

pytestmark = pytest.mark.filterwarnings("error")

INDEXES = [
    pd.RangeIndex(4),
    pd.Index(["a", "a", "b", None]),
    pd.MultiIndex.from_product([["a", "b"], [2020, 2021]]),
]


@pytest.mark.parametrize("index", INDEXES)
def test_one_index_in_two_orders_warns(index):
    X = pd.DataFrame({"x": range(4)}, index)
    with pytest.warns(UserWarning, match=naming("X", "sample_weight", "order")):
        check_aligned(X=X, y=X.x, sample_weight=X.x.iloc[::-1])


@pytest.mark.parametrize("index", INDEXES)
def test_other_labels_and_arrays_do_not(index):
    X = pd.DataFrame({"x": range(4)}, index)
    check_aligned(X=X, y=pd.Series(range(4), [7, 2, 1, 0]), clusters=X.x.to_numpy(), strata=None)
