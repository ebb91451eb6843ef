"""Other starts for the loadings of common factors.

With fewer factors than the outcomes have clusters, each choice of clusters can be a maximum. Linear
factor analysis of the outcomes' residuals has much the same maxima, and costs next to nothing. So
that is run from many starts, and only its distinct ends are offered. Its heights are a poor guide.
"""

from __future__ import annotations

import numpy as np

from skcmp._common import Floats
from skcmp._estimation.problem import Problem

#: So many outcomes each anchor a start, and at most so many ends are offered.
_MOST_ANCHORS, _MOST_STARTS = 24, 3
#: EM stops after so many steps, or once no loading moves by more than the second.
_MOST_STEPS, _SETTLED = 300, 5e-4
#: The least eigenvalue of the residuals' correlations, and the least unique variance in EM.
_LEAST_EIGENVALUE, _LEAST_UNIQUE_VARIANCE = 0.02, 0.05
#: One scoring step overshoots a strong correlation, so its guess is kept within this.
_STRONGEST_GUESS = 0.85
#: Two ends are the same if no common covariance differs by more than this.
_SAME = 0.15
#: A start is shrunk by this factor, to begin well inside the boundary.
_SHRINKAGE = 0.95


def other_loadings(problem: Problem, found: Floats) -> list[Floats]:
    """Lower triangular loadings (J, K) that may lead to other maxima than those `found`."""
    correlation = _residual_correlation(problem)
    starts = np.concatenate([found[None], _anchored(correlation, found.shape[1])])
    ends, misfits = _factor_analysis(correlation, starts)
    kept = [ends[0]]
    for end in ends[np.argsort(misfits, kind="stable")]:
        if is_new(end, kept):
            kept.append(end)
    return [_SHRINKAGE * np.linalg.qr(end.T)[1].T for end in kept[1 : 1 + _MOST_STARTS]]


def is_new(loadings: Floats, known: list[Floats]) -> bool:
    """Whether they differ from all that are `known`, by more than a rotation."""
    return all(np.abs(loadings @ loadings.T - other @ other.T).max() > _SAME for other in known)


def _residual_correlation(problem: Problem) -> Floats:
    """One scoring step from the separate fits, made a valid matrix."""
    system, pilot, working = problem.system, problem.pilot, problem.separate
    theta = pilot.parameters.centring.from_working(working)
    constants = np.eye(len(theta), len(system.predictors), -len(working))
    scores = pilot.likelihood.scores(theta, pilot.accuracy, constants)
    rows = scores.any(axis=1)
    errors = np.nan_to_num(scores[rows]) * system.errors.sd(system.layout.natural(working))
    weights = 1.0 if problem.sample.weights is None else problem.sample.weights[rows, None]
    seen, tiny = weights * (errors != 0), np.finfo(float).tiny
    squares, counts = (errors**2).T @ seen, (errors != 0).T @ seen
    # A residual has this share of its error's variance; all, if its score is on another scale.
    copulas = [component.family.is_copula for component in system.components]
    shares = np.where(copulas, 1, np.minimum(np.diag(squares) / (np.diag(counts) + tiny), 1))
    sizes = np.sqrt(squares * squares.T * np.outer(shares, shares)) + tiny
    guess = np.clip((weights * errors).T @ errors / sizes, -_STRONGEST_GUESS, _STRONGEST_GUESS)
    np.fill_diagonal(guess, 1)
    values, vectors = np.linalg.eigh(guess)
    root = vectors * np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return root @ root.T


def _anchored(correlation: Floats, n_factors: int) -> Floats:
    """Loadings (starts, J, K) whose first factor is an outcome with a strong correlation. Each
    further one is the outcome that has most in common with the others, given the factors so far."""
    strongest = np.abs(correlation - np.eye(len(correlation))).max(axis=0)
    anchors = np.argsort(-strongest, kind="stable")[:_MOST_ANCHORS]
    starts = np.empty((len(anchors), len(correlation), n_factors))
    for start, anchor in zip(starts, anchors, strict=True):
        left = correlation
        for factor in start.T:
            factor[:] = left[anchor] / np.sqrt(left[anchor, anchor])
            left = left - np.outer(factor, factor)
            anchor = np.argmax((left**2).sum(axis=0) - np.diag(left) ** 2)
    return _SHRINKAGE * starts


def _factor_analysis(correlation: Floats, loadings: Floats) -> tuple[Floats, Floats]:
    """By EM from each of the `loadings` (starts, J, K): its end, and minus twice its log
    likelihood. With B = L / psi and C = (I + L'B)^-1, the factors' means are B C times the data."""
    unique = 1 - (loadings**2).sum(axis=2, keepdims=True)
    for _ in range(_MOST_STEPS):
        last, psi = loadings, np.maximum(unique, _LEAST_UNIQUE_VARIANCE)
        scaled = last / psi
        spread = np.linalg.inv(np.eye(last.shape[2]) + last.swapaxes(1, 2) @ scaled)
        regression = scaled @ spread
        cross = correlation @ regression
        loadings = cross @ np.linalg.inv(spread + regression.swapaxes(1, 2) @ cross)
        unique = 1 - (loadings * cross).sum(axis=2, keepdims=True)
        if np.abs(loadings - last).max() < _SETTLED:
            break
    by_outcome = np.log(psi) + 1 / psi - (scaled * cross).sum(axis=2, keepdims=True)
    return last, by_outcome.sum(axis=(1, 2)) - np.linalg.slogdet(spread)[1]
