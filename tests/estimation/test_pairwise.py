"""method="pairwise", against a composite likelihood written by hand."""

import itertools

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from scipy import sparse
from sklearn.model_selection import GridSearchCV

from skcmp import GeneralCMP, HeckmanSelection, MultivariateProbit
from skcmp._optimise.arrow import Arrow
from skcmp._optimise.quadratic import Quadratic
from skcmp.datasets import make_multivariate_probit
from skcmp.equations import Linear, MultinomialProbit, OrderedProbit, Probit, Tobit
from skcmp.exceptions import BoundaryWarning
from support.assertions import assert_recovers, fit_recording
from support.derivatives import hessian, jacobian

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def data():
    generator = np.random.default_rng(0)
    x = generator.standard_normal(600)
    y = 0.5 * x[:, None] + generator.multivariate_normal(np.zeros(4), 0.4 + 0.6 * np.eye(4), 600)
    y[generator.random(y.shape) < 0.15] = np.nan
    weight, cluster = generator.uniform(0.5, 2, 600), np.arange(600) // 5
    return pd.DataFrame(y, columns=list("abcd")).assign(x=x, w=weight, g=cluster)


def by_row(values, data):
    """Each row's sum over pairs, for three linear equations without intercepts."""
    slopes, sd, rho = values[:3], values[3:6], values[6:]
    residuals = (data[list("abc")].to_numpy() - np.outer(data.x, slopes)) / sd
    alone = np.nan_to_num(-0.5 * residuals**2 - np.log(sd * np.sqrt(2 * np.pi)))
    total = 2 * alone.sum(axis=1)
    for (i, j), r in zip(itertools.combinations(range(3), 2), rho, strict=True):
        u, v = residuals[:, i], residuals[:, j]
        joint = -(r**2 * (u**2 + v**2) - 2 * r * u * v) / (2 * (1 - r**2)) - np.log(1 - r**2) / 2
        total += np.nan_to_num(joint)
    return total


def test_the_maximum_and_the_sandwich_with_missing_outcomes_weights_and_clusters(data):
    equations = [Linear(f"{name} ~ 0 + x") for name in "abc"]
    model = GeneralCMP(equations, method="pairwise", weight_type="probability")
    values = model.fit(data, None, data.w, data.g).params_.to_numpy()
    assert model.log_likelihood_ == pytest.approx(data.w @ by_row(values, data))
    scores = data.w.to_numpy()[:, None] * jacobian(lambda near: by_row(near, data), values)
    np.testing.assert_allclose(scores.sum(axis=0), 0, atol=1e-3)
    totals = pd.DataFrame(scores).groupby(data.g).sum().to_numpy()
    bread = np.linalg.inv(hessian(lambda near: data.w @ by_row(near, data), values))
    expected = bread @ totals.T @ totals @ bread * 120 / 119
    np.testing.assert_allclose(model.cov_params_, expected, rtol=1e-3, atol=1e-7)


def test_two_equations_are_one_pair(data):
    data = data.assign(a=np.sign(data.a), b=data.b.clip(0))
    equations = [Probit("a ~ x", scale="w"), Tobit("b ~ x", left=0)]
    options = {"constraints": "a.x = b.x", "alpha": 2.0}
    pairwise = GeneralCMP(equations, method="pairwise", **options).fit(data)
    joint = GeneralCMP(equations, cov_type="robust", **options).fit(data)
    np.testing.assert_allclose(pairwise.params_, joint.params_, atol=1e-5)
    np.testing.assert_allclose(pairwise.bse_, joint.bse_, rtol=1e-3)


def test_mixed_outcomes_and_what_follows_the_fit(data):
    data = data.assign(a=np.sign(data.a), b=data.b.clip(-1, 1).round(), c=data.c.clip(0))
    equations = [Probit("a ~ x"), OrderedProbit("b ~ x"), Tobit("c ~ x", left=0), Linear("d ~ x")]
    model = GeneralCMP(equations, method="pairwise").fit(data)
    assert_recovers(model, {"rho.a.b": 0.4, "rho.b.c": 0.4, "rho.a.d": 0.4, "b.x": 0.5})
    same = GeneralCMP(equations, start=model.params_, max_iter=0).fit(data)
    assert model.score(data) == pytest.approx(same.score(data))
    effects = [fit.margins(data[["x"]], equation="a", given={"b": 1}) for fit in (model, same)]
    np.testing.assert_allclose(effects[0].estimate, effects[1].estimate)
    np.testing.assert_allclose(effects[0].std_err, effects[1].std_err, rtol=0.2)
    assert "Pairwise log likelihood" in str(model.summary())
    with parallel_config("threading", n_jobs=2):
        threaded = GeneralCMP(equations, method="pairwise").fit(data)
    pd.testing.assert_frame_equal(threaded.cov_params_, model.cov_params_, check_exact=True)


def test_the_jackknife_agrees_with_the_sandwich(data):
    equations = [Linear(f"{name} ~ x") for name in "abc"]
    fits = [
        GeneralCMP(equations, method="pairwise", cov_type=kind).fit(data, clusters=data.g % 30)
        for kind in ("jackknife", "auto")
    ]
    np.testing.assert_allclose(fits[0].bse_, fits[1].bse_, rtol=0.06)


def test_correlations_that_fit_in_no_matrix_predict_with_the_nearest():
    generator, columns = np.random.default_rng(0), np.full((900, 3), np.nan)
    for part, (pair, rho) in enumerate([([0, 1], 0.8), ([0, 2], 0.8), ([1, 2], -0.8)]):
        draws = generator.multivariate_normal([0, 0], [[1, rho], [rho, 1]], 300)
        columns[300 * part : 300 * (part + 1), pair] = draws > 0
    y = pd.DataFrame(columns, columns=list("abc"))
    y.loc[0] = 1.0
    X = pd.DataFrame({"x": generator.standard_normal(900)})
    model = MultivariateProbit(method="pairwise").fit(X, y)
    assert_recovers(model, {"rho.a.b": 0.8, "rho.b.c": -0.8})
    np.testing.assert_allclose(np.abs(model.correlation_), 0.495 + 0.505 * np.eye(3), atol=0.06)
    assert model.predict_pattern_proba(X[:3]).sum(axis=1).to_numpy() == pytest.approx(1)
    assert "nearest correlation matrix" in " ".join(str(model.summary()).split())


def test_empty_cells_draw_one_warning_and_leave_the_other_standard_errors():
    X, y, _ = make_multivariate_probit(400, n_outcomes=4, random_state=0)
    first, second, third, fourth = y.columns
    y[second], y[fourth] = y[second] * (1 - y[first]), y[third]
    model = MultivariateProbit(method="pairwise")
    (warning,) = fit_recording(model, X, y)
    assert warning.category is BoundaryWarning
    assert model.converged_
    lost = model.bse_.index[model.bse_.isna()]
    assert set(lost) == {f"rho.{first}.{second}", f"rho.{third}.{fourth}"}


def test_in_a_grid_search():
    X, y, _ = make_multivariate_probit(400, n_outcomes=3, rho=0.7, random_state=0)
    grid = {"covariance": ["independent", "unstructured", "exchangeable"]}
    search = GridSearchCV(MultivariateProbit(method="pairwise"), grid, cv=2, error_score="raise")
    assert search.fit(X, y).best_params_["covariance"] != "independent"


@pytest.mark.parametrize(
    ("second", "options", "named"),
    [
        (Linear("b ~ x"), {"cov_type": "oim"}, "oim"),
        (Linear("b ~ x"), {"cov_type": "opg"}, "opg"),
        (Linear("b ~ x"), {"correlation_alpha": 1}, "correlation_alpha"),
        (Linear("b ~ x", random={"g": "1"}), {}, "random effects"),
        (Linear("b ~ latent(a)"), {}, "latent"),
        (Linear("b ~ x", where="a > 0"), {}, "where"),
        (Linear("b ~ x", truncation=(-9, None)), {}, "truncation"),
        (MultinomialProbit("k ~ x", iia=True), {}, "choice"),
    ],
)
def test_what_is_not_built_is_refused_by_name(data, second, options, named):
    model = GeneralCMP([Linear("a ~ x"), second], method="pairwise", **options)
    with pytest.raises(ValueError, match=f"(?=.*pairwise).*{named}"):
        model.fit(data.assign(k=data.g % 3))


def test_it_is_no_likelihood(data):
    equations = [Linear("a ~ x"), Linear("b ~ x")]
    model = GeneralCMP(equations).fit(data).set_params(method="pairwise").fit(data)
    for name in ("aic_", "bic_"):
        with pytest.raises(AttributeError, match="pairwise"):
            getattr(model, name)
    with pytest.raises(ValueError, match="pairwise"):
        model.lr_test(GeneralCMP(equations, covariance="independent").fit(data))
    with pytest.raises(ValueError, match="'ml', 'twostep'"):
        HeckmanSelection(method="pairwise").fit(data[["x"]], data.a)


@pytest.mark.parametrize("radius", [0.05, 100])
def test_the_sparse_model_is_the_dense_one(radius):
    generator = np.random.default_rng(0)
    matrix = np.diag(generator.uniform(1, 2, 9))
    matrix[:3] += 0.1 * generator.standard_normal((3, 9))
    matrix, gradient = matrix + matrix.T, generator.standard_normal(9)
    arrow, dense = Arrow(sparse.csr_array(matrix)), Quadratic(matrix)
    np.testing.assert_allclose(
        arrow.inverse @ np.eye(len(matrix)), np.linalg.inv(matrix), atol=1e-12
    )
    np.testing.assert_allclose(arrow.step(gradient, radius)[0], dense.step(gradient, radius)[0])
