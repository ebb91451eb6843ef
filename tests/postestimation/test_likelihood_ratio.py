"""A likelihood-ratio test that is refused says how the two samples differ."""

import numpy as np
import pandas as pd
import pytest

from skcmp import GeneralCMP
from skcmp.equations import Linear, Tobit
from support.assertions import naming

DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 3)), columns=["x", "z", "y"])
MEAN = Linear("y ~ 1")


@pytest.mark.parametrize(
    ("equations", "data", "weights", "words"),
    [
        ([MEAN, Linear("z ~ 1")], DATA, None, ["z", "same outcomes"]),
        ([MEAN], DATA[:70], None, ["80", "70"]),
        ([MEAN], DATA.assign(y=2 * DATA.y), None, ["other values"]),
        ([MEAN], DATA[::-1], None, ["order"]),
        ([MEAN], DATA, 1 + np.arange(80) % 2, ["other weights"]),
        ([Tobit("y ~ 1", left=0)], DATA, None, ["censored"]),
        ([Linear("y ~ 1", truncation=(-9, None))], DATA, None, ["truncation"]),
    ],
)
def test_the_difference_is_named(equations, data, weights, words):
    restricted = GeneralCMP(equations).fit(data, sample_weight=weights)
    with pytest.raises(ValueError, match=naming(*words)):
        GeneralCMP([Linear("y ~ x + z")]).fit(DATA).lr_test(restricted)


def test_an_outcome_may_have_another_name():
    full = GeneralCMP([Linear("y ~ x")]).fit(DATA)
    restricted = GeneralCMP([Linear("wage ~ 1")]).fit(DATA.rename(columns={"y": "wage"}))
    expected = -80 * np.log(1 - DATA.y.corr(DATA.x) ** 2)
    assert full.lr_test(restricted).statistic == pytest.approx(expected, rel=1e-5)
