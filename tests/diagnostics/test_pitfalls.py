"""Samples and models on which estimation programs have gone wrong without saying so."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning

from skcmp import GeneralCMP, HeckmanSelection, IVTobit, MultivariateProbit
from skcmp.datasets import load_mroz, make_cappellari_jenkins, make_multivariate_probit
from skcmp.equations import Linear, OrderedProbit, Probit
from skcmp.exceptions import (
    BoundaryWarning,
    CollinearityWarning,
    IdentificationWarning,
    SeparationWarning,
)
from support import settings
from support.assertions import (
    assert_recovers,
    assert_same_fit,
    fit_recording,
    naming,
    warns_naming,
)
from support.samples import endogenous_sample, regime_sample, selection_sample
from support.settings import BINARY, ESTIMATORS, NAMED, TWOSTEP, across, plain_fit
from support.textbook import heckman_log_likelihood, heckman_twostep


def heckman(**options):
    return HeckmanSelection(outcome_features=["x"], **options)


def heckman_as_equations():
    return GeneralCMP([Probit("selection ~ x + z"), Linear("y ~ x")])


def with_indicator(y):
    return pd.DataFrame({"selection": y.notna(), "y": y})


class TestUnits:
    @pytest.mark.parametrize("method", ["ml", "twostep"])
    def test_rescaled_selection_data_give_the_rescaled_fit(self, method):
        X, y = selection_sample()
        plain = heckman(method=method).fit(X, y)
        scaled = heckman(method=method).fit(X.assign(x=X["x"] * 1e6), y * 1e4)
        factors = pd.Series(
            {"selection.x": 1e-6, "y.x": 1e-2, "y.Intercept": 1e4, "sigma.y": 1e4, "lambda.y": 1e4}
        ).reindex(plain.params_.index, fill_value=1.0)
        np.testing.assert_allclose(scaled.params_, plain.params_ * factors, rtol=1e-5)
        np.testing.assert_allclose(scaled.bse_, plain.bse_ * factors, rtol=1e-4)

    @across(*ESTIMATORS, *TWOSTEP)
    def test_a_year_and_its_square_fit_as_they_do_when_centred(self, setting):
        X, y = setting.sample()
        elapsed = np.random.RandomState(1).randint(-5, 6, len(X))
        raw, centred = (
            setting.model(["x", "year", "square"]).fit(X.assign(year=year, square=year**2), y)
            for year in (elapsed + 2000, elapsed)
        )
        unchanged = ["y.x", "y.square"]
        np.testing.assert_allclose(raw.params_[unchanged], centred.params_[unchanged], atol=1e-5)
        np.testing.assert_allclose(raw.bse_[unchanged], centred.bse_[unchanged], rtol=1e-3)


class TestSeveralMaxima:
    """The values on Mroz's data are from R's sampleSelection 1.2-12, at several starts."""

    @pytest.fixture
    def wage_model(self):
        data = load_mroz().eval("agesq = age**2").eval("kids = kidslt6 + kidsge6 > 0")
        outcome = ["exper", "expersq", "educ", "city"]
        selection = ["age", "agesq", "faminc", "kids", "educ"]
        X = data[sorted({*outcome, *selection})]
        return HeckmanSelection(outcome, selection), X, data["wage"]

    def test_the_higher_is_found_and_the_warning_says_how_to_get_the_other(self, wage_model):
        model, X, y = wage_model
        with warns_naming(Warning, "start"):
            model.fit(X, y)
        assert model.log_likelihood_ == pytest.approx(-1479.653923, abs=1e-3)

    def test_a_start_that_sets_rho_searches_only_from_there(self, wage_model):
        model, X, y = wage_model
        fit_recording(model.set_params(start={"rho.selection.wage": -0.1}), X, y)
        assert model.log_likelihood_ == pytest.approx(-1581.2577, abs=1e-3)
        assert model.params_["rho.selection.wage"] == pytest.approx(-0.1320, abs=1e-3)

    def test_an_interior_maximum_is_preferred_to_a_supremum_at_the_boundary(self):
        """Both points come from profiling Heckman's likelihood over rho with SciPy's BFGS."""
        X, y = selection_sample(100, rho=0.8, seed=4)
        near_boundary = {
            "selection.Intercept": 0.42924,
            "selection.x": 0.58844,
            "selection.z": 0.72435,
            "y.Intercept": 0.82989,
            "y.x": 2.24556,
            "sigma.y": 1.29348,
            "rho.selection.y": 0.999988,
        }
        model = heckman()
        fit_recording(model, X, y)
        assert model.params_["rho.selection.y"] == pytest.approx(0.90198, abs=1e-3)
        assert model.log_likelihood_ == pytest.approx(-128.89378, abs=1e-3)
        assert heckman_log_likelihood(near_boundary, X, y) > model.log_likelihood_ + 1


def test_four_probits_with_uncentred_regressors_reach_the_maximum():
    X, y, truth = make_cappellari_jenkins(random_state=0)
    features = {name: list(X.columns[: position + 1]) for position, name in enumerate(y)}
    model = MultivariateProbit(features).fit(X, y)
    at_truth = MultivariateProbit(features, start=dict(truth), max_iter=0, cov_type=None).fit(X, y)
    assert model.converged_
    assert model.log_likelihood_ > at_truth.log_likelihood_
    assert_recovers(model, truth)


class TestBoundary:
    @pytest.mark.parametrize(
        ("model", "shape"),
        [(heckman(), lambda y: y), (heckman_as_equations(), with_indicator)],
        ids=["named", "general"],
    )
    def test_equal_errors_in_selection_and_outcome(self, model, shape):
        X, y = selection_sample(rho=1.0)
        with warns_naming(BoundaryWarning, "selection", "y"):
            model.fit(X, shape(y))
        assert np.isfinite(model.params_).all()
        assert 0.99 < model.params_["rho.selection.y"] <= 1
        assert model.params_["y.x"] == pytest.approx(2, abs=0.1)

    @pytest.mark.parametrize("threshold", [0.0, 0.7], ids=["identical", "empty_cell"])
    @pytest.mark.parametrize(
        "model",
        [MultivariateProbit(), GeneralCMP([Probit("owns ~ x"), Probit("drives ~ x")])],
        ids=["named", "general"],
    )
    def test_one_binary_outcome_implies_the_other(self, model, threshold):
        x, error = np.random.RandomState(0).standard_normal((2, 500))
        y = pd.DataFrame({"owns": x + error > 0, "drives": x + error > threshold})
        with warns_naming(BoundaryWarning, "owns", "drives"):
            model.fit(pd.DataFrame({"x": x}), y)
        assert np.isfinite(model.params_).all()
        assert 0.95 < model.params_["rho.owns.drives"] <= 1


class TestSeparation:
    def test_a_dummy_that_implies_selection_is_named_and_its_rows_are_kept(self):
        X, y = selection_sample()
        X["veteran"] = X.index.isin(y.dropna().index[:20])
        with warns_naming(SeparationWarning, "selection", "veteran"):
            model = heckman().fit(X, y)
        assert model.log_likelihood_ == pytest.approx(heckman_log_likelihood(model.params_, X, y))
        assert_recovers(model, {"y.x": 2, "rho.selection.y": 0.5})

    @across(*BINARY, settings.IV_TOBIT, settings.GENERAL_ORDERED)
    def test_a_dummy_that_implies_the_lowest_outcome_is_named(self, setting):
        X, y = setting.sample()
        X["veteran"] = X.index.isin(X.index[settings.outcome_of(y) == 0][:20])
        with warns_naming(SeparationWarning, "y", "veteran"):
            setting.model(["x", "veteran"]).fit(X, y)


class TestCollinearity:
    @across(*ESTIMATORS, *TWOSTEP)
    @pytest.mark.parametrize("extra", [lambda X: X["x"], 3.0], ids=["repeated", "constant"])
    def test_the_later_column_is_dropped_and_the_rest_are_unchanged(self, setting, extra):
        X, y = setting.sample()
        with warns_naming(CollinearityWarning, "extra"):
            model = setting.model(["x", "extra"]).fit(X.assign(extra=extra), y)
        expected = plain_fit(setting)
        kept = expected.params_.index
        assert model.params_["y.extra"] == 0
        assert np.isnan(model.bse_["y.extra"])
        np.testing.assert_allclose(model.params_[kept], expected.params_, atol=1e-5)
        np.testing.assert_allclose(model.bse_[kept], expected.bse_, rtol=1e-4)

    @pytest.mark.parametrize(
        "model", [MultivariateProbit(), IVTobit(), GeneralCMP()], ids=["probit", "tobit", "linear"]
    )
    def test_more_columns_than_rows(self, model):
        X = np.random.RandomState(0).standard_normal((10, 11))
        with warns_naming(CollinearityWarning, "x10"):
            model.fit(X, np.arange(10.0) % 2)
        assert model.params_["y.x10"] == 0
        assert np.isnan(model.bse_["y.x10"])


class TestIdentification:
    @pytest.mark.parametrize("method", ["ml", "twostep"])
    def test_selection_without_an_exclusion_fits_and_warns(self, method):
        X, y = selection_sample()
        with pytest.warns(IdentificationWarning):
            model = HeckmanSelection(method=method).fit(X[["x"]], y)
        assert_recovers(model, {"y.x": 2})

    @pytest.mark.parametrize(
        "model",
        [
            IVTobit(endogenous=["w"]),
            IVTobit(endogenous=["w"], method="twostep"),
            GeneralCMP([Linear("w ~ z"), Linear("y ~ w + z")]),
            GeneralCMP([Linear("w ~ z"), Linear("y ~ latent(w) + z")]),
        ],
        ids=["iv_tobit", "iv_tobit_twostep", "linear", "latent"],
    )
    def test_a_continuous_regressor_without_an_instrument_is_refused(self, model):
        X, error = endogenous_sample(400, rho=0.5)
        with pytest.raises(ValueError, match=naming("w")):
            model.fit(X, error.clip(lower=0))

    def test_no_instrument_is_needed_when_the_correlation_is_fixed(self):
        X, error = endogenous_sample(400, rho=0.0)
        model = GeneralCMP([Linear("w ~ z"), Linear("y ~ w + z")], covariance="independent")
        assert fit_recording(model, X, error) == []
        least_squares = np.linalg.lstsq(X.assign(one=1.0), error, rcond=None)[0]
        np.testing.assert_allclose(
            model.params_[["y.z", "y.w", "y.Intercept"]], least_squares, atol=1e-6
        )

    def test_a_binary_regressor_without_an_instrument_warns(self):
        X, error = endogenous_sample(400, rho=0.5)
        model = GeneralCMP([Probit("w ~ z"), Linear("y ~ w + z")])
        with pytest.warns(IdentificationWarning):
            model.fit(X.assign(w=(X["w"] > 0).astype(int)), error)

    @across(
        settings.IV_TOBIT,
        settings.IV_TOBIT_TWOSTEP,
        settings.EXTENDED_PROBIT,
        settings.GENERAL_ORDERED,
    )
    def test_a_weak_instrument_warns(self, setting):
        X, y = setting.sample()
        noise = np.random.RandomState(1).standard_normal(len(X))
        noise -= np.polyval(np.polyfit(X["w"], noise, 1), X["w"])
        X["z"] = noise + 0.07 * X["w"]
        squared_correlation = X["z"].corr(X["w"]) ** 2
        assert 2 < (len(X) - 2) * squared_correlation / (1 - squared_correlation) < 6
        with warns_naming(IdentificationWarning, "w"):
            setting.model().fit(X, y)


def test_two_regimes_each_keep_their_correlation_with_the_switch():
    X, y = regime_sample(8000)
    regimes = [
        Linear("y ~ a", name="untreated", where="t == 0"),
        Linear("y ~ b", name="treated", where="t == 1"),
    ]
    model = GeneralCMP([Probit("t ~ z"), *regimes]).fit(X, y)
    correlations = model.params_[["rho.t.untreated", "rho.t.treated"]]
    np.testing.assert_allclose(correlations, 0.8, atol=0.04)
    assert "rho.untreated.treated" not in model.params_
    assert np.isnan(model.correlation_[1, 2])
    effects = model.treatment_effects(X, "t", equation="y")
    assert effects.loc["ATE[1]", "estimate"] == pytest.approx((1 + X.b - X.a).mean(), abs=0.08)


def test_truncation_integrates_an_endogenous_regressor_out():
    X, error = endogenous_sample(8000, rho=0.5)
    y = (1 + 0.3 * X["w"] + error).rename("y")
    model = GeneralCMP([Linear("w ~ z"), Linear("y ~ w", truncation=(0, None))])
    model.fit(X[y > 0], y[y > 0])
    assert model.params_["y.w"] == pytest.approx(0.3, abs=0.06)
    assert_recovers(model, {"y.w": 0.3, "y.Intercept": 1, "w.z": 1, "rho.w.y": 0.5})


@across(*ESTIMATORS)
def test_one_iteration_is_reported_as_not_converged(setting):
    with pytest.warns(ConvergenceWarning):
        model = setting.model(max_iter=1).fit(*setting.sample())
    assert not model.converged_


class TestRowsOutsideAnEquation:
    @pytest.mark.parametrize("method", ["ml", "twostep"])
    def test_a_regressor_may_be_missing_on_unselected_rows(self, method):
        X, y = selection_sample()
        X["tenure"] = np.random.RandomState(1).standard_normal(len(X))
        complete, gapped = (
            HeckmanSelection(["x", "tenure"], ["x", "z"], method=method).fit(frame, y)
            for frame in (X, X.assign(tenure=X["tenure"].where(y.notna())))
        )
        np.testing.assert_allclose(gapped.params_, complete.params_, atol=1e-6)
        np.testing.assert_allclose(gapped.bse_, complete.bse_, rtol=1e-5)

    def test_all_rows_count_in_the_likelihood(self):
        X, y = selection_sample()
        X["tenure"] = np.where(y.notna(), np.random.RandomState(1).standard_normal(len(X)), np.nan)
        model = HeckmanSelection(["x", "tenure"], ["x", "z"]).fit(X, y)
        assert model.log_likelihood_ == pytest.approx(heckman_log_likelihood(model.params_, X, y))

    @pytest.mark.parametrize("categorical", [False, True], ids=["numbers", "categorical"])
    def test_an_ordered_level_seen_only_there_gets_no_cut(self, categorical):
        X, y = settings.GENERAL_ORDERED.sample()
        inside = X["z"] < 1
        levels = y.where(inside, 0.5)
        levels = levels.astype(pd.CategoricalDtype(ordered=True)) if categorical else levels
        model = GeneralCMP([OrderedProbit("y ~ x", where="z < 1")]).fit(X, levels)
        assert set(model.params_.index) == {"y.x", "cut.y.1", "cut.y.2"}
        assert_same_fit(model, GeneralCMP([OrderedProbit("y ~ x")]).fit(X[inside], y[inside]))

    @pytest.mark.parametrize("unused", ["abroad", "west"], ids=["first", "last"])
    def test_a_category_seen_only_there_gets_no_coefficient(self, unused):
        X, y = selection_sample(500)
        region = pd.Series(np.random.RandomState(1).choice(["north", "south"], len(X)))
        X["region"] = region.where(y.notna(), unused).astype("category")
        model = HeckmanSelection(["x", "region"], ["x", "z"])
        assert fit_recording(model, X, y) == []
        (name,) = model.params_.filter(like="region").index
        assert "south" in name


class TestOutcomeThatIsNotBinary:
    @across(*BINARY)
    def test_a_constant_is_named_with_its_value(self, setting):
        X, y = setting.sample()
        constant = settings.outcome_of(y) * 0 + 7
        with pytest.raises(ValueError, match=naming("y", 7)):
            setting.model().fit(X, constant if y.ndim == 1 else y.assign(y=constant))

    @across(*BINARY)
    def test_three_values_are_listed(self, setting):
        X, y = setting.sample()
        three = settings.outcome_of(y) * 0 + np.resize([5, 7, 9], len(X))
        with pytest.raises(ValueError, match=naming("y", 5, 7, 9)):
            setting.model().fit(X, three if y.ndim == 1 else y.assign(y=three))


class TestTwoStep:
    @pytest.mark.parametrize("seed", [1, 8])
    def test_a_rho_past_one_is_truncated_as_in_stata(self, seed):
        """Stata's default rule, `rhosigma`, sets rho to 1 and sigma to lambda."""
        X, y = selection_sample(60, rho=0.95, seed=seed)
        mills_coefficient, raw_rho = heckman_twostep(X[["x"]], X, y)
        assert raw_rho > 1
        with warns_naming(Warning, "rho"):
            model = heckman(method="twostep").fit(X, y)
        assert model.params_["rho.selection.y"] == pytest.approx(1)
        np.testing.assert_allclose(
            model.params_[["lambda.y", "sigma.y"]], mills_coefficient, rtol=1e-5
        )
        coefficients = model.params_.index.drop(["sigma.y", "rho.selection.y"])
        assert np.linalg.eigvalsh(model.cov_params_.loc[coefficients, coefficients]).min() > -1e-12

    def test_many_rows_take_linear_memory_and_give_a_covariance_across_the_stages(self):
        X, y = selection_sample(200_000)
        tracemalloc.start()
        try:
            model = heckman(method="twostep").fit(X, y)
            _, peak_bytes = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
        assert peak_bytes < 2500 * len(X)
        assert np.isfinite(model.cov_params_).all(axis=None)

        pair, contrast = ["y.Intercept", "selection.z"], np.array([1, -1])
        covariance = model.cov_params_.loc[pair, pair].to_numpy()
        statistic = (contrast @ model.params_[pair]) ** 2 / (contrast @ covariance @ contrast)
        assert covariance[0, 1] != 0
        assert model.wald_test(["y.Intercept = selection.z"]).statistic == pytest.approx(statistic)


def results_differ(first, second):
    if not first.params_.index.equals(second.params_.index):
        return True
    return not all(
        np.allclose(getattr(first, name), getattr(second, name), rtol=1e-6, equal_nan=True)
        for name in ("params_", "bse_")
    )


def assert_changes_or_explains(option, fit, baseline):
    """Require `fit()` to differ from the baseline, or to raise an error that names the option."""
    try:
        model = fit()
    except ValueError as error:
        message = str(error)
    else:
        assert results_differ(model, baseline), f"{option} was ignored"
        return
    assert option in message


SHARED_OPTIONS = [
    ("cov_type", "opg"),
    ("cov_type", "robust"),
    ("cov_type", "cluster"),
    ("constraints", ["y.x = 0.5"]),
    ("covariance", "independent"),
    ("alpha", 20.0),
]
OWN_OPTIONS = [
    *[(setting, "fit_intercept", False) for setting in (*NAMED, *TWOSTEP)],
    (settings.HECKMAN, "method", "twostep"),
    (settings.HECKMAN, "correction", "equation"),
    (settings.HECKMAN, "weighting", "gls"),
    (settings.HECKMAN_TWOSTEP, "weighting", "gls"),
    (settings.HECKMAN_PROBIT, "outcome", "linear"),
    (settings.HECKMAN_PROBIT, "method", "twostep"),
    (settings.IV_TOBIT, "left", 0.5),
    (settings.IV_TOBIT, "right", 2.0),
    (settings.IV_TOBIT_TWOSTEP, "left", 0.5),
    (settings.IV_TOBIT_TWOSTEP, "right", 2.0),
    (settings.EXTENDED_PROBIT, "interact", False),
    (settings.EXTENDED_PROBIT, "pocorrelation", True),
]
WORDS = {
    "cov_type": ["oim", "opg", "robust", "cluster", "bootstrap", "jackknife"],
    "weight_type": ["frequency", "probability", "analytic", "importance"],
    "covariance": ["unstructured", "exchangeable", "independent"],
    "integration": ["auto", "ghk"],
    "sequence": ["sobol", "halton", "hammersley", "random"],
    "missing": ["raise", "drop"],
    "engine": ["numba", "numpy"],
}
OWN_WORDS = [
    (settings.HECKMAN, "outcome", ["linear", "probit", "ordered"]),
    (settings.HECKMAN, "method", ["ml", "twostep"]),
    (settings.HECKMAN_TWOSTEP, "correction", ["pattern", "equation"]),
    (settings.HECKMAN_TWOSTEP, "weighting", ["ols", "sur", "gls"]),
    (settings.IV_TOBIT, "method", ["ml", "twostep"]),
]


def short_id(value):
    return value.name if isinstance(value, settings.Setting) else None


class TestNoOptionIsIgnored:
    @across(*ESTIMATORS, *TWOSTEP)
    @pytest.mark.parametrize(("option", "value"), SHARED_OPTIONS)
    def test_shared_option(self, setting, option, value):
        model = setting.model(**{option: value})
        assert_changes_or_explains(option, lambda: model.fit(*setting.sample()), plain_fit(setting))

    @pytest.mark.parametrize(("setting", "option", "value"), OWN_OPTIONS, ids=short_id)
    def test_own_option(self, setting, option, value):
        model = setting.model(**{option: value})
        assert_changes_or_explains(option, lambda: model.fit(*setting.sample()), plain_fit(setting))

    @across(*ESTIMATORS, *TWOSTEP)
    def test_weights_and_their_type(self, setting):
        X, y = setting.sample()
        weights = np.resize([1, 2, 4], len(X))
        counted = setting.model().fit(X, y, sample_weight=weights)
        assert results_differ(counted, plain_fit(setting))
        model = setting.model(weight_type="probability")
        assert_changes_or_explains(
            "weight_type", lambda: model.fit(X, y, sample_weight=weights), counted
        )

    @across(*ESTIMATORS, *TWOSTEP)
    def test_clusters_strata_and_the_jackknife(self, setting):
        X, y = setting.sample()
        clusters = np.arange(len(X)) % 6
        clustered = setting.model().fit(X, y, clusters=clusters)
        stratified = setting.model().fit(X, y, clusters=clusters, strata=clusters % 2)
        assert results_differ(clustered, plain_fit(setting))
        assert results_differ(stratified, clustered)
        model = setting.model(cov_type="jackknife")
        assert_changes_or_explains(
            "cov_type", lambda: model.fit(X, y, clusters=clusters), clustered
        )

    @across(*ESTIMATORS, *TWOSTEP)
    def test_start(self, setting):
        model = setting.model(start={"y.x": 0.25}, max_iter=0)
        assert_changes_or_explains(
            "start", lambda: model.fit(*setting.sample()), plain_fit(setting)
        )

    @pytest.mark.parametrize(
        "change",
        [{"n_draws": 32}, {"sequence": "halton"}, {"antithetic": True}, {"random_state": 1}],
    )
    def test_draw_settings_where_something_is_simulated(self, change):
        X, y = settings.MULTIVARIATE_PROBIT.sample()
        options = {"integration": "ghk", "n_draws": 16}
        first, second = (
            MultivariateProbit(["x"], **keywords).fit(X, y)
            for keywords in (options, options | change)
        )
        assert results_differ(first, second)

    @across(*ESTIMATORS)
    @pytest.mark.parametrize("option", WORDS)
    def test_a_misspelt_shared_value_lists_the_valid_ones(self, setting, option):
        with pytest.raises(ValueError, match=naming(option, *WORDS[option])):
            setting.model(**{option: "misspelt"}).fit(*setting.sample())

    @pytest.mark.parametrize(("setting", "option", "valid"), OWN_WORDS, ids=short_id)
    def test_a_misspelt_own_value_lists_the_valid_ones(self, setting, option, valid):
        with pytest.raises(ValueError, match=naming(option, *valid)):
            setting.model(**{option: "misspelt"}).fit(*setting.sample())


@pytest.fixture(scope="module")
def simulated_fit():
    X, y, _ = make_multivariate_probit(600, n_outcomes=4, n_features=1, random_state=0)
    return MultivariateProbit(n_draws=64).fit(X, y), X, y


class TestReproducibility:
    @across(*ESTIMATORS, *TWOSTEP)
    def test_the_same_call_gives_the_same_bits(self, setting):
        again = setting.model().fit(*setting.sample())
        assert again.params_.equals(plain_fit(setting).params_)
        assert again.cov_params_.equals(plain_fit(setting).cov_params_)

    @pytest.mark.parametrize("n_jobs", [1, 2])
    def test_a_simulated_fit_has_the_same_bits_for_any_number_of_jobs(self, simulated_fit, n_jobs):
        model, X, y = simulated_fit
        again = MultivariateProbit(n_draws=64, n_jobs=n_jobs).fit(X, y)
        assert again.params_.equals(model.params_)
        assert again.cov_params_.equals(model.cov_params_)
        assert again.log_likelihood_ == model.log_likelihood_

    def test_shuffled_rows_move_a_simulated_fit_by_simulation_error_only(self, simulated_fit):
        model, X, y = simulated_fit
        order = np.random.RandomState(1).permutation(len(X))
        shuffled = MultivariateProbit(n_draws=64).fit(X.iloc[order], y.iloc[order])
        assert ((shuffled.params_ - model.params_).abs() <= 5 * model.simulation_se_).all()

    @across(*ESTIMATORS)
    def test_shuffled_rows_leave_an_exact_fit_where_it_was(self, setting):
        X, y = setting.sample()
        order = np.random.RandomState(1).permutation(len(X))
        assert_same_fit(setting.model().fit(X.iloc[order], y.iloc[order]), plain_fit(setting))
