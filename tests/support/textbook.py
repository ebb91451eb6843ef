"""Heckman's model written out directly, with no code from the package."""

import numpy as np
import statsmodels.api as sm
from scipy.stats import norm


def heckman_log_likelihood(params, X, y):
    """Sum over all rows, at parameters named as for an outcome `y`."""
    selected = y.notna().to_numpy()
    index = _index(params, "selection", X)
    sigma, rho = params["sigma.y"], params["rho.selection.y"]
    residual = (y.to_numpy() - _index(params, "y", X))[selected] / sigma
    conditional_index = (index[selected] + rho * residual) / np.sqrt(1 - rho**2)
    seen = norm.logpdf(residual) - np.log(sigma) + norm.logcdf(conditional_index)
    return seen.sum() + norm.logcdf(-index[~selected]).sum()


def heckman_twostep(X_outcome, X_selection, y):
    """Return the coefficient of the Mills ratio, and rho before any truncation."""
    selected = y.notna()
    probit = sm.Probit(selected.astype(float), sm.add_constant(X_selection)).fit(disp=False)
    index = probit.fittedvalues[selected]
    mills = norm.pdf(index) / norm.cdf(index)
    second = sm.OLS(y[selected], sm.add_constant(X_outcome[selected]).assign(mills=mills)).fit()
    coefficient = second.params["mills"]
    variance = np.mean(second.resid**2) + coefficient**2 * np.mean(mills * (mills + index))
    return coefficient, coefficient / np.sqrt(variance)


def _index(params, equation, X):
    columns = X.assign(Intercept=1.0)
    names = {column: f"{equation}.{column}" for column in columns}
    terms = [params[name] * columns[column] for column, name in names.items() if name in params]
    return sum(terms).to_numpy()
