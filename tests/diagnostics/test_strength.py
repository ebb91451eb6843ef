"""The warnings of weak instruments and exclusions, and of random effects that mean nothing."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import ndtr

from skcmp import ExtendedProbit, GeneralCMP, HeckmanSelection, IVTobit
from skcmp.equations import FractionalProbit, Linear, Poisson, Probit
from skcmp.exceptions import IdentificationWarning
from support.assertions import fit_recording, naming

pytestmark = pytest.mark.filterwarnings("error")

N = 1200
VILLAGE = np.arange(N) // 40


@pytest.fixture(scope="module")
def data():
    """`rain` and the first stage's error vary mostly between villages."""
    rng = np.random.default_rng(3)
    x, z, noise, u, e = rng.normal(size=(5, N))
    rain, shock = rng.normal(size=(2, 30))[:, VILLAGE]
    w = 0.35 * rain + x + shock + u
    columns = {"x": x, "z": z, "noise": noise, "u": u, "e": e, "rain": rain, "w": w}
    return pd.DataFrame(columns).assign(
        y=np.maximum(0.5 * w + 0.5 * u + e, 0), village=VILLAGE, weight=rng.uniform(1, 5, N)
    )


def reported_f(model, *data, **keywords):
    texts = [str(warning.message) for warning in fit_recording(model, *data, **keywords)]
    (text,) = (text for text in texts if re.search("(are|is) weak", text))
    return float(re.search(r" F .*?is (\d+\.\d+)", text)[1])


@pytest.mark.parametrize("method", ["ml", "twostep"])
def test_the_f_follows_the_clusters_and_weights(data, method):
    X = data[["x", "w", "rain"]]
    IVTobit(["w"], ["rain"], method=method).fit(X, data.y)
    model = IVTobit(["w"], ["rain"], method=method, weight_type="probability")
    stage = smf.wls("w ~ x + rain", data, weights=data.weight)
    peer = stage.fit("pinv", "cluster", {"groups": VILLAGE})
    f = reported_f(model, X, data.y, data.weight, clusters=VILLAGE)
    assert f == pytest.approx(peer.tvalues["rain"] ** 2, abs=0.006)


def test_a_first_stage_with_random_effects_is_clustered_on_them(data):
    system = [Linear("w ~ x + rain", random={"village": "1"}), Linear("y ~ x + w")]
    peer = smf.ols("w ~ x + rain", data).fit("pinv", "cluster", {"groups": VILLAGE})
    f = reported_f(GeneralCMP(system), data)
    assert f == pytest.approx(peer.tvalues["rain"] ** 2, abs=0.006)


@pytest.mark.parametrize("instrument", ["x", "noise"])
def test_each_part_of_a_two_part_regressor_is_judged_on_its_own_rows(data, instrument):
    data = data.assign(d=1 * (data.z + data.u > 0))
    data = data.assign(amount=data.d * (5 + data.w), y=lambda d: d.d + d.amount + d.e)
    stages = [Probit("d ~ z"), Linear(f"amount ~ {instrument}", where="d == 1")]
    model = GeneralCMP([*stages, Linear("y ~ d + amount")])
    if instrument == "x":
        model.fit(data)
    else:
        peer = smf.ols("amount ~ noise", data[data.d == 1]).fit()
        assert reported_f(model, data) == pytest.approx(peer.fvalue, abs=0.006)


def test_a_count_has_a_first_stage_too(data):
    data = data.assign(visits=np.floor(np.exp(0.5 * data.u)))
    model = GeneralCMP([Poisson("visits ~ noise"), Linear("e ~ visits")])
    peer = smf.ols("visits ~ noise", data).fit()
    assert reported_f(model, data) == pytest.approx(peer.fvalue, abs=0.006)


class TestExclusions:
    @pytest.fixture
    def selected(self, data):
        data = data.assign(s=1 * (0.5 * data.x + data.z + data.u > 0), months=12 * data.x)
        return data.assign(y=(data.x + data.e).where(data.s == 1))

    @pytest.mark.parametrize("method", ["ml", "twostep"])
    @pytest.mark.parametrize("spelling", ["x", "months"])
    def test_noise_is_weak_however_the_rest_is_spelt(self, selected, method, spelling):
        model = HeckmanSelection(["x"], [spelling, "noise"], method=method)
        peer = smf.ols("s ~ x + noise", selected).fit().tvalues["noise"] ** 2
        assert reported_f(model, selected, "y") == pytest.approx(peer, abs=0.006)

    def test_in_an_extended_probit(self, selected):
        model = ExtendedProbit(["x"], selection=Probit("s ~ x + noise"))
        assert reported_f(model, selected, (selected.y > 0).where(selected.s == 1)) < 4

    def test_many_that_are_strong_together_are_not_weak(self, selected):
        selected["band"] = pd.qcut(selected.z + 2 * selected.noise, 25, labels=False)
        peer = smf.ols("s ~ x + C(band)", selected).fit()
        assert peer.compare_f_test(smf.ols("s ~ x", selected).fit())[0] < 10
        HeckmanSelection("x", "x + C(band)", method="twostep").fit(selected, "y")


class TestRandomEffects:
    @pytest.mark.parametrize(
        ("random", "words"),
        [({"row": "1"}, ["row", "one row"]), ({"village": "1", "item": "1"}, ["item", "crossed"])],
    )
    def test_groups_of_one_row(self, data, random, words):
        data = data.assign(row=np.arange(N), item=np.arange(N) % 40)[:200]
        caught = fit_recording(GeneralCMP([Linear("w ~ x", random=random)]), data)
        assert any(re.match(naming(*words), str(warning.message)) for warning in caught)

    def test_a_random_slope_on_single_rows_is_identified(self, data):
        data = data.assign(row=np.arange(N), y=data.x * (1 + data.u) + data.e)
        GeneralCMP([Linear("y ~ x", random={"row": "0 + x"})]).fit(data[:200])

    def test_a_share_is_not_consistent(self, data):
        model = GeneralCMP([FractionalProbit("share ~ x", random={"village": "1"})])
        with pytest.warns(IdentificationWarning, match=naming("share", "village", "clusters")):
            model.fit(data.assign(share=ndtr(data.w)))


@pytest.mark.parametrize(("right", "remedy"), [(None, "real limit"), (3.0, "left=None")])
def test_the_default_limit_says_that_it_censors_negative_values(data, right, remedy):
    with pytest.warns(UserWarning, match=naming(np.count_nonzero(data.w < 0), remedy)):
        IVTobit(right=right).fit(data[["x"]], data.w)


@pytest.fixture(scope="module")
def offered(data):
    """`dose` and `took` are 0 for the ineligible, and endogenous among the others."""
    eligible = 1 * (data.z > 0)
    dose, took = eligible * (3 + data.x + data.u), eligible * (data.x + data.u > 0)
    error = data.x + 0.6 * data.u + data.e
    return data.assign(eligible=eligible, dose=dose, took=took, y=dose + error, y2=took + error)


@pytest.mark.parametrize("formula", ["x", "x + noise"])
def test_eligibility_is_an_instrument(offered, formula):
    for kind, name, outcome in [(Linear, "dose", "y"), (Probit, "took", "y2")]:
        first = kind(f"{name} ~ {formula}", where="eligible == 1")
        model = GeneralCMP([first, Linear(f"{outcome} ~ x + {name}")]).fit(offered)
        effect = f"{outcome}.{name}"
        assert abs(model.params_[effect] - 1) < 3 * model.bse_[effect] < 0.4


@pytest.mark.parametrize(
    "others",
    [
        [Linear("y ~ x + dose + eligible")],
        [Linear("y ~ x + dose", where="eligible == 1")],
        [Linear("y ~ x + dose + w"), Linear("w ~ x + eligible")],
        [Linear("y ~ x + dose"), Probit("eligible ~ x")],
    ],
    ids=["included", "constant", "taken", "endogenous"],
)
def test_eligibility_must_be_excluded_and_exogenous(offered, others):
    system = [Linear("dose ~ x", where="eligible == 1"), *others]
    with pytest.raises(ValueError, match="not identified"):
        GeneralCMP(system).fit(offered)
