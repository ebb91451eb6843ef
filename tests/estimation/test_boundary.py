"""Maxima at a singular correlation matrix, the penalty against them, and the search's record."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize, minimize_scalar
from scipy.stats import multivariate_normal

from skcmp import GeneralCMP, HeckmanSelection, MultivariateProbit
from skcmp.datasets import make_multivariate_probit, make_selection
from skcmp.equations import Linear
from skcmp.exceptions import BoundaryWarning
from skcmp.normal import box_logprob
from support.assertions import fit_recording
from support.derivatives import hessian

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def three():
    """Three errors that sum to zero, so that not all three outcomes can be 1 at x = 0."""
    generator = np.random.default_rng(1)
    x, errors = generator.standard_normal(400), generator.standard_normal((400, 3))
    errors = np.sqrt(1.5) * (errors - errors.mean(axis=1, keepdims=True))
    y = pd.DataFrame(errors + np.outer(x, [0.5, 0.3, -0.8]) > 0, columns=list("abc"))
    return pd.DataFrame({"x": x}), y


@pytest.fixture(scope="module")
def singular(three):
    model = MultivariateProbit()
    return model, fit_recording(model, *three)


def test_one_warning_names_the_outcomes_and_the_remedy(singular):
    model, (warning,) = singular
    assert warning.category is BoundaryWarning
    assert all(text in str(warning.message) for text in ("'a', 'b', 'c'", "correlation_alpha=1"))
    assert model.converged_
    assert list(model.bse_.isna()) == [False] * 6 + [True] * 3


def test_it_is_the_maximum_on_the_boundary_with_that_surfaces_standard_errors(three, singular):
    """Matrices of rank two are written as angles, and their likelihood comes from box_logprob."""
    (X, y), model = three, singular[0]

    def log_likelihood(values):
        angles, index = np.append(0, values[6:]), values[:6:2] + X.to_numpy() * values[1:6:2]
        cov = (1 - 1e-4) * np.cos(angles - angles[:, None]) + 1e-4 * np.eye(3)
        lower, upper = np.where(y, -index, -np.inf), np.where(y, np.inf, -index)
        return box_logprob(lower, upper, cov).sum()

    start = np.append(model.params_[:6], np.arccos(model.params_[6:8]) * [1, -1])
    best = minimize(lambda values: -log_likelihood(values), start + 0.003, method="BFGS")
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=1e-5)
    std_err = np.sqrt(np.diag(np.linalg.inv(-hessian(log_likelihood, best.x))))
    np.testing.assert_allclose(model.bse_[:6], std_err[:6], rtol=5e-3)


def test_simulation_reaches_the_same_boundary(three, singular):
    model, exact = MultivariateProbit(integration="ghk"), singular[0]
    assert [warning.category for warning in fit_recording(model, *three)] == [BoundaryWarning]
    assert model.converged_
    np.testing.assert_allclose(model.params_, exact.params_, atol=0.01)
    np.testing.assert_allclose(model.bse_[:6], exact.bse_[:6], rtol=0.1)


def test_so_does_the_barrier_where_a_constraint_leaves_no_chart(three, singular):
    free = singular[0]
    model = MultivariateProbit(constraints=f"rho.a.b = {float(free.params_['rho.a.b'])}")
    assert [warning.category for warning in fit_recording(model, *three)] == [BoundaryWarning]
    assert model.converged_
    np.testing.assert_allclose(model.params_, free.params_, atol=1e-4)


def test_a_fit_on_the_boundary_is_restored(three, singular):
    model = singular[0]
    restored = MultivariateProbit(start=model.params_, max_iter=0).fit(*three)
    assert restored.converged_
    np.testing.assert_allclose(restored.bse_, model.bse_, rtol=1e-3)


def test_a_search_from_the_boundary_leaves_it(singular):
    X, y, _ = make_multivariate_probit(400, n_outcomes=3, n_features=1, random_state=0)
    plain = MultivariateProbit().fit(X, y)
    start = dict(zip(plain.params_.index[6:], singular[0].params_[6:], strict=True))
    again = MultivariateProbit(start=start).fit(X, y)
    assert again.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=1e-6)


def test_the_penalty_keeps_the_matrix_off_the_boundary(three):
    model = MultivariateProbit(correlation_alpha=1).fit(*three)
    assert np.linalg.eigvalsh(model.correlation_)[0] > 5e-3
    assert model.bse_.notna().all()


@pytest.mark.parametrize(("kind", "weight"), [("frequency", 1), ("probability", 3000)])
def test_the_penalty_is_the_log_determinant(kind, weight):
    errors = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 30)

    def log_likelihood(rho):
        return multivariate_normal(cov=[[1, rho], [rho, 1]]).logpdf(errors).sum()

    best = minimize_scalar(lambda r: -log_likelihood(r) - 4 * np.log(1 - r**2), bounds=(0, 0.99))
    options = {"constraints": "sigma.a = sigma.b = 1", "correlation_alpha": 4, "weight_type": kind}
    model = GeneralCMP([Linear("a ~ 0"), Linear("b ~ 0")], **options)
    model.fit(pd.DataFrame(errors, columns=["a", "b"]), sample_weight=np.full(30, weight))
    assert model.params_["rho.a.b"] == pytest.approx(best.x, abs=1e-4)
    assert model.log_likelihood_ == pytest.approx(weight * log_likelihood(best.x), rel=1e-5)


def test_the_penalty_is_refused_where_nothing_is_correlated(three):
    with pytest.raises(ValueError, match="correlation_alpha does not apply"):
        MultivariateProbit(correlation_alpha=1, covariance="independent").fit(*three)


def test_the_record_has_each_stage_and_why_the_search_stopped():
    X, y, _ = make_selection(300, random_state=0)
    record = HeckmanSelection(["x"]).fit(X, y).optimization_
    assert list(record.stages.stage) == ["separate fits", "approach", "scan profiles", "converge"]
    assert list(record.stages.kept) == [False, True, False, True]
    assert (record.stop, record.n_evaluations) == ("converged", record.stages.evaluations.sum())
    short = HeckmanSelection(["x"], max_iter=1)
    fit_recording(short, X, y)
    assert short.optimization_.stop == "reached max_iter"


def test_a_fit_that_would_take_hours_says_so_before_it_begins():
    X, y, _ = make_multivariate_probit(3000, n_outcomes=60, n_features=1, random_state=0)
    with pytest.raises(UserWarning, match=r"hours.*method='pairwise'"):
        MultivariateProbit().fit(X, y)
