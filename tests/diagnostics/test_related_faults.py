"""Other inputs of the known kinds: each gets the right fit, or a message that names the cause."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm

from skcmp import ExtendedProbit, GeneralCMP, HeckmanSelection, IVTobit, MultivariateProbit
from skcmp.equations import Interval, Linear, OrderedProbit, Probit, RankOrderedProbit, Tobit
from skcmp.exceptions import BoundaryWarning, IdentificationWarning, SeparationWarning
from support.assertions import assert_recovers, assert_same_fit, fit_recording, naming, warns_naming

pytestmark = pytest.mark.filterwarnings("error")

x, z, q, u, e = np.random.default_rng(0).standard_normal((5, 1000))
X = pd.DataFrame({"x": x, "z": z})
LATENT = pd.Series(x + 0.5 * u + 0.866 * e, name="y")
SELECTED = LATENT.where(x + z + u > 0)
CENSORED = (LATENT + 0.3 * (z + u)).clip(0)


class TestLittleInformationIsNotNone:
    def test_a_heavy_tailed_regressor(self):
        skewed, error = np.random.default_rng(0).standard_normal((2, 20_000))
        w = np.exp(3 * skewed)[:, None]
        y = 0.5 * w[:, 0] + error > 1
        with np.errstate(all="ignore"):
            peer = sm.Probit(1 * y[w[:, 0] < 30], sm.add_constant(w[w[:, 0] < 30])).fit(disp=False)
        np.testing.assert_allclose(MultivariateProbit().fit(w, y).bse_, peer.bse, rtol=1e-3)

    def test_a_tobit_that_is_almost_always_censored(self):
        w, error = np.random.default_rng(0).standard_normal((2, 20_000))
        model = IVTobit().fit(w[:, None], (w + error - 3.6).clip(0))
        assert_recovers(model, {"y.Intercept": -3.6, "y.x0": 1, "sigma.y": 1})


class TestRowsThatLeaveOnlyOneEquation:
    GAPS = X.assign(z=X.z.where(q < 0.5))

    def test_a_missing_instrument(self):
        with warns_naming(IdentificationWarning, "z", "w", np.sum(q >= 0.5), "biases"):
            system = [Linear("w ~ x + z"), Tobit("y ~ x + w", left=0)]
            GeneralCMP(system, missing="drop").fit(self.GAPS.assign(w=z + u, y=CENSORED))

    def test_a_missing_exclusion(self):
        with warns_naming(IdentificationWarning, "z", "selection", "biases"):
            system = [Probit("selection ~ x + z"), Linear("y ~ x", where="selection")]
            data = self.GAPS.assign(selection=pd.notna(SELECTED), y=SELECTED)
            GeneralCMP(system, missing="drop").fit(data)


class TestIdentification:
    @pytest.mark.parametrize("method", ["ml", "twostep"])
    def test_two_regressors_with_one_real_instrument(self, method):
        data = X.assign(q=q, a=z + u, b=z + u[::-1])
        with warns_naming(IdentificationWarning, "a", "weak"):
            IVTobit(["a", "b"], ["z", "q"], method=method).fit(data, CENSORED)

    def test_an_exclusion_that_is_a_regressor_in_other_units(self):
        with warns_naming(IdentificationWarning, "exclusion"):
            HeckmanSelection(["x"], ["months"]).fit(X.assign(months=12 * x), SELECTED)

    def test_two_outcomes_with_one_selection(self):
        y = pd.DataFrame({"a": SELECTED, "b": SELECTED + q})
        model = HeckmanSelection(["x"], method="twostep")
        with pytest.raises(ValueError, match=naming("selection_a", "selection_b", "equation")):
            model.fit(X, y)


class TestSeparation:
    def test_a_loose_tolerance_does_not_hide_it(self):
        with warns_naming(SeparationWarning, "y.d"):
            MultivariateProbit(tol=1e-2).fit(X.assign(d=(LATENT > 0) & (q > 1.7)), LATENT > 0)

    def test_one_sided_compliance_keeps_its_standard_errors(self):
        """It is the model whose treatment equation has only the eligible rows."""
        data = X.assign(eligible=1 * (z > 0), t=1 * ((z > 0) & (x + u > 0)))
        data["y"] = LATENT + 0.5 * data["t"] > 0
        outcome = Probit("y ~ x + t")
        with warns_naming(SeparationWarning, "t.eligible"):
            model = GeneralCMP([Probit("t ~ x + eligible"), outcome]).fit(data)
        same = GeneralCMP([Probit("t ~ x", where="eligible == 1"), outcome])
        fit_recording(same, data)
        effects = (fitted.treatment_effects(data, "t").iloc[:, :2] for fitted in (model, same))
        np.testing.assert_allclose(*effects, rtol=1e-3)
        assert model.margins(data, equation="t")["std_err"].isna().tolist() == [False, True]

    def test_it_does_not_leak_into_neweys_other_standard_errors(self):
        data, errors = X.assign(w=z + u, d=1.0 * (CENSORED == 0) * (q > 1)), []
        for method in ("ml", "twostep"):
            with warns_naming(SeparationWarning, "y.d"):
                errors.append(IVTobit(["w"], ["z"], method=method).fit(data, CENSORED).bse_)
        names = ["y.w", "sigma.w", "sigma.y", "rho.w.y"]
        np.testing.assert_allclose(errors[1][names], errors[0][names], rtol=0.1)


class TestLimits:
    @pytest.mark.parametrize("sentinel", [999_999_999, 1e30])
    def test_a_sentinel_for_an_open_interval(self, sentinel):
        low = np.floor(LATENT).clip(upper=2)
        data = X.assign(lo=low, hi=(low + 1).where(low < 2))
        fits = [GeneralCMP([Interval("lo + hi ~ x")]).fit(d) for d in (data.fillna(sentinel), data)]
        assert_same_fit(*fits)

    def test_a_tobit_limit_that_rounding_missed(self):
        with warns_naming(UserWarning, "left", 0.1, np.sum(LATENT <= 0.1)):
            IVTobit(left=0.1).fit(X, LATENT.clip(0.1).astype("float32").astype("float64"))

    def test_an_unselected_value_in_float32(self):
        y = SELECTED.fillna(-9.9).astype("float32")
        model = HeckmanSelection(["x"], unselected_value=-9.9).fit(X, y)
        assert_same_fit(model, HeckmanSelection(["x"]).fit(X, SELECTED))

    def test_a_cut_that_is_fixed_far_from_its_start(self):
        data = X.assign(o=np.digitize(LATENT, [-2, -1, 0]))
        model = GeneralCMP([OrderedProbit("o ~ x")], constraints="cut.o.1 = 0").fit(data)
        assert model.converged_
        assert (np.diff(model.params_.filter(like="cut")) > 0).all()


class TestLabels:
    def test_an_ordered_arrow_dictionary(self):
        y = pd.Series(pd.Categorical.from_codes(1 * (LATENT > 0), ["low", "high"], ordered=True))
        table = pa.table({"y": y})
        for labels in (table, table.to_pandas(types_mapper=pd.ArrowDtype)):
            assert_same_fit(MultivariateProbit().fit(X, labels), MultivariateProbit().fit(X, y))

    @pytest.mark.parametrize("labels", [("10", "9"), ("1", ".")])
    def test_text_that_would_flip_a_binary_outcome(self, labels):
        with pytest.raises(ValueError, match=naming(f"'{labels[1]}'")):
            MultivariateProbit().fit(X, np.where(LATENT > 0, *labels))

    @pytest.mark.parametrize("text", ["{} kg", "USD {}", "01jan1{:03}", "2{:03}-01-01 00:00+00:00"])
    def test_text_that_would_be_hundreds_of_dummies(self, text):
        with pytest.raises(ValueError, match=naming("m", "Convert")):
            GeneralCMP().fit(X.assign(m=[text.format(k % 200) for k in range(1000)]), LATENT)


@pytest.mark.parametrize(
    ("model", "data", "words"),
    [
        (GeneralCMP([Linear("y ~ x + x^2")]), X, ["I(x**2)"]),
        (GeneralCMP([Linear("y ~ x + x**2")]), X, ["I(x**2)"]),
        (
            GeneralCMP([Linear("y ~ x", where="c != 1")]),
            X.assign(c=["0", "1"] * 500),
            ["c", "text"],
        ),
        (ExtendedProbit(["x"], treatment="z", interact=False), X, ["z", "limit"]),
        (MultivariateProbit(["x + z"]), X, ["features", "formula"]),
        (GeneralCMP([Linear("y ~ `log(w)`")]), X.assign(**{"log(v)": z}), ["nearest", "'log(v)'"]),
        (GeneralCMP(), pl.from_pandas(X).lazy(), ["collect"]),
    ],
)
def test_what_would_be_ignored_is_refused(model, data, words):
    with pytest.raises(ValueError, match=naming(*words)):
        model.fit(data, LATENT > 0)


def test_a_correlation_just_short_of_its_boundary():
    with warns_naming(BoundaryWarning, "rho.a.b", "near"):
        model = GeneralCMP().fit(X, pd.DataFrame({"a": u, "b": u + 0.06 * e}))
    assert model.bse_.notna().all()


def test_rankings_that_are_all_tied():
    ranking = RankOrderedProbit(alternatives={"a": "a ~ x", "b": "b ~ z"})
    with pytest.raises(ValueError, match="tied"):
        GeneralCMP([ranking]).fit(X.assign(a=1, b=1))


def test_a_model_without_parameters():
    model = MultivariateProbit([], fit_intercept=False).fit(X, LATENT > 0)
    assert model.log_likelihood_ == pytest.approx(1000 * np.log(0.5))
