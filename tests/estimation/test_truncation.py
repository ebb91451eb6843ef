"""A truncated equation must cover the rows of those that it is correlated with."""

import numpy as np
import pytest

from skcmp import GeneralCMP
from skcmp.equations import Linear, Probit
from skcmp.exceptions import IdentificationWarning
from support.assertions import assert_recovers, naming, warns_naming
from support.samples import endogenous_sample

pytestmark = pytest.mark.filterwarnings("error")
POSITIVE = {"truncation": (0, None)}


@pytest.fixture(scope="module")
def data():
    frame, error = endogenous_sample(4000, 0.5)
    frame["y"], frame["g"] = 0.5 * frame["w"] + error, np.arange(4000) % 40
    return frame.assign(s=1 * (frame["y"] > 0))


@pytest.mark.parametrize("covariance", ["unstructured", "independent"])
def test_rows_that_where_takes_from_the_truncated_equation_alone(data, covariance):
    equations = [Linear("w ~ z"), Linear("y ~ w", where="y > 0", **POSITIVE)]
    with warns_naming(IdentificationWarning, "y", "w", f"{(data.y <= 0).sum():,}", "inconsistent"):
        GeneralCMP(equations, covariance=covariance).fit(data)


def test_rows_that_lack_the_truncated_outcome(data):
    sampled = data[data.y > 0].assign(y=lambda rows: rows.y.where(rows.g > 3))
    with warns_naming(IdentificationWarning, "y", "w", "inconsistent"):
        GeneralCMP([Linear("w ~ z"), Linear("y ~ w", **POSITIVE)]).fit(sampled)


def test_rows_that_an_exogenous_column_exempts_are_fine(data):
    sampled = data[(data.y > 0) | (data.g < 20)]
    model = GeneralCMP([Linear("w ~ z"), Linear("y ~ w", where="g >= 20", **POSITIVE)]).fit(sampled)
    assert_recovers(model, {"w.Intercept": 0, "y.w": 0.5, "rho.w.y": 0.5})


def test_a_hurdle_model_needs_independent_errors(data):
    hurdle = [Probit("s ~ z + g"), Linear("y ~ z", where="s == 1", **POSITIVE)]
    apart = sum(GeneralCMP([part]).fit(data).log_likelihood_ for part in hurdle)
    model = GeneralCMP(hurdle, covariance="independent").fit(data)
    assert model.log_likelihood_ == pytest.approx(apart)
    with warns_naming(IdentificationWarning, "y", "s", "hurdle"):
        GeneralCMP(hurdle).fit(data)


def test_a_prediction_is_confined_to_the_sampled_rows_on_request(data):
    sampled = data[data.y > 0]
    model = GeneralCMP([Linear("w ~ z"), Linear("y ~ w", **POSITIVE)]).fit(sampled)
    mean = model.predict(sampled[["z"]], equation="w", given={"y": (None, None)}).mean()
    assert mean == pytest.approx(sampled.w.mean(), abs=0.01)


def test_under_random_effects_only_the_index_is_predicted(data):
    equation = Linear("y ~ z", random={"g": "1"}, where="y > 0", **POSITIVE)
    start = {"y.Intercept": 0, "y.z": 1, "sigma.y": 1, "sd.g.y.Intercept": 1}
    model = GeneralCMP([equation], start=start, max_iter=0).fit(data[:400])
    np.testing.assert_allclose(model.predict(data, kind="linear"), data.z)
    with pytest.raises(ValueError, match=naming("y", "truncation", "random")):
        model.predict(data)
