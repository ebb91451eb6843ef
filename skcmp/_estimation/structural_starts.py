"""Starting values for the coefficients of ``latent()`` terms."""

from __future__ import annotations

import numpy as np

from skcmp._common import Floats
from skcmp._estimation.least_squares import LeastSquares

#: Where there is nothing to regress: not 0, which is a saddle.
_BLIND_GUESS = 0.3
#: A principal component holds its indicators' errors too, so their loadings on it are too large.
_LOADING_SHRINKAGE = 0.7
#: Weak instruments give wild slopes. None may move its outcome by more sds than this.
_WILDEST = 5.0
_TINY = np.finfo(float).tiny


def guess_structural_coefs(fits: LeastSquares, index: Floats, residual: Floats) -> None:
    """Two-stage least squares on stand-ins for the latent outcomes. `residual` is updated."""
    system, stand_in = fits.system, index + residual
    unobserved = np.array([not system.specifications[p.owner].outcomes for p in system.predictors])
    for j in np.flatnonzero(unobserved).tolist():
        stand_in[j] = _principal_component(fits, j, stand_in)
    for j, predictor in enumerate(system.predictors):
        rows, sources = fits.seen[j], list(predictor.structural_coefs)
        positions = list(predictor.structural_coefs.values())
        if not sources or not rows.any():
            fits.working[positions] = _BLIND_GUESS
            continue
        fits.working[positions] = slopes = _slopes(fits, j, sources, stand_in, unobserved[sources])
        removed = [fits.sample.centres[i] - fits.sample.source_mean(j, i) for i in sources]
        moved = slopes @ stand_in[sources] - slopes @ removed
        error = (residual[j] - moved - fits.add_to_index(j, -moved, rows)) * rows
        fits.set_sd(j, fits.sd[j] * fits.rms(error, rows) / max(fits.rms(residual[j], rows), _TINY))
        residual[j] = 0.0 if unobserved[sources].any() else error


def _slopes(
    fits: LeastSquares, j: int, sources: list[int], stand_in: Floats, unobserved: np.ndarray
) -> Floats:
    """Every design that covers the equation's rows is an instrument."""
    rows = fits.seen[j]
    covering = np.flatnonzero(fits.needed[:, rows].all(axis=1)).tolist()
    instruments = np.vstack([rows, *(fits.regressors(i)[1:] for i in covering)])
    fitted = fits.regress(instruments, stand_in[sources], rows).T @ instruments
    fitted[unobserved] = stand_in[sources][unobserved]
    regressors = np.vstack([fitted, rows, fits.regressors(j)])
    slopes = fits.regress(regressors, stand_in[j], rows)[: len(sources)]
    slopes[unobserved] *= _LOADING_SHRINKAGE
    spread = np.array([fits.sample.outcomes[p.owner].spread for p in fits.system.predictors])
    limit = _WILDEST * spread[j] / spread[sources]
    return np.clip(slopes, -limit, limit)


def _principal_component(fits: LeastSquares, j: int, stand_in: Floats) -> Floats:
    """The first of a Latent variable's indicators, to which its own index is then fitted."""
    users = (i for i, user in enumerate(fits.system.predictors) if j in user.structural_coefs)
    indicators = [i for i in users if fits.seen[i].any()]
    if not indicators:
        return stand_in[j]
    seen, values = fits.seen[indicators], stand_in[indicators]
    means = (values * seen).sum(axis=1) / seen.sum(axis=1)
    centred = (values - means[:, None]) * seen
    centred /= centred.std(axis=1, keepdims=True) + _TINY
    loadings = np.linalg.eigh(centred @ centred.T)[1][:, -1]
    component = np.copysign(1, loadings[0]) * loadings @ centred
    component /= component.std() + _TINY
    fits.add_to_index(j, component, fits.needed[j])
    return component
