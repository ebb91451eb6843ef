"""A year in `scale`, or as a random slope, gives the fit that years since 2000 give."""

import numpy as np
import pandas as pd
import pytest

from skcmp import GeneralCMP
from skcmp.equations import Linear, MultinomialProbit, OrderedProbit, Probit, Tobit
from support.assertions import fit_recording, naming

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def data():
    generator, row = np.random.default_rng(0), np.arange(800)
    x, z, error, other = generator.standard_normal((4, 800))
    group, time = row // 20, row % 20 - 10.0
    level, slope = generator.standard_normal((2, 40))[:, group]
    y, p = x + error * np.exp(0.05 * time), x + error + level + 0.1 * slope * time
    frame = pd.DataFrame({"x": x, "z": z, "g": group, "t": time, "y": y, "b": y > 0, "p": p})
    choice = np.argmax([0 * y, y, z + other * np.exp(0.05 * time)], axis=0)
    return frame.assign(o=np.digitize(y, [-1, 1]), c=choice, q=p > 0, w=0.5 * y + z + other)


SYSTEMS = {
    "linear": [Linear("y ~ x", scale="t")],
    "tobit": [Tobit("y ~ x", left=0, scale="t")],
    "probit": [Probit("b ~ x", scale="t")],
    "ordered": [OrderedProbit("o ~ x", scale="t")],
    "choice": [MultinomialProbit("c ~ x + z", iia=True, scale="t")],
    "latent": [Probit("b ~ x", scale="t"), Linear("w ~ latent(b) + z")],
    "random slope": [Linear("p ~ x + t", random={"g": "1 + t"})],
    "both": [Probit("q ~ x + t", random={"g": "1 + t"}, scale="t")],
}


@pytest.mark.parametrize("equations", SYSTEMS.values(), ids=SYSTEMS)
def test_the_origin_changes_nothing(data, equations):
    years = data.assign(t=data.t + 2000)
    near, far = GeneralCMP(equations).fit(data), GeneralCMP(equations).fit(years)
    assert far.log_likelihood_ == pytest.approx(near.log_likelihood_, abs=1e-3)
    assert far.score(years) == pytest.approx(near.score(data), abs=1e-5)
    effects = [model.margins(rows, features=["x"]) for model, rows in ((far, years), (near, data))]
    np.testing.assert_allclose(*(table[["estimate", "std_err"]] for table in effects), rtol=2e-3)
    restored = GeneralCMP(equations, start=far.params_, max_iter=0).fit(years)
    assert restored.log_likelihood_ == pytest.approx(far.log_likelihood_, abs=1e-4)


@pytest.mark.parametrize("name", ["ordered", "latent", "random slope"])
def test_the_result_is_that_of_a_search_without_centring(data, name, monkeypatch):
    moved = data.assign(t=data.t + 25)
    centred = GeneralCMP(SYSTEMS[name]).fit(moved)
    monkeypatch.setattr("skcmp._model.recentring._FAR", np.inf)
    plain = GeneralCMP(SYSTEMS[name]).fit(moved)
    assert not centred.params_.equals(plain.params_)
    np.testing.assert_allclose(centred.params_, plain.params_, rtol=1e-4)
    np.testing.assert_allclose(centred.bse_, plain.bse_, rtol=1e-3)
    for level, effects in plain.random_effects_.items():
        np.testing.assert_allclose(centred.random_effects_[level], effects, atol=1e-4)


def test_a_constraint_keeps_its_meaning(data):
    model = GeneralCMP(SYSTEMS["probit"], constraints="b.x = 2").fit(data.assign(t=data.t + 25))
    assert model.params_["b.x"] == 2


def test_a_sigma_that_would_overflow_is_refused(data):
    with pytest.raises(ValueError, match=naming("scale.y.t", "Centre")):
        GeneralCMP(SYSTEMS["linear"]).fit(data.assign(t=data.t + 1e5))


def growth(seed, slope_sd, intercept_sd):
    generator, person = np.random.default_rng(seed), np.arange(600) // 6
    year = 2010.0 + np.arange(600) % 6
    y = generator.normal(size=100)[person] * (intercept_sd + slope_sd * (year - 2012.5))
    frame = pd.DataFrame({"g": person, "year": year, "y": y + generator.normal(size=600)})
    model = GeneralCMP([Linear("y ~ year", random={"g": "1 + year"})])
    return model, " ".join(str(warning.message) for warning in fit_recording(model, frame))


def test_a_boundary_is_described_as_it_is_reported():
    model, said = growth(4, slope_sd=0, intercept_sd=1)
    assert model.params_["corr.g.y.Intercept.y.year"] == pytest.approx(-1, abs=1e-3)
    assert "boundary of -1" in said
    model, said = growth(28, slope_sd=0.5, intercept_sd=0)
    assert model.params_["sd.g.y.Intercept"] > 100
    assert "at the means" in said
