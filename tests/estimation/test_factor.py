"""covariance="factor", against a likelihood written by hand and against the general one."""

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import ndtr
from sklearn.model_selection import GridSearchCV

from skcmp import GeneralCMP, HeckmanSelection, MultivariateProbit
from skcmp._model import factor_chunks
from skcmp.equations import (
    FractionalProbit,
    Gamma,
    Interval,
    Latent,
    Linear,
    OrderedProbit,
    Poisson,
    Probit,
    Tobit,
)
from skcmp.exceptions import BoundaryWarning
from support.derivatives import jacobian

pytestmark = pytest.mark.filterwarnings("error")

ONE = np.array([[0.7], [-0.6], [0.5], [0.6], [0.5]])
TWO = np.array([[0.7, 0], [0.3, 0.6], [-0.5, 0.4], [0.6, -0.5], [0.1, 0.7], [0.6, 0.4]])


def draw(loadings, n_rows, seed=0):
    """A regressor, and latent outcomes a, b, ... with a slope of 0.5 on it."""
    generator, (size, n_factors) = np.random.default_rng(seed), loadings.shape
    x = generator.standard_normal((n_rows, 1))
    unique = generator.standard_normal((n_rows, size)) * np.sqrt(1 - (loadings**2).sum(axis=1))
    latent = 0.5 * x + generator.standard_normal((n_rows, n_factors)) @ loadings.T + unique
    names = list("abcdefgh")[:size] if size <= 8 else [f"y{j}" for j in range(size)]
    return pd.DataFrame(x, columns=["x"]), pd.DataFrame(latent, columns=names)


def probits(**options):
    return MultivariateProbit(covariance="factor", fit_intercept=False, **options)


def by_row(values, X, y, n_nodes=61):
    """Probits without intercepts, by the midpoint rule on one grid for all rows."""
    slopes, loadings = values[: y.shape[1]], values[y.shape[1] :].reshape(y.shape[1], -1)
    axes = np.meshgrid(*[np.linspace(-7, 7, n_nodes)] * loadings.shape[1])
    nodes = np.array([axis.ravel() for axis in axes])
    index = X.to_numpy()[:, :, None] * slopes[:, None] + loadings @ nodes
    index /= np.sqrt(1 - (loadings**2).sum(axis=1))[:, None]
    weights = stats.norm.pdf(nodes).prod(axis=0)
    signs = 2.0 * y.to_numpy()[:, :, None] - 1
    return np.log(np.nanprod(ndtr(signs * index), axis=1) @ weights / weights.sum())


def test_the_maximum_and_the_sandwich_with_missing_labels_weights_and_clusters():
    X, latent = draw(ONE, 300)
    generator = np.random.default_rng(1)
    y = (1.0 * (latent > 0)).mask(generator.random(latent.shape) < 0.15)
    weights, clusters = generator.uniform(0.5, 2, 300), np.arange(300) // 5
    model = probits(weight_type="probability").fit(X, y, weights, clusters)
    values = model.params_.to_numpy()
    assert model.log_likelihood_ == pytest.approx(weights @ by_row(values, X, y), abs=2e-3)

    def scores(near):
        return weights[:, None] * jacobian(lambda point: by_row(point, X, y, 31), near, 1e-4)

    bread = np.linalg.inv(jacobian(lambda near: scores(near).sum(axis=0), values, 1e-4))
    np.testing.assert_allclose(bread @ scores(values).sum(axis=0), 0, atol=1e-3)
    totals = pd.DataFrame(scores(values)).groupby(clusters).sum().to_numpy()
    expected = bread @ totals.T @ totals @ bread * 60 / 59
    np.testing.assert_allclose(model.cov_params_, expected, rtol=1e-2, atol=2e-5)


@pytest.mark.parametrize(
    ("loadings", "n_nodes"),
    [
        (np.array([[0.997], [-0.99], [0.5], [0.8], [0.4]]), 601),
        (np.vstack([TWO[:4], [[0.1, 0.99], [0.8, 0.59]]]), 241),
        (np.random.default_rng(0).uniform(0.3, 0.9, (60, 1)), 601),
        (np.tril(np.random.default_rng(0).uniform(-0.3, 0.6, (30, 2))), 61),
    ],
    ids=["sharp edges", "a sharp corner", "a narrow posterior", "a short rule"],
)
def test_each_rows_integral_where_plain_quadrature_fails(loadings, n_nodes):
    X, latent = draw(loadings, 20)
    names = [f"loading.{name}.{k + 1}" for name in latent for k in range(loadings.shape[1])]
    start = dict.fromkeys(latent.columns + ".x", 0.5) | dict(zip(names, loadings.flat, strict=True))
    y = (latent > 0) ^ (np.arange(20) == 0)[:, None]
    model = probits(n_factors=loadings.shape[1], start=start, max_iter=0, cov_type=None).fit(X, y)
    expected = by_row(model.params_.to_numpy(), X, y, n_nodes)
    np.testing.assert_allclose(model.log_likelihoods(X, y), expected, atol=1e-5)
    assert model.log_likelihood_ == pytest.approx(expected.sum(), abs=1e-3)


def test_the_hessian_of_many_outcomes_is_the_change_in_their_gradient():
    generator = np.random.default_rng(0)
    X, latent = draw(generator.uniform(-0.55, 0.55, (20, 2)), 250)
    data = X.join((1.0 * (latent > 0)).assign(y1=latent.y1.clip(-1, 1).round(), y2=latent.y2))
    data["y3"], weights = data.y3.mask(X.x > 0.5), generator.integers(1, 4, 250)
    equations = [Probit(f"{name} ~ x") for name in latent]
    equations[1:3] = OrderedProbit("y1 ~ x"), Linear("y2 ~ x")
    options = {"covariance": "factor", "n_factors": 2, "weight_type": "frequency"}
    model = GeneralCMP(equations, **options).fit(data, sample_weight=weights)
    covariance = model.cov_params_.fillna(0)

    def gradient(step):
        moved = GeneralCMP(equations, start=model.params_ + step, max_iter=0, cov_type=None)
        return weights @ moved.set_params(**options).fit(data).gradients(data)

    free = model.params_.index.drop("loading.y0.2")
    pull = pd.Series(generator.choice([-1.0, 1.0], len(free)), free) / model.bse_[free]
    step = covariance[free] @ pull
    change = (gradient(-1e-4 * step) - gradient(1e-4 * step)) / 2e-4
    missed = (covariance @ change - step) / model.bse_
    np.testing.assert_allclose(missed[free], 0, atol=1e-3 * (step / model.bse_).abs().max())


def test_standard_errors_do_not_depend_on_how_well_the_first_outcome_fixes_the_rotation():
    loadings = np.vstack([[0, 0], np.random.default_rng(0).uniform(-0.55, 0.55, (17, 2))])
    X, latent = draw(loadings, 200, seed=3)

    def as_in_the_first(params):
        anchor, row = (params.filter(like=f"loading.{name}.").to_numpy() for name in ("y0", "y5"))
        return anchor @ row / np.linalg.norm(anchor)

    first, last = (probits(n_factors=2).fit(X, y > 0) for y in (latent, latent.iloc[:, ::-1]))
    expected = last.delta_method(as_in_the_first).std_err.item()
    assert first.bse_["loading.y5.1"] == pytest.approx(expected, rel=1e-3)


def test_mixed_outcomes_give_the_fit_that_exact_boxes_do(monkeypatch):
    X, latent = draw(TWO, 160)
    data = X.assign(
        a=latent.a.clip(-1, 1).round(),
        b=(40 * latent.b).clip(0),
        c=latent.c.mask(X.x > 1),
        low=np.floor(latent.d).where(X.x > 0),
        high=np.ceil(latent.d).where(X.x > 0),
        count=stats.poisson.ppf(ndtr(latent.f - X.x / 2), 3),
        e=stats.gamma.ppf(ndtr(latent.e - X.x / 2), 2),
        year=2000 + X.x,
    )
    equations = [
        OrderedProbit("a ~ year"),
        Tobit("b ~ x", left=0, scale="x"),
        Linear("c ~ x"),
        Interval("low + high ~ 1", name="d"),
        Gamma("e ~ x"),
        Poisson("count ~ 1", where="x <= 0"),
    ]
    model = GeneralCMP(equations, covariance="factor", n_factors=2).fit(data)
    assert "Factors" in str(model.summary())
    monkeypatch.setattr(factor_chunks, "_MOST_FACTORS", 0)
    boxes = GeneralCMP(equations, covariance="factor", n_factors=2, start=model.params_).fit(data)
    assert "Factors" not in str(boxes.summary())
    assert model.log_likelihood_ == pytest.approx(boxes.log_likelihood_, abs=2e-3)
    assert ((model.params_ - boxes.params_) / boxes.bse_).abs().max() < 0.01
    np.testing.assert_allclose(model.bse_, boxes.bse_, rtol=5e-3)


def test_linear_outcomes_have_a_normal_likelihood():
    X, y = draw(TWO, 200)
    model = GeneralCMP(covariance="factor", n_factors=2).fit(X, y)
    expected = stats.multivariate_normal(cov=model.covariance_).logpdf(y - model.predict(X))
    assert model.log_likelihood_ == pytest.approx(expected.sum(), abs=1e-7)


def test_four_factors_of_linear_outcomes_have_the_standard_errors_of_a_normal_likelihood(
    monkeypatch,
):
    loadings = np.vstack([0.7 * np.eye(4)] * 3) + np.random.default_rng(0).normal(0, 0.1, (12, 4))
    X, y = draw(loadings, 200)
    model = GeneralCMP(covariance="factor", n_factors=4).fit(X, y)
    monkeypatch.setattr(factor_chunks, "_MOST_FACTORS", 0)
    normal = GeneralCMP(covariance="factor", n_factors=4, start=model.params_).fit(X, y)
    np.testing.assert_allclose(model.bse_, normal.bse_, rtol=1e-3)


def test_the_order_of_outcomes_changes_nothing_even_if_the_first_has_no_loadings():
    X, latent = draw(np.vstack([[0, 0], TWO]), 300, seed=2)
    first, last = (probits(n_factors=2).fit(X, y > 0) for y in (latent, latent.iloc[:, ::-1]))
    np.testing.assert_allclose(first.correlation_, last.correlation_[::-1, ::-1], atol=1e-3)
    assert first.n_iter_ <= last.n_iter_ + 3
    loadings = first.params_.filter(like="loading").to_numpy().reshape(7, 2)
    assert loadings[0, 1] == 0
    assert (np.diagonal(loadings) > 0).all()
    common = loadings @ loadings.T
    np.testing.assert_allclose(first.correlation_, common + np.diag(1 - np.diag(common)))


def test_of_two_clusters_one_factor_takes_the_likelier_unless_the_start_says_otherwise():
    """The larger cluster has the first principal axis, and the tighter one the higher maximum."""
    X, latent = draw(block_diag(np.full((8, 1), 0.6), np.full((3, 1), 0.95)), 400)
    names = [f"loading.{name}.1" for name in latent]
    starts = (dict(zip(names, [a] * 8 + [b] * 3, strict=True)) for a, b in ((0.6, 0), (0.01, 0.9)))
    larger, tighter = (probits(start=start).fit(X, latent > 0) for start in starts)
    assert tighter.log_likelihood_ > larger.log_likelihood_ + 10
    model = probits().fit(X, latent > 0)
    np.testing.assert_allclose(model.correlation_, tighter.correlation_, atol=1e-3)


def test_a_unique_variance_of_zero_is_a_boundary():
    X, latent = draw(ONE, 200)
    with pytest.warns(BoundaryWarning, match="unique variance of 'a', 'twin' is at its boundary"):
        model = probits().fit(X, latent.assign(twin=latent.a) > 0)
    assert model.converged_
    assert model.bse_.index[model.bse_.isna()].tolist() == ["loading.a.1", "loading.twin.1"]


def test_constrained_loadings_keep_their_signs():
    X, latent = draw(ONE, 300)
    constraints = ["loading.a.1 = -0.7", "loading.c.1 = loading.e.1"]
    loadings = probits(constraints=constraints).fit(X, latent > 0).params_.filter(like="loading")
    np.testing.assert_allclose(loadings, -ONE[:, 0], atol=0.2)


def test_what_follows_the_fit():
    X, latent = draw(ONE, 1100)
    model, y = probits().fit(X, latent > 0), latent > 0
    with parallel_config(backend="threading"):
        assert probits(n_jobs=2).fit(X, y).params_.equals(model.params_)
    indices = model.params_[["a.x", "b.x"]] * X.x[0]
    expected = stats.multivariate_normal(cov=model.correlation_[:2, :2]).cdf(indices)
    both = model.predict_event_proba(X[:1], {"a": True, "b": True})
    assert both[0] == pytest.approx(expected, abs=1e-4)
    np.testing.assert_allclose(model.gradients(X, y).sum(), 0, atol=1e-2)


def test_gradients_are_integrated_as_the_fit_was():
    X, latent = draw(ONE, 100)
    model = probits(integration="ghk", n_draws=8).fit(X, latent > 0)
    np.testing.assert_allclose(model.gradients(X, latent > 0).sum(), 0, atol=1e-3)


@pytest.fixture(scope="module")
def fit_linear():
    X, y = draw(TWO, 200)
    return lambda **options: GeneralCMP(**{"covariance": "factor"} | options).fit(X, y)


@pytest.mark.parametrize(
    ("n_factors", "restriction", "fewer"),
    [
        (2, {}, 1),
        (2, {"n_factors": 2, "constraints": [f"loading.{name}.2 = 0" for name in "bcdef"]}, 1),
        (2, {"covariance": "exchangeable"}, 1),
        (1, {"covariance": "independent"}, 0),
    ],
)
def test_a_likelihood_ratio_cannot_remove_a_factor(fit_linear, n_factors, restriction, fewer):
    with pytest.raises(ValueError, match=f"numbers of factors .{n_factors} against {fewer}"):
        fit_linear(n_factors=n_factors).lr_test(fit_linear(**restriction))


def test_a_likelihood_ratio_can_test_a_loading_or_the_factors_fit(fit_linear):
    two = fit_linear(n_factors=2)
    assert two.lr_test(fit_linear(n_factors=2, constraints=["loading.e.1 = 0"])).df == 1
    assert fit_linear(covariance="unstructured").lr_test(two).df == 15 - 11
    assert fit_linear().lr_test(fit_linear(covariance="exchangeable")).df == 12 - 2


def test_a_search_over_the_number_of_factors_finds_it():
    X, latent = draw(TWO, 1000)
    search = GridSearchCV(GeneralCMP(covariance="factor"), {"n_factors": [1, 2]}, cv=2, refit=False)
    assert search.fit(X, latent).best_params_ == {"n_factors": 2}


def linear(*more, size=4, **options):
    equations = [Linear(f"y{j} ~ 1") for j in range(size)]
    return GeneralCMP([*equations, *more], **{"covariance": "factor"} | options)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (linear(n_factors=2), "n_factors=2 is too many for 4 equations.*n_factors=1"),
        (linear(size=2), "too many for 2 equations"),
        (linear(n_factors=0), "n_factors must be an integer"),
        (linear(n_factors=2, covariance="unstructured"), "n_factors does not apply"),
        (linear(method="pairwise"), "not built for covariance='factor'"),
        (linear(Linear("y9 ~ 1", random={"group": "1"})), "random effects of 'group'"),
        (linear(Latent("f ~ 0"), Linear("y9 ~ latent(f)")), "Latent equations, as of 'f'"),
        (linear(FractionalProbit("share ~ 1"), size=100), "not built for a fractional outcome"),
        (linear(Probit("group ~ 1"), size=300), "limit is 300 equations"),
    ],
)
def test_refusals(model, message):
    data = pd.DataFrame(np.random.default_rng(0).random((30, 300))).add_prefix("y")
    with pytest.raises(ValueError, match=message):
        model.fit(data.assign(group=np.arange(30) % 2, share=data.y299))


def test_other_estimators_refuse_it():
    with pytest.raises(ValueError, match="not built for HeckmanSelection"):
        HeckmanSelection(covariance="factor").fit(*draw(ONE, 10))
