"""Outcomes as they come from Stata, SPSS, pandas.cut and clocks mean what their codes do."""

import numpy as np
import pandas as pd
import pytest

from skcmp import GeneralCMP
from skcmp.equations import FractionalProbit, Linear, OrderedProbit, Probit, Tobit

pytestmark = pytest.mark.filterwarnings("error")

X, ERROR = np.random.default_rng(0).standard_normal((2, 200))
NAMES = ["poor", "fair", "good"]
SPELLINGS = {
    "value labels": lambda codes: pd.Categorical.from_codes(codes, NAMES, ordered=True),
    "some value labels": lambda codes: pd.Categorical.from_codes(codes, ["none", 1, 2], True),
    "intervals": lambda codes: pd.cut(codes, [-1, 0, 1, 2]),
    "intervals without an order": lambda codes: pd.cut(codes, [-1, 0, 1, 2]).as_unordered(),
    "dates": lambda codes: pd.Timestamp("2020-01-01") + pd.to_timedelta(codes, "D"),
    "durations": lambda codes: pd.to_timedelta(codes, "D"),
}


def fit(equation, y):
    return GeneralCMP([equation]).fit(pd.DataFrame({"x": X, "y": y}))


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize(("kind", "cuts"), [(Probit, [0]), (OrderedProbit, [-0.5, 0.5])])
def test_labels_with_an_order_give_the_fit_of_their_codes(kind, cuts, spelling):
    codes = np.digitize(X + ERROR, cuts)
    labelled = fit(kind("y ~ x"), SPELLINGS[spelling](codes))
    pd.testing.assert_series_equal(labelled.params_, fit(kind("y ~ x"), codes).params_)


@pytest.mark.parametrize(
    "equation", [Linear("y ~ x"), Tobit("y ~ x", left=0), FractionalProbit("y ~ x")]
)
@pytest.mark.parametrize(("cuts", "remedy"), [([0], "Probit"), ([-0.5, 0.5], "OrderedProbit")])
def test_labels_in_place_of_numbers_name_the_type_for_them(equation, cuts, remedy):
    with pytest.raises(ValueError, match=f"'y' must hold numbers.*'poor'.* use {remedy}"):
        fit(equation, SPELLINGS["value labels"](np.digitize(X + ERROR, cuts)))


def test_labels_without_an_order_are_not_guessed_at():
    y = SPELLINGS["value labels"](np.digitize(X + ERROR, [-0.5, 0.5])).as_unordered()
    with pytest.raises(ValueError, match=r"in no known order.*convert_categoricals=False"):
        fit(OrderedProbit("y ~ x"), y)
