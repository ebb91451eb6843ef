"""The standard errors of effects on a t outcome follow that outcome's units."""

import numpy as np
import pandas as pd
import pytest

from skcmp import GeneralCMP
from skcmp.equations import Probit, StudentT


def censored_margin(unit):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((300, 2)), columns=["x", "z"])
    data["t"] = data.z + rng.standard_normal(300) > 0
    data["y"] = unit * (data.x + data.t + rng.standard_t(4, 300))
    model = GeneralCMP([Probit("t ~ z"), StudentT("y ~ x + t")]).fit(data)
    table = model.margins(data.head(5), kind="censored", bounds=(None, unit), features=["x"])
    return table[["estimate", "std_err"]].to_numpy() / unit


@pytest.mark.parametrize("unit", [1e-6, 1e12])
def test_a_margin_given_another_outcome(unit):
    np.testing.assert_allclose(censored_margin(unit), censored_margin(1.0), rtol=1e-3)
