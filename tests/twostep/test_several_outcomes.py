"""Tauchmann's estimators, and maximum likelihood, for several selected outcomes."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr, owens_t
from scipy.stats import norm

from skcmp import HeckmanSelection, MultivariateProbit
from skcmp.exceptions import IdentificationWarning
from support.assertions import assert_recovers, fit_recording, naming
from support.scripts import load_example
from support.selected_outcomes import selected_outcomes, true_model

X, Y, TRUTH = selected_outcomes(1500)


@cache
def fitted(**options):
    return true_model(Y, method="twostep", **options).fit(X, Y)


def bivariate_cdf(h, k, rho):
    root = np.sqrt(1 - rho**2)
    wedges = owens_t(h, (k - rho * h) / (h * root)) + owens_t(k, (h - rho * k) / (k * root))
    return (ndtr(h) + ndtr(k)) / 2 - wedges - 0.5 * (h * k < 0)


def indices(params):
    terms = {name: np.column_stack([np.ones(len(X)), X["x"], X[f"z{name}"]]) for name in Y}
    return np.array([terms[name] @ params.filter(regex=f"^selection_{name}") for name in Y])


def correction_terms(params):
    """Tauchmann's equation 12, and the Hessian of the log probability in closed form."""
    signs = 2.0 * Y.notna().to_numpy().T - 1
    index, rho = signs * indices(params), params["rho.selection_a.selection_b"] * signs.prod(axis=0)
    root, probability = np.sqrt(1 - rho**2), bivariate_cdf(*index, rho)
    partial = (index[::-1] - rho * index) / root
    terms = norm.pdf(index) * ndtr(partial) / probability
    density = norm.pdf(index[0]) * norm.pdf(partial[0]) / root / probability
    diagonal, mixed = -index * terms - rho * density - terms**2, density - terms.prod(axis=0)
    mixed *= signs.prod(axis=0)
    return (signs * terms).T, np.array([[diagonal[0], mixed], [mixed, diagonal[1]]]).T


def stacked_regression(terms, covariances):
    """Row-by-row generalised least squares: the coefficients (2, k), and the residuals."""
    seen, y = Y.notna().to_numpy(), Y.fillna(0).to_numpy()
    designs = [np.column_stack([np.ones(len(X)), X["x"], mills]) for mills in terms]
    matrix = vector = 0
    for t in np.flatnonzero(seen.any(axis=1)):
        rows = np.eye(2)[seen[t], :, None] * np.array([designs[0][t], designs[1][t]])
        rows = rows.reshape(seen[t].sum(), -1)
        weighted = np.linalg.solve(covariances[t][np.ix_(seen[t], seen[t])], rows).T
        matrix, vector = matrix + weighted @ rows, vector + weighted @ y[t, seen[t]]
    coefficients = np.linalg.solve(matrix, vector).reshape(2, -1)
    means = np.column_stack([design @ b for design, b in zip(designs, coefficients, strict=True)])
    return coefficients, (y - means) * seen


def second_step(params):
    return np.array([params.filter(regex=rf"^({name}|lambda\.{name})(\.|$)") for name in Y])


class TestAgainstThePaper:
    def test_the_first_step_is_the_multivariate_probit(self):
        features = {name: ["x", f"z{name}"] for name in Y}
        probit, model = MultivariateProbit(features).fit(X, Y.notna()), fitted()
        names = [*model.params_.index[:6], "rho.selection_a.selection_b"]
        np.testing.assert_allclose(model.params_[names], probit.params_, atol=1e-7)
        np.testing.assert_allclose(model.bse_[names], probit.bse_, rtol=1e-5)

    @pytest.mark.parametrize("weighting", ["ols", "sur", "gls"])
    def test_conditioning_on_the_pattern(self, weighting):
        params, seen = fitted(weighting=weighting).params_, Y.notna().to_numpy(dtype=float)
        terms, hessian = correction_terms(params)
        expected, residuals = stacked_regression([terms] * 2, [np.eye(2)] * len(X))
        narrowing = expected[:, 2:] @ hessian @ expected[:, 2:].T
        products = residuals.T @ residuals
        errors = (products - np.einsum("ti,tk,tik->ik", seen, seen, narrowing)) / (seen.T @ seen)
        if weighting == "ols":
            np.testing.assert_allclose(fitted(weighting="ols").covariance_[2:, 2:], errors, 1e-6)
        else:
            covariances = [products] * len(X) if weighting == "sur" else errors + narrowing
            expected, _ = stacked_regression([terms] * 2, covariances)
        np.testing.assert_allclose(second_step(params), expected, atol=1e-7)

    @pytest.mark.parametrize("weighting", ["ols", "sur"])
    @pytest.mark.filterwarnings("ignore:.*inconsistent")
    def test_conditioning_on_each_equation(self, weighting):
        params = fitted(correction="equation", weighting=weighting).params_
        mills = norm.pdf(indices(params)) / ndtr(indices(params))
        expected, residuals = stacked_regression(mills, [np.eye(2)] * len(X))
        if weighting == "sur":
            expected, _ = stacked_regression(mills, [residuals.T @ residuals] * len(X))
        np.testing.assert_allclose(second_step(params), expected, atol=1e-7)
        assert "rho.a.b" not in params

    @pytest.mark.parametrize("weighting", ["ols", "sur", "gls", "auto"])
    def test_the_inconsistent_estimators_warn(self, weighting):
        model = true_model(Y, method="twostep", correction="equation", weighting=weighting)
        messages = [str(warning.message) for warning in fit_recording(model, X, Y)]
        assert ["inconsistent" in text for text in messages] == [True] * (weighting != "ols")

    def test_a_small_run_of_his_monte_carlo_shows_the_bias(self):
        study = load_example("tauchmann")
        generator = np.random.default_rng(0)
        regressors = pd.DataFrame(generator.standard_normal((4000, 4)))
        regressors.columns = ["xa", "xb", "x", "z"]
        table = study["run_design"](regressors, ("dense", (0.25, 0.75)), 8, generator)
        assert (table.loc["gap in standard errors"].dropna().abs() < 3).all()
        shift = table.loc["bias of b.Intercept"] - table.loc["bias of b.Intercept", "pattern ols"]
        assert shift["equation gls"] < -0.06
        assert shift["equation sur"] < shift["equation ols"] - 0.015
        assert (shift[["equation ols", "pattern sur", "pattern gls"]].abs() < 0.04).all()


class TestRecovery:
    @pytest.mark.parametrize("method", ["ml", "twostep"])
    @pytest.mark.parametrize("n_outcomes", [2, 3])
    def test_with_zeros_for_the_unselected(self, method, n_outcomes):
        X, y, truth = selected_outcomes(1200, n_outcomes)
        model = true_model(y, method=method, unselected_value=0)
        assert fit_recording(model, X, y.fillna(0)) == []
        assert_recovers(model, truth, within=3.5)
        assert model.predict(X).shape == model.predict_proba(X).shape == y.shape

    def test_four_outcomes_are_simulated(self):
        X, y, truth = selected_outcomes(600, 4)
        model = true_model(y, method="twostep", n_draws=64).fit(X, y)
        assert_recovers(model, truth)
        assert model.n_draws_ == 64
        assert (model.simulation_se_ / model.bse_).between(1e-6, 0.2).all()

    @pytest.mark.parametrize("method", ["ml", "twostep"])
    def test_an_unknown_selection_is_integrated_out(self, method):
        y = Y.fillna(0).assign(a=lambda y: y["a"].mask(X.index % 3 == 0))
        assert_recovers(true_model(y, method=method, unselected_value=0).fit(X, y), TRUTH)

    def test_an_outcome_that_is_always_seen_is_corrected_for_the_others(self):
        y = Y.assign(b=X["x"] + np.random.RandomState(1).standard_normal(len(X)))
        with pytest.warns(IdentificationWarning, match="Every row of 'b'"):
            model = true_model(y, method="twostep").fit(X, y)
        assert_recovers(model, {"b.x": 1, "lambda.b.selection_a": 0, "lambda.a.selection_a": 0.6})
        assert (model.predict_proba(X)[:, 1] == 1).all()


def test_the_likelihood_of_two_outcomes_is_the_one_written_out():
    model, y = true_model(Y).fit(X, Y), Y.to_numpy()
    params, cov, total = model.params_, model.covariance_, 0.0
    means = np.column_stack([params[f"{n}.Intercept"] + params[f"{n}.x"] * X["x"] for n in Y])
    for pattern in np.array([[0, 0], [0, 1], [1, 0], [1, 1]], dtype=bool):
        rows, seen = (~np.isnan(y) == pattern).all(axis=1), 2 + np.flatnonzero(pattern)
        residuals, precision = (y - means)[rows][:, pattern], np.linalg.inv(cov[np.ix_(seen, seen)])
        rest = cov[:2, :2] - cov[:2, seen] @ precision @ cov[seen, :2]
        scale = (2 * pattern - 1) / np.sqrt(np.diag(rest))
        index = (indices(params).T[rows] + residuals @ precision @ cov[seen, :2]) * scale
        total += np.log(bivariate_cdf(*index.T, rest[0, 1] * scale.prod())).sum()
        total += 0.5 * rows.sum() * np.linalg.slogdet(precision / (2 * np.pi))[1]
        total -= 0.5 * ((residuals @ precision) * residuals).sum()
    assert model.log_likelihood_ == pytest.approx(total)


class TestCovariance:
    @pytest.mark.parametrize("options", [{}, {"correction": "equation", "weighting": "ols"}])
    def test_the_sandwich_is_that_of_refitting(self, options):
        """With two clusters, a standard error is the response to shifting weight between them."""
        X, y, _ = selected_outcomes(20_000)
        model = true_model(y, method="twostep", weight_type="probability", **options)
        half = X.index % 2
        model.fit(X, y, clusters=half)
        bse, params = model.bse_, model.params_
        moved = model.fit(X, y, sample_weight=1 + 1e-3 * (2 * half - 1)).params_
        response = (moved - params).abs() / 1e-3
        assert ((response - bse).abs() < 0.15 * model.bse_).all()

    def test_the_model_and_the_sandwich_agree_where_the_model_holds(self):
        X, y, _ = selected_outcomes(20_000)
        plain, robust = (
            true_model(y, method="twostep", cov_type=kind).fit(X, y) for kind in ("oim", "robust")
        )
        scale = np.outer(plain.bse_, plain.bse_)
        np.testing.assert_allclose(plain.cov_params_ / scale, robust.cov_params_ / scale, atol=0.08)

    def test_the_equation_correction_has_only_the_sandwich(self):
        with pytest.raises(ValueError, match=naming("cov_type", "robust")):
            fitted(correction="equation", weighting="ols", cov_type="oim")


class TestConstraints:
    def test_within_each_step(self):
        constraints = ["a.x = b.x", "selection_a.x = selection_b.x", "lambda.b.selection_a = 0.6"]
        model = true_model(Y, method="twostep", constraints=constraints).fit(X, Y)
        params = model.params_
        assert params["a.x"] == pytest.approx(params["b.x"])
        assert params["selection_a.x"] == pytest.approx(params["selection_b.x"])
        assert (params["lambda.b.selection_a"], model.bse_["lambda.b.selection_a"]) == (0.6, 0)
        assert model.bse_["b.x"] < 0.7 * fitted().bse_["b.x"]
        assert_recovers(model, TRUTH)

    @pytest.mark.parametrize("text", ["a.x = selection_a.x", "sigma.a = 1", "rho.a.b = 0"])
    def test_others_are_refused(self, text):
        with pytest.raises(ValueError, match=naming("constraints", text)):
            fitted(constraints=text)


def test_correlations_that_are_not_estimated_are_completed_by_conditional_independence():
    model = fitted(correction="equation", weighting="ols")
    p = model.params_
    cross = p["lambda.a"] * p["rho.selection_a.selection_b"]
    mills = norm.pdf(indices(p)[1]) / ndtr(indices(p)[1])
    given = model.predict(X, equation="a", given={"selection_b": 1})
    np.testing.assert_allclose(given - model.predict(X, equation="a"), cross * mills, atol=1e-6)
    assert np.isfinite(model.score(X, Y))
    assert np.isnan(model.correlation_[2, 3])


def test_an_outcome_among_the_features_is_refused():
    model = HeckmanSelection({"a": ["x"], "b": ["x", "a"]}, method="twostep", missing="drop")
    with pytest.raises(ValueError, match=naming("b", "exogenous")):
        model.fit(X, Y)
