"""Long samples take short cuts, which must cost no digit that is shown, and no warning."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.discrete.discrete_model import Probit

from skcmp import HeckmanSelection, IVTobit, MultivariateProbit


@pytest.mark.parametrize(("ours", "theirs"), [("oim", "nonrobust"), ("robust", "HC0")])
def test_a_long_probit_agrees_with_statsmodels(ours, theirs):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.integers(1990, 2020, 120_000), rng.exponential(size=120_000)])
    y = 0.03 * (X[:, 0] - 2000) - X[:, 1] + rng.normal(size=len(X)) > 0
    truth = Probit(y, np.column_stack([np.ones(len(X)), X])).fit(disp=0, cov_type=theirs)
    model = MultivariateProbit(cov_type=ours).fit(X, y)
    assert model.converged_
    assert model.log_likelihood_ == pytest.approx(truth.llf, abs=1e-6)
    assert np.abs((model.params_ - truth.params) / truth.bse).max() < 1e-4
    np.testing.assert_allclose(model.bse_, truth.bse, rtol=1e-4)


@pytest.mark.parametrize("slope", [0.0, 1.0])
def test_a_long_sample_warns_of_an_exclusion_only_if_it_is_weak(slope, recwarn):
    x, z, u, e = np.random.default_rng(0).normal(size=(4, 30_000))
    y = np.where(x + slope * z + u > 0, x + 0.5 * u + e, np.nan)
    HeckmanSelection(["x"]).fit(pd.DataFrame({"x": x, "z": z}), y)
    assert any("is weak" in str(warning.message) for warning in recwarn) == (slope == 0)


@pytest.mark.parametrize("slope", [0.01, 1.0])
def test_a_long_sample_warns_of_an_instrument_with_the_f_of_all_its_rows(slope, recwarn):
    z, v, e = np.random.default_rng(0).normal(size=(3, 30_000))
    w = slope * z + v
    IVTobit(["w"], ["z"]).fit(pd.DataFrame({"w": w, "z": z}), np.maximum(w + v + e, 0))
    f = (len(z) - 2) / (np.corrcoef(w, z)[0, 1] ** -2 - 1)
    assert any(f"F is {f:.2f}" in str(warning.message) for warning in recwarn) == (slope < 1)
