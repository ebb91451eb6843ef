"""The parts of the estimators' docstrings that they share."""

import inspect

_PARAMETERS = """\
n_draws : int or "auto", default="auto"
    An integer simulates by GHK with that many draws from three dimensions up. "auto" is exact up
    to three, and above that raises the draws until their error is under 5% of each standard error.
integration : {"auto", "ghk"}, default="auto"
    "ghk" simulates in two dimensions too, as Stata's mvprobit does.
sequence : {"sobol", "halton", "hammersley", "random"}, default="sobol"
    The points behind the draws, randomised row by row.
antithetic : bool, default=False
    Whether half of the draws mirror the other half.
random_state : int, Generator, RandomState or None, default=0
    Seeds the draws and the bootstrap.
cov_type : str or None, default="auto"
    "oim", "opg", "robust", "cluster", "bootstrap" (400 replicates), "jackknife", or None to skip.
    "auto" is "cluster" given clusters or strata, "robust" under probability weights or a
    quasi-likelihood, and otherwise "oim".
small_sample : bool, default=False
    If true, intervals and tests use t and F. Their degrees of freedom are the clusters less the
    strata, or the replicates less one.
replicate_scale : float or array, optional
    What multiplies each replicate's squared distance from the estimate: a number, or one for each
    column of ``replicate_weights``, which require it.
weight_type : {"frequency", "probability", "analytic", "importance"}, default="frequency"
    What ``sample_weight`` means, as in Stata.
constraints : list of str, optional
    Linear equalities among coefficients, by their names in ``params_``. A sigma or rho can be
    fixed, or tied to its like: ``["a.x = b.x", "rho.a.b = -0.5"]``.
covariance : str or dict, default="unstructured"
    Across equations: "unstructured", "exchangeable", "independent" or, where there is `n_factors`,
    "factor". A dict gives one by grouping column, with "residual" for the rows.
alpha : float, default=0.0
    A ridge penalty on the standardised slopes.
correlation_alpha : float, default=0.0
    Adds this times the log determinant of the errors' correlation matrix to the log likelihood (an
    LKJ prior), which keeps that matrix off its boundary; 1 is mild. Otherwise it is treated as
    `alpha` is.
start : mapping, optional
    Starting values for some or all parameters, by name. With ``max_iter=0`` the model is evaluated
    there, so ``params_`` and the same data restore a fit.
warm_start : bool, default=False
    Whether to start from the previous fit.
max_iter : int, default=500
    The most steps of the search.
tol : float, default=1e-8
    The search ends when the squared distance to the maximum, in standard errors, is below this.
missing : {"raise", "drop", "listwise"}, default="raise"
    What a missing regressor does: raise an error; take the row out of that equation and, except in
    `GeneralCMP`, out of those that depend on it; or take it out of the whole fit.
handle_unknown : {"error", "ignore"}, default="error"
    What a regressor's level that the fit did not see does in a prediction. "ignore" gives it no
    dummy, as ``OneHotEncoder`` does, so that cross-validation survives a rare category.
n_jobs : int, optional
    Threads for the likelihood, and processes for replicates; or the workers of a backend set by
    ``joblib.parallel_config``, such as a dask cluster. The result does not depend on it.
engine : {"auto", "numba", "numpy"}, default="auto"
    "auto" is "numba" where that is installed.
verbose : int, default=0
    Above 0, print iterations and replicates."""

_ATTRIBUTES = """\
params_, bse_ : Series
    Estimates and standard errors on the natural scale, by name: ``wage.educ``, ``sigma.wage``,
    ``rho.work.wage``, ``cut.health.1``. A standard error is NaN where ``summary()`` flags it.
pvalues_ : Series
    Of the two-sided tests that each parameter is 0.
cov_params_ : DataFrame
    The estimates' covariance.
coef_, intercept_ : ndarray
    The targets' coefficients by the columns of ``X``, as in scikit-learn's linear models. They are
    absent where a term is not a plain column.
covariance_, correlation_ : ndarray
    Of the errors, in the order of the equations; NaN for a pair that shares no row.
log_likelihood_, aic_, bic_ : float
    Of all equations jointly, without any penalty. A pairwise fit has only the first, which is
    the sum over pairs.
n_obs_ : int or float
    The rows that the fit used; under frequency weights, the sum of those.
n_iter_ : int
    Steps of the search.
converged_ : bool
    Whether it reached a maximum.
optimization_ : Bunch
    The search's record: ``stop``, ``n_evaluations``, ``n_hessians``, and a frame of the ``stages``
    that ran.
n_draws_ : int
    Draws used; 0 if nothing was simulated.
simulation_se_ : Series
    Each estimate's standard deviation over values of ``random_state``.
random_effects_ : dict of DataFrame
    By grouping column, each group's posterior ``mean.<effect>`` and ``sd.<effect>``.
n_features_in_ : int
    The number of columns of ``X``.
feature_names_in_ : ndarray
    Their names, if they had any."""


def complete_docstring(text: str) -> str:
    """Fill in ``{parameters}`` and ``{attributes}``."""
    return (
        inspect.cleandoc(text)
        .replace("{parameters}", _PARAMETERS)
        .replace("{attributes}", _ATTRIBUTES)
    )
