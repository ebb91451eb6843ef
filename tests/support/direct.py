"""Likelihoods from their definitions, by plain quadrature, with no code from the package.

Parameters are a dict by the names in `params_`. Bounds are a pair (lower, upper) of arrays, equal
where a value is seen exactly and both infinite where nothing is seen.
"""

import numpy as np
from scipy.special import ndtr

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(28)
_REACH = 6.5


def log_probability(mean, cov, lower, upper):
    """Of lower <= y <= upper on each row; `mean` is (n, d), and `cov` (d, d) or (n, d, d)."""
    cov = np.broadcast_to(cov, (*mean.shape, mean.shape[1]))
    state = np.where(lower == upper, 0, np.where(np.isinf(lower) & np.isinf(upper), 2, 1))
    answer = np.zeros(len(mean))
    for pattern in np.unique(state, axis=0):
        rows = (state == pattern).all(axis=1)
        kept = np.argsort(pattern, kind="stable")[: np.sum(pattern < 2)]
        if len(kept):
            root = np.linalg.cholesky(cov[rows][:, kept][:, :, kept])
            low, high = (lower - mean)[rows][:, kept], (upper - mean)[rows][:, kept]
            answer[rows] = np.log(_integrate(root, low[..., None], high[..., None], pattern[kept]))
    return answer


def _integrate(root, lower, upper, pattern):
    """Over one standard normal after another; bounds are (n, coordinates left, nodes so far)."""
    weight = np.ones((len(root), 1))
    for j, boxed in enumerate(pattern):
        sd = root[:, j, j, None]
        low, high = lower[:, 0] / sd, upper[:, 0] / sd
        if boxed and j == len(pattern) - 1:
            mass = np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))
            return (weight * mass).sum(axis=1)
        if boxed:
            low, high = np.clip(low, -_REACH, _REACH), np.clip(high, -_REACH, _REACH)
            half = (high - low)[..., None] / 2
            z, step = low[..., None] + half * (1 + _NODES), half * _WEIGHTS
        else:
            z, step = low[..., None], 1 / sd[..., None]
        weight = weight[..., None] * step * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        weight = weight.reshape(len(root), -1)
        shift = root[:, j + 1 :, j, None, None] * z[:, None]
        shape = (*shift.shape[:2], weight.shape[1])
        lower, upper = ((bound[:, 1:, :, None] - shift).reshape(shape) for bound in (lower, upper))
    return weight.sum(axis=1)


def index(params, prefix, data):
    """The sum of each column times the parameter `prefix.column`, where there is one."""
    total = np.full(len(data["x"]), params.get(f"{prefix}.Intercept", 0.0))
    for column, values in data.items():
        if f"{prefix}.{column}" in params:
            total = total + params[f"{prefix}.{column}"] * values
    return total


def moments(params, data, names, *, shifts=None, sds=None, errors=None):
    """The reduced form's mean (n, d) and covariance (n, d, d).

    `shifts` are added to indices, `sds` replace unit sds, and `errors` rename the errors.
    """
    shifts, sds, errors = shifts or {}, sds or {}, errors or names
    mean = np.column_stack([index(params, name, data) + shifts.get(name, 0) for name in names])
    sd = np.array([params.get(f"sigma.{error}", sds.get(error, 1.0)) for error in errors])
    sd = sd * np.exp(np.column_stack([index(params, f"scale.{name}", data) for name in names]))
    rho = np.array([[params.get(f"rho.{a}.{b}", 0.0) for b in errors] for a in errors])
    links = np.array([[params.get(f"{a}.latent({b})", 0.0) for b in names] for a in names])
    solve = np.linalg.inv(np.eye(len(names)) - links)
    cov = (np.eye(len(names)) + rho + rho.T) * sd[:, None] * sd[:, :, None]
    return mean @ solve.T, solve @ cov @ solve.T


def joint(params, data, bounds, **options):
    """Each row's log likelihood, for `bounds` by equation; None is no bound."""
    mean, cov = moments(params, data, list(bounds), **options)
    pairs = [between(data, *(pair or (None, None))) for pair in bounds.values()]
    lower, upper = (np.column_stack(side) for side in zip(*pairs, strict=True))
    return log_probability(mean, cov, lower, upper)


def between(data, lower, upper):
    """Bounds for every row, infinite in place of None and NaN."""
    lower, upper = (np.full(len(data["x"]), bound, dtype=float) for bound in (lower, upper))
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


def exact(values):
    return values, values


def binary(values):
    return np.where(values == 1, 0, np.nan), np.where(values == 0, 0, np.nan)


def censored(values, left=-np.inf, right=np.inf):
    return np.where(values <= left, np.nan, values), np.where(values >= right, np.nan, values)


def ordered(params, name, values):
    """For the levels 0, 1, ..."""
    cuts = [value for key, value in params.items() if key.startswith(f"cut.{name}.")]
    edges, level = np.array([np.nan, *cuts, np.nan]), np.nan_to_num(values).astype(int)
    return tuple(np.where(np.isnan(values), np.nan, edges[level + k]) for k in (0, 1))


def arrays(frame):
    return {name: column.to_numpy(dtype=float) for name, column in frame.items()}


def assert_is_the_likelihood(model, frame, function, *, tolerance=1e-5):
    """Require a fit's values, scores, maximum and observed information to be those of `function`.

    It gives each row's, or group's, log likelihood. Derivatives are compared along random
    directions, scaled by the fit's covariance so that every parameter counts alike.
    """
    params, free = model.params_, model.bse_ > 0
    values = function(dict(params))
    assert model.converged_
    assert free.all()
    assert abs(model.log_likelihood_ - values.sum()) < 100 * tolerance
    scores, root = model.gradients(frame).to_numpy(), np.linalg.cholesky(model.cov_params_)
    for unit in np.random.default_rng(0).standard_normal((2, len(params))):
        direction, step = root @ unit / np.linalg.norm(unit), 5e-3
        ahead, behind = (function(dict(params + sign * step * direction)) for sign in (1, -1))
        slopes = (ahead - behind) / (2 * step)
        np.testing.assert_allclose(scores @ direction, slopes, atol=10 * tolerance)
        assert abs(slopes.sum()) < 2e-3 + 100 * tolerance
        curvature = (ahead - 2 * values + behind).sum() / step**2
        assert abs(curvature + 1) < 1e-3 + 100 * tolerance, curvature
