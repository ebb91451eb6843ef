"""ExtendedProbit writes the equations of each of eprobit's forms, and recovers parameters."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import is_classifier

from skcmp import ExtendedProbit, GeneralCMP
from skcmp.equations import Linear, OrderedProbit, Probit, Tobit
from support.samples import correlated_normals

W, D, ORDERED = Linear("w ~ x + zw"), Probit("d ~ x + zw"), OrderedProbit("o ~ x + zw")
T, ARM, S = Probit("t ~ x + zt"), OrderedProbit("arm ~ x + zt"), Probit("s ~ x + zs")
HOURS = Tobit("hours ~ x + zs", left=0)
CORRELATION = np.array(
    [[1, 0.2, -0.3, 0.4], [0.2, 1, 0.3, -0.3], [-0.3, 0.3, 1, 0.2], [0.4, -0.3, 0.2, 1]]
)


def sample(n_rows):
    generator = np.random.default_rng(0)
    X = pd.DataFrame(generator.standard_normal((n_rows, 4)), columns=["x", "zs", "zw", "zt"])
    s, w, t, e = correlated_normals(generator, n_rows, CORRELATION)
    s, w, t = 0.5 + X.zs + s, 0.5 * X.x + X.zw + w, X.zt + t
    X = X.assign(
        s=1 * (s > 0), hours=s.clip(lower=0), w=w, d=1 * (w > 0), o=np.searchsorted([-1, 0.5], w)
    )
    X = X.assign(t=1 * (t > 0), arm=np.searchsorted([-0.6, 0.6], t), g=np.arange(n_rows) // 5)
    latent = np.where(X.t, 0.5 - 0.3 * X.x + 0.2 * w, -0.2 + 0.5 * X.x + 0.4 * w) + e
    return X, pd.Series(1 * (latent > 0), name="y")


@pytest.fixture(scope="module")
def small():
    return sample(600)


@pytest.mark.parametrize(
    ("options", "equations"),
    [
        ({}, [Probit("y ~ x")]),
        ({"fit_intercept": False}, [Probit("y ~ x - 1")]),
        ({"endogenous": W}, [W, Probit("y ~ x + w")]),
        (
            {"endogenous": [W, Linear("hours ~ zs")]},
            [W, Linear("hours ~ zs"), Probit("y ~ x + w + hours")],
        ),
        ({"endogenous": W, "features": "x * w"}, [W, Probit("y ~ x * w")]),
        ({"endogenous": D}, [D, Probit("y ~ x + d")]),
        ({"endogenous": ORDERED}, [ORDERED, Probit("y ~ x + C(o)")]),
        ({"endogenous": D, "pocorrelation": ["d"]}, [D, Probit("y ~ x + d", errors_by="d")]),
        ({"treatment": T}, [T, Probit("y ~ x * t")]),
        ({"treatment": T, "features": []}, [T, Probit("y ~ t")]),
        ({"treatment": T, "interact": False}, [T, Probit("y ~ x + t")]),
        ({"treatment": ARM}, [ARM, Probit("y ~ x * C(arm)")]),
        ({"treatment": ARM, "interact": False}, [ARM, Probit("y ~ x + C(arm)")]),
        (
            {"treatment": ARM, "pocorrelation": True},
            [ARM, Probit("y ~ x * C(arm)", errors_by="arm")],
        ),
        ({"treatment": "t"}, [Probit("y ~ x * t")]),
        ({"treatment": "arm", "interact": False}, [Probit("y ~ x + C(arm)")]),
        (
            {"treatment": "t", "endogenous": W, "pocorrelation": True},
            [W, Probit("y ~ (x + w) * t", errors_by="t")],
        ),
        ({"selection": S}, [S, Probit("y ~ x", where="s == 1")]),
        ({"selection": S, "endogenous": W}, [S, W, Probit("y ~ x + w", where="s == 1")]),
        ({"selection": HOURS}, [HOURS, Probit("y ~ x", where="hours > 0")]),
        (
            {"selection": HOURS, "features": ["x", "hours"]},
            [HOURS, Probit("y ~ x + hours", where="hours > 0")],
        ),
        (
            {"selection": Tobit("hours ~ zs", left=0, right=2)},
            [Tobit("hours ~ zs", left=0, right=2), Probit("y ~ x", where="0 < hours < 2")],
        ),
    ],
)
def test_each_form_is_its_system_written_out(small, options, equations):
    X, y = small
    model = ExtendedProbit(**{"features": ["x"], **options}).fit(X, y)
    general = GeneralCMP(equations).fit(X, y)
    assert len(model.params_) == len(general.params_)
    assert model.log_likelihood_ == pytest.approx(general.log_likelihood_, abs=1e-6)
    np.testing.assert_allclose(
        model.predict_proba(X), general.predict_proba(X, equation="y"), atol=1e-4
    )
    assert is_classifier(model) == ("selection" not in options)


def test_recovery_with_a_covariate_a_treatment_and_selection():
    X, y = sample(4000)
    model = ExtendedProbit(["x"], W, T, S).fit(X, y.where(X.s == 1))
    truth = {"s.Intercept": 0.5, "s.zs": 1, "w.x": 0.5, "w.zw": 1, "t.zt": 1, "sigma.w": 1}
    truth |= {"y[0].Intercept": -0.2, "y[0].x": 0.5, "y[0].w": 0.4}
    truth |= {"y[1].Intercept": 0.5, "y[1].x": -0.3, "y[1].w": 0.2}
    for i, j in zip(*np.triu_indices(4, 1), strict=True):
        truth[f"rho.{'swty'[i]}.{'swty'[j]}"] = CORRELATION[i, j]
    assert set(truth) <= set(model.params_.index)
    errors = model.params_.sub(pd.Series(truth), fill_value=0) / model.bse_
    assert errors.abs().max() < 3.5
    assert model.bse_.max() < 0.1
    assert list(model.margins(X.iloc[:50], features=["x", "t"]).index) == ["x", "t"]


def test_without_its_column_selection_is_where_the_outcome_is_present(small):
    X, y = small
    explicit = ExtendedProbit(["x"], selection=S).fit(X, y)
    X, y = X.drop(columns="s"), y.where(X.s == 1)
    implicit = ExtendedProbit(["x"], selection=S).fit(X, y)
    pd.testing.assert_series_equal(implicit.params_, explicit.params_)
    assert implicit.score(X, y) == pytest.approx(implicit.log_likelihood_ / len(X))


def test_labels_may_be_text(small):
    X, y = small
    options = {"features": ["x"], "treatment": T, "selection": S, "max_iter": 0, "cov_type": None}
    numbers = ExtendedProbit(**options).fit(X, y)
    words = {0: "no", 1: "yes"}
    X = X.assign(t=X.t.map(words), s=X.s.map(words))
    text = ExtendedProbit(**options).fit(X, y.map(words))
    assert text.log_likelihood_ == pytest.approx(numbers.log_likelihood_)
    assert "y[yes].x" in text.params_
    assert set(text.predict(X)) == {"no", "yes"}
    assert text.treatment_effects(X, "t").index[-1] == "ATET[yes]"


def test_an_auxiliary_equation_may_go_without_random_effects(small):
    X, y = (part.iloc[:100] for part in small)
    options = {"random_effects": "g", "max_iter": 0, "cov_type": None}
    for first, names in ((W, ["w", "y"]), (Linear("w ~ zw", random={}), ["y"])):
        model = ExtendedProbit(["x"], first, **options).fit(X, y)
        assert list(model.params_.filter(like="sd.").index) == [
            f"sd.g.{name}.Intercept" for name in names
        ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": None, "endogenous": W}, "features is required"),
        ({"endogenous": "w"}, "endogenous takes equations"),
        ({"treatment": W}, "treatment takes equations"),
        ({"treatment": ["t", "d"]}, "one equation or one column"),
        ({"selection": W}, "selection takes equations"),
        ({"selection": Tobit("hours ~ zs", left="floor")}, "limit 'floor' is missing"),
        ({"interact": False}, "interact does not apply"),
        ({"pocorrelation": True}, "without a treatment"),
        ({"treatment": "t", "pocorrelation": True}, "no correlation"),
    ],
)
def test_refusals(small, options, message):
    X, y = small
    with pytest.raises(ValueError, match=message):
        ExtendedProbit(**{"features": ["x"], **options}).fit(
            X.assign(floor=(0 * X.x).mask(X.x > 1)), y
        )
