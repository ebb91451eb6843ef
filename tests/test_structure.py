"""The public names are a fixed list, and imports flow one way through the layers."""

import ast
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest
from sklearn.base import BaseEstimator

import skcmp
from skcmp.datasets import make_selection

PACKAGE = Path(skcmp.__file__).parent

#: Each may import only from those after it.
LAYERS = [
    "__init__",
    *("metrics", "model_selection", "plotting", "datasets"),
    *("_estimators", "_postestimation", "_twostep", "_estimation", "_prediction", "_diagnostics"),
    *("_model", "_optimise", "equations", "_likelihood", "_parameters"),
    *("_data", "_options", "_reporting", "_parallel", "normal", "_common", "exceptions"),
]
ARRAYS_ONLY = ("_likelihood", "_optimise", "normal")

ESTIMATORS = "ExtendedProbit GeneralCMP HeckmanSelection IVTobit MultivariateProbit"
PUBLIC = {
    "skcmp": f"{ESTIMATORS} datasets equations exceptions load metrics model_selection normal "
    "plotting",
    "skcmp.datasets": "load_botswana load_catholic load_mroz make_cappellari_jenkins "
    "make_endogenous_treatment make_iv_tobit make_multivariate_probit make_selection",
    "skcmp.equations": "FractionalProbit Interval Latent Linear Mixed MultinomialProbit "
    "OrderedProbit Probit RankOrderedProbit Tobit "
    "Cloglog Gamma Logit NegativeBinomial OrderedLogit Poisson StudentT Weibull",
    "skcmp.exceptions": "BoundaryWarning CollinearityWarning IdentificationWarning "
    "SeparationWarning",
    "skcmp.metrics": "selected_scorer selection_scorer",
    "skcmp.model_selection": "cross_val_proba",
    "skcmp.normal": "box_logprob",
    "skcmp.plotting": "CoefficientDisplay CorrelationDisplay MarginsDisplay PredictionDisplay",
}
METHODS = (
    "aic_ bic_ "
    "classes_ conf_int delta_method diagnostics fit gradients log_likelihoods lr_test margins "
    "predict predict_event_proba predict_proba pvalues_ reduced_form residuals save score simulate "
    "summary treatment_effects wald_test weak_iv_test"
)
ATTRIBUTES = (
    "aic_ bic_ bse_ coef_ converged_ correlation_ cov_params_ covariance_ feature_names_in_ "
    "intercept_ log_likelihood_ n_draws_ n_features_in_ n_iter_ n_obs_ params_ "
    "optimization_ random_effects_ simulation_se_"
)
SHARED_OPTIONS = (
    "n_draws integration sequence antithetic random_state cov_type small_sample replicate_scale "
    "weight_type constraints covariance alpha correlation_alpha start warm_start max_iter tol "
    "missing handle_unknown n_jobs engine verbose"
)
PARTICULAR_OPTIONS = {
    "MultivariateProbit": "features fit_intercept method n_factors",
    "HeckmanSelection": "outcome_features selection_features outcome method correction weighting "
    "unselected_value fit_intercept",
    "IVTobit": "endogenous instruments left right method features fit_intercept",
    "ExtendedProbit": "features endogenous treatment selection interact pocorrelation "
    "random_effects fit_intercept",
    "GeneralCMP": "equations quadrature_points re_draws level_weights target method n_factors",
}


def public(names):
    return {name for name in names if not name.startswith("_")}


def imports_of(path):
    """The absolute names of all that a file imports."""
    package = ".".join(path.relative_to(PACKAGE.parent).parent.parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def imports_by_layer():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        yield from ((layer, name.split(".")) for name in imports_of(path))


def test_imports_flow_down_through_the_layers():
    pairs = {(layer, name[1]) for layer, name in imports_by_layer() if name[0] == "skcmp"}
    assert len(pairs) > len(LAYERS)
    assert [pair for pair in pairs if LAYERS.index(pair[0]) > LAYERS.index(pair[1])] == []


def test_the_likelihood_knows_only_arrays():
    used = {part for layer, name in imports_by_layer() if layer in ARRAYS_ONLY for part in name[:2]}
    assert "numpy" in used
    assert not used & {"pandas", "formulaic", "sklearn", "equations", "_data"}


def test_only_the_public_side_of_scikit_learn_is_imported():
    names = [name for _, name in imports_by_layer() if name[0] == "sklearn"]
    assert names
    assert [name for name in names if public(name) != set(name)] == []


def test_public_modules():
    found = {module.name for module in pkgutil.walk_packages(skcmp.__path__, "skcmp.")}
    assert {name for name in found if "._" not in name} | {"skcmp"} == set(PUBLIC)
    assert (PACKAGE / "py.typed").exists()


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_are_listed_and_documented(name):
    module = importlib.import_module(name)
    defined = {
        key
        for key, value in vars(module).items()
        if getattr(value, "__module__", getattr(value, "__name__", "")).startswith("skcmp")
    }
    assert set(module.__all__) == public(defined) == set(PUBLIC[name].split())
    assert all(inspect.getdoc(getattr(module, key)) for key in module.__all__)


@pytest.mark.parametrize("name", PARTICULAR_OPTIONS)
def test_an_estimators_options_and_methods(name):
    estimator = getattr(skcmp, name)
    options = list(inspect.signature(estimator).parameters)
    assert options == f"{PARTICULAR_OPTIONS[name]} {SHARED_OPTIONS}".split()
    assert all(re.search(rf"\b{option}\b.* : ", estimator.__doc__) for option in options)
    methods = {key for key in public(dir(estimator)) if not key.startswith("set_")}
    extra = {"predict_pattern_proba"} if name == "MultivariateProbit" else set()
    assert methods - set(dir(BaseEstimator)) == set(METHODS.split()) | extra


def test_fitted_attributes():
    model = skcmp.HeckmanSelection(["x"]).fit(*make_selection(200, random_state=0)[:2])
    assert public(vars(model)) - set(model.get_params()) == set(ATTRIBUTES.split())


@pytest.mark.parametrize("name", PUBLIC["skcmp.equations"].split())
def test_an_equation_shows_only_its_keywords(name):
    equation = getattr(skcmp.equations, name)
    assert public(dir(equation)) <= set(inspect.signature(equation).parameters)


def test_no_class_name_is_defined_twice():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py"))
    classes = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert len(classes) > 100
    assert {name for name in classes if classes.count(name) > 1} == set()
