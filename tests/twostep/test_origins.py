"""A two-step fit does not depend on a column's origin, nor on which collinear column is dropped."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcmp import HeckmanSelection, IVTobit
from skcmp.exceptions import CollinearityWarning

N = 1200
CUBIC = "x + t + I(t**2) + I(t**3)"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, z, q, u, e = rng.normal(size=(5, N))
    t = rng.integers(-7, 8, N)
    trend = 0.1 * t - 0.02 * t**2 + 0.002 * t**3
    w = z + 0.5 * q + trend + u
    latent = 1 + x + trend + 0.5 * u + e
    columns = {"x": x, "z": z, "q": q, "t": t, "w": w, "village": np.arange(N) // 20}
    return pd.DataFrame(columns).assign(
        wage=np.where(w > -0.5, latent, np.nan), hours=np.maximum(latent + 0.5 * w, 0)
    )


def heckman(terms, **options):
    return HeckmanSelection(terms, f"{terms} + z + q", method="twostep", **options), "wage"


def newey(terms, **options):
    return IVTobit(["w"], ["z", "q"], method="twostep", features=terms, **options), "hours"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("build", [heckman, newey])
@pytest.mark.parametrize("case", ["plain", "clustered", "constrained"])
def test_a_cubic_in_the_calendar_year(data, build, case):
    outcome = build(CUBIC)[1]
    options = {"constraints": [f"{outcome}.x = 1"]} if case == "constrained" else {}
    design = {"clusters": "village"} if case == "clustered" else {}
    results = []
    for frame in (data, data.assign(t=data.t + 2012)):
        model = build(CUBIC, **options)[0].fit(frame, outcome, **design)
        table = model.summary().to_frame()
        moving = table.index.str.contains(r"Intercept|\.t$|\*\* ?2")
        margins = model.margins(frame, features=["t", "x"])
        results.append(pd.concat([table[~moving], margins])[["estimate", "std_err"]])
    assert_allclose(*results, rtol=2e-4, atol=1e-7)


@pytest.mark.parametrize("build", [heckman, newey])
def test_the_effect_of_a_collinear_column_is_not_estimable(data, build):
    data = data.assign(double=2 * data.x + 1)
    (model, outcome), (plain, _) = build("x + double + t"), build("x + t")
    with pytest.warns(CollinearityWarning):
        margins = model.fit(data, outcome).margins(data, features=["x", "t"])
    assert np.isnan(margins.estimate["x"])
    assert_allclose(margins.loc["t"], plain.fit(data, outcome).margins(data).loc["t"], rtol=1e-4)
