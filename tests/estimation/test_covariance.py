"""Every cov_type and kind of weight, against formulas and refits written here."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal
from sklearn.exceptions import ConvergenceWarning
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from skcmp import GeneralCMP, HeckmanSelection
from skcmp._estimation import resampling
from skcmp.equations import FractionalProbit, Linear, Probit
from support.samples import selection_sample
from support.textbook import heckman_log_likelihood

N = 120
ROWS = np.arange(N)
CLUSTERS, STRATA = ROWS // 6, ROWS // 30
WEIGHTS = np.random.default_rng(1).uniform(0.5, 3, N)
COUNTS = np.random.default_rng(2).integers(0, 4, N)
DESIGNS = {
    "none": {},
    "clusters": {"clusters": CLUSTERS},
    "strata": {"strata": STRATA},
    "both": {"clusters": CLUSTERS % 5, "strata": STRATA},
}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    y = 1 + x + rng.normal(size=20)[CLUSTERS] + rng.normal(size=N) * (1 + 0.3 * np.abs(x))
    return pd.DataFrame({"x": x, "y": y, "d": (y > 1).astype(int), "g": CLUSTERS})


@pytest.fixture
def few_replicates(monkeypatch):
    monkeypatch.setattr(resampling, "BOOTSTRAP_REPLICATES", 20)


def probit(**options):
    return GeneralCMP([Probit("d ~ x")], **options)


def linear(**options):
    return GeneralCMP([Linear("y ~ x")], **options)


def ordered(model, *names):
    return model.cov_params_.loc[list(names), list(names)].to_numpy()


def assert_same_covariance(actual, expected, tolerance=1e-4):
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert_allclose(np.asarray(actual) / scale, np.asarray(expected) / scale, atol=tolerance)


def survey_variance(scores, clusters=None, strata=None):
    n = len(scores)
    keys = [
        np.zeros(n) if strata is None else strata,
        np.arange(n) if clusters is None else clusters,
    ]
    totals = pd.DataFrame(scores).groupby(keys).sum()
    return sum(len(part) * part.cov().to_numpy() for _, part in totals.groupby(level=0))


def probit_sandwich(data, weights, **design):
    model = sm.Probit(data.d, sm.add_constant(data.x))
    family = sm.families.Binomial(sm.families.links.Probit())
    used = weights > 0
    glm = sm.GLM(model.endog[used], model.exog[used], family, var_weights=weights[used])
    values = glm.fit(tol=1e-12).params
    bread = np.linalg.inv(model.exog.T * weights * model.hessian_factor(values) @ model.exog)
    return bread @ survey_variance(model.score_obs(values) * weights[:, None], **design) @ bread


def least_squares(data, weights):
    """The intercept, the slope and the maximum-likelihood sigma."""
    slope, intercept = np.polyfit(data.x, data.y, 1, w=np.sqrt(weights))
    residuals = data.y - intercept - slope * data.x
    return np.array([intercept, slope, np.sqrt(np.average(residuals**2, weights=weights))])


def test_probit_matches_statsmodels(data):
    model = sm.Probit(data.d, sm.add_constant(data.x))
    plain = model.fit(disp=False)
    scores = model.score_obs(plain.params)
    correction = {"groups": CLUSTERS, "use_correction": False}
    expected = {
        "oim": plain.cov_params(),
        "opg": np.linalg.inv(scores.T @ scores),
        "robust": model.fit(disp=False, cov_type="HC0").cov_params() * N / (N - 1),
        "cluster": model.fit(disp=False, cov_type="cluster", cov_kwds=correction).cov_params()
        * (20 / 19),
    }
    for kind, cov in expected.items():
        fit = probit(cov_type=kind).fit(data, clusters=CLUSTERS if kind == "cluster" else None)
        assert_same_covariance(ordered(fit, "d.Intercept", "d.x"), cov)


def test_heckman_sandwich_is_on_the_natural_scale():
    X, y = selection_sample(N)
    fit = HeckmanSelection(["x"]).fit(X, y, clusters=ROWS % 10)

    def total(values, rows):
        params = dict(zip(fit.params_.index, values, strict=True))
        return heckman_log_likelihood(params, X[rows], y[rows])

    values = fit.params_.to_numpy()
    scores = [approx_fprime(values, total, 1e-7, (k == ROWS % 10,)) for k in range(10)]
    bread = np.linalg.inv(approx_hess(values, total, 1e-4, (ROWS >= 0,)))
    assert_same_covariance(fit.cov_params_, bread @ survey_variance(scores) @ bread, 1e-3)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_survey_variance_at_any_scale(data, design, scale):
    fit = probit(weight_type="probability").fit(data, None, WEIGHTS * scale, **DESIGNS[design])
    expected = probit_sandwich(data, WEIGHTS, **DESIGNS[design])
    assert_same_covariance(ordered(fit, "d.Intercept", "d.x"), expected)


@pytest.mark.parametrize("design", ["clusters", "strata", "both"])
def test_a_subpopulation_keeps_the_whole_design(data, design):
    weights = WEIGHTS * (CLUSTERS % 5 > 0)
    fit = probit(weight_type="probability").fit(data, None, weights, **DESIGNS[design])
    expected = probit_sandwich(data, weights, **DESIGNS[design])
    assert_same_covariance(ordered(fit, "d.Intercept", "d.x"), expected)


@pytest.mark.parametrize("kind", ["frequency", "probability", "analytic", "importance"])
def test_zero_weights_remove_rows_outside_a_survey(data, kind):
    kept, model = COUNTS > 0, linear(weight_type=kind, cov_type="robust")
    whole = model.fit(data.assign(x=data.x.where(kept)), None, COUNTS).cov_params_
    assert_same_covariance(whole, model.fit(data[kept], None, COUNTS[kept]).cov_params_)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_analytic_weights_are_rescaled_and_importance_weights_are_not(data, scale):
    wls = sm.WLS(data.y, sm.add_constant(data.x), WEIGHTS).fit()
    expected = wls.cov_params() * (N - 2) / N
    for kind, factor in {"analytic": 1, "importance": scale * WEIGHTS.mean()}.items():
        fit = linear(weight_type=kind).fit(data, None, WEIGHTS * scale)
        assert_allclose(fit.params_[["y.Intercept", "y.x"]], wls.params, rtol=1e-6)
        assert_same_covariance(ordered(fit, "y.Intercept", "y.x") * factor, expected)


@pytest.mark.parametrize(
    ("kind", "design"),
    [(kind, "none") for kind in ("oim", "opg", "robust", "bootstrap", "jackknife")]
    + [(kind, "clusters") for kind in ("cluster", "bootstrap", "jackknife")]
    + [("cluster", "strata"), ("bootstrap", "strata")],
)
def test_frequencies_equal_repeated_rows(data, few_replicates, kind, design):
    counts = (COUNTS + (design == "strata"))[::2]

    def fit(rows, weights):
        labels = {name: column[rows] for name, column in DESIGNS[design].items()}
        return linear(cov_type=kind).fit(data.iloc[rows], None, weights, **labels)

    weighted, repeated = fit(ROWS[::2], counts), fit(np.repeat(ROWS[::2], counts), None)
    assert_allclose(weighted.params_, repeated.params_, rtol=1e-6)
    assert_same_covariance(weighted.cov_params_, repeated.cov_params_)
    assert weighted.bic_ == pytest.approx(repeated.bic_)


@pytest.mark.parametrize(("kind", "tolerance"), [("jackknife", 0.01), ("bootstrap", 0.2)])
def test_resampling_huge_frequencies_approaches_the_sandwich(data, kind, tolerance):
    weights = COUNTS * 10**6
    expected = linear(cov_type="robust").fit(data, None, weights).cov_params_
    fit = linear(cov_type=kind).fit(data, None, weights)
    assert_same_covariance(fit.cov_params_, expected, tolerance)


@pytest.mark.parametrize("design", ["none", "clusters", "both"])
def test_jackknife_matches_refits(data, design):
    labels = DESIGNS[design]
    strata, clusters = labels.get("strata", 0 * ROWS), labels.get("clusters", ROWS)
    expected = 0
    for stratum in np.unique(strata):
        members = np.unique(clusters[strata == stratum])
        n = len(members)
        factors = [np.where(strata == stratum, (clusters != k) * n / (n - 1), 1) for k in members]
        values = np.array([least_squares(data, WEIGHTS * factor) for factor in factors])
        expected += (n - 1) * np.cov(values.T, ddof=0)
    fit = linear(cov_type="jackknife", weight_type="probability").fit(data, None, WEIGHTS, **labels)
    assert_same_covariance(ordered(fit, "y.Intercept", "y.x", "sigma.y"), expected, 3e-3)


@pytest.mark.parametrize("n_strata", [1, 10])
def test_bootstrap_matches_one_written_here(data, n_strata):
    rng, size = np.random.default_rng(5), 20 // n_strata
    draws = size if n_strata == 1 else size - 1
    factors = rng.multinomial(draws, [1 / size] * size, (1000, n_strata)).reshape(1000, 20)
    expected = np.cov(np.array([least_squares(data, factor[CLUSTERS]) for factor in factors]).T)
    fit = linear(cov_type="bootstrap").fit(data, clusters=CLUSTERS, strata=CLUSTERS // size)
    assert_same_covariance(ordered(fit, "y.Intercept", "y.x", "sigma.y"), expected, 0.2)


def test_a_replicate_that_loses_a_coefficient_fails(data):
    rare = data.assign(only=(CLUSTERS == 3) * 1.0)
    with pytest.warns(ConvergenceWarning, match="1 of 20 jackknife replicates failed"):
        GeneralCMP([Linear("y ~ x + only")], cov_type="jackknife").fit(rare, clusters=CLUSTERS)


def test_fractional_probit_is_robust_by_default(data):
    share = data.assign(y=1 / (1 + np.exp(-data.y)))
    fit = GeneralCMP([FractionalProbit("y ~ x")]).fit(share)
    family = sm.families.Binomial(sm.families.links.Probit())
    glm = sm.GLM(share.y, sm.add_constant(share.x), family).fit(method="newton", cov_type="HC0")
    assert_same_covariance(ordered(fit, "y.Intercept", "y.x"), glm.cov_params() * N / (N - 1))


def random_intercept(**options):
    return GeneralCMP([Linear("y ~ x", random={"g": "1"})], **options)


def group_log_likelihoods(values, data):
    intercept, slope, sigma, sd = values
    residuals = (data.y - intercept - slope * data.x).to_numpy().reshape(-1, 6)
    return multivariate_normal(cov=sigma**2 * np.eye(6) + sd**2).logpdf(residuals)


EFFECT_NAMES = ["y.Intercept", "y.x", "sigma.y", "sd.g.y.Intercept"]


@pytest.mark.parametrize("kind", ["oim", "opg", "robust", "cluster", "subpopulation"])
def test_random_effects_take_groups_as_units(data, kind):
    weights, design, options = np.ones(20), {}, {"cov_type": kind}
    if kind == "cluster":
        design = {"clusters": np.arange(20) // 2, "strata": np.arange(20) // 10}
    if kind == "subpopulation":
        weights, design = WEIGHTS[:20] * (np.arange(20) > 3), {"strata": np.arange(20) // 10}
        options = {"weight_type": "probability", "level_weights": {"g": "w"}}
    by_row = {name: column[CLUSTERS] for name, column in design.items()}
    fit = random_intercept(**options).fit(data.assign(w=weights[CLUSTERS]), **by_row)
    values = fit.params_[EFFECT_NAMES].to_numpy()
    scores = approx_fprime(values, group_log_likelihoods, args=(data,)) * weights[:, None]
    bread = np.linalg.inv(
        -approx_hess(values, lambda at: weights @ group_log_likelihoods(at, data))
    )
    sandwich = bread @ survey_variance(scores, **design) @ bread
    expected = {"oim": bread, "opg": np.linalg.inv(scores.T @ scores)}.get(kind, sandwich)
    assert_same_covariance(ordered(fit, *EFFECT_NAMES), expected, 1e-3)


def test_jackknife_leaves_out_whole_groups(data):
    data = data[data.g < 8]
    values = [random_intercept(cov_type=None).fit(data[data.g != k]).params_ for k in range(8)]
    fit = random_intercept(cov_type="jackknife").fit(data)
    assert_same_covariance(fit.cov_params_, 7 * np.cov(np.transpose(values), ddof=0), 3e-3)


@pytest.mark.parametrize("kind", ["robust", "bootstrap"])
def test_a_groups_frequency_equals_repeated_groups(data, few_replicates, kind):
    model = random_intercept(cov_type=kind, level_weights={"g": "w"})
    weighted = model.fit(data.assign(w=1 + (data.g < 5)))
    repeated = pd.concat([data, data[data.g < 5].assign(g=data.g + 0.5).dropna()])
    expected = random_intercept(cov_type=kind).fit(repeated)
    assert_same_covariance(weighted.cov_params_, expected.cov_params_, 1e-3)


@pytest.mark.parametrize(
    ("model", "keywords", "message"),
    [
        (linear(), {"clusters": CLUSTERS, "strata": np.where(CLUSTERS, "a", "b")}, "stratum 'b'"),
        (linear(), {"clusters": np.ones(N)}, "at least two clusters"),
        (linear(), {"clusters": np.where(ROWS, CLUSTERS, np.nan)}, "clusters is missing"),
        (linear(cov_type="cluster"), {}, "needs clusters"),
        (linear(cov_type="oim"), {"clusters": CLUSTERS}, "makes no use of clusters"),
        (linear(cov_type="opg", weight_type="probability"), {}, "not valid under"),
        (linear(weight_type="analytic"), {}, "no sample_weight"),
        (linear(cov_type="bootstrap"), {"sample_weight": WEIGHTS}, "fractional frequencies"),
        (linear(), {"sample_weight": -WEIGHTS}, "negative"),
        (linear(weight_type="probability"), {"sample_weight": 1e-200 * WEIGHTS}, "too extreme"),
        (random_intercept(), {"clusters": ROWS % 4}, "constant within each top-level group"),
    ],
)
def test_refusals(data, model, keywords, message):
    with pytest.raises(ValueError, match=message):
        model.fit(data, **keywords)


def test_fractional_frequencies_warn(data):
    with pytest.warns(UserWarning, match="weight_type='probability'"):
        linear().fit(data, None, WEIGHTS)


def test_no_covariance(data):
    fit = linear(cov_type=None).fit(data)
    assert fit.bse_.isna().all()
    with pytest.raises(ValueError, match="cov_type=None"):
        fit.conf_int()
