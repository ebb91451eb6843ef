"""Nested groups, and the normal approximation to the posterior of their random effects.

A level's effects are L u, with u standard normal and L L' their covariance. A group's *path* is
its ancestors' u followed by its own. Groups are sorted so that siblings are adjacent.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._parameters.covariance import CovarianceStructure


@dataclass(frozen=True, eq=False)
class EffectCovariance:
    """The covariance of one level's effects, through its Cholesky factor."""

    structure: CovarianceStructure

    @property
    def size(self) -> int:
        return len(self.structure.names)

    @property
    def positions(self) -> Integers:
        return self.structure.positions

    def root(self, parameters: Floats) -> tuple[Floats, Floats]:
        """L (size, size), and its derivatives by the parameters, (positions, size, size).

        With R = F F', a change dR moves F by F low(F^-1 dR F^-T), where `low` takes the lower
        triangle and halves the diagonal (Murray 2016).
        """
        structure, size = self.structure, self.size
        sd, values = structure.from_working(parameters[self.positions])
        factor = np.linalg.cholesky(structure.assemble(structure.correlations(values)))
        root = sd[:, None] * factor
        by_log_sd = np.eye(size)[:, :, None] * root
        if not len(values):
            return root, by_log_sd
        first, second = np.linalg.inv(factor).T[structure.pairs]
        change = first[:, :, None] * second[:, None, :]
        low = np.tril(change + change.swapaxes(1, 2)) - change * np.eye(size)
        by_value = structure.pull_back_to_working(values, (root @ low).reshape(len(low), -1))
        return root, np.concatenate([by_log_sd, by_value.reshape(-1, size, size)])


@dataclass(frozen=True, eq=False)
class Level:
    """One level's groups: each one's id, parent, weight, and where its children (or rows) start."""

    covariance: EffectCovariance
    ids: Integers
    parent: Integers
    weights: Floats
    starts: Integers


class Posterior(NamedTuple):
    """u = mode + gain @ (the ancestors' u less their modes) + root @ z, for each group."""

    mode: Floats
    gain: Floats
    root: Floats


def paths(levels: Sequence[Level], modes: Sequence[Floats]) -> Floats:
    """The lowest groups' paths, (groups, all effects)."""
    path = modes[0]
    for level, mode in zip(levels[1:], modes[1:], strict=True):
        path = np.hstack([path[level.parent], mode])
    return path


def newton_step(
    levels: Sequence[Level], modes: Sequence[Floats], score: Floats, information: Floats
) -> tuple[list[Posterior], float]:
    """Move the modes, solving level by level; also the longest move, in posterior sds.

    `score` (groups, path) and `information` (groups, path, path) are the derivatives of the lowest
    groups' conditional log likelihoods by their paths.
    """
    solved = []
    for depth in reversed(range(len(levels))):
        level, size = levels[depth], levels[depth].covariance.size
        here, above = slice(-size, None), slice(None, -size)
        root = _inverse_root(information[:, here, here] + np.eye(size))
        inverse = root @ root.swapaxes(1, 2)
        pull = (score[:, here] - modes[depth])[:, :, None]
        move, gain = inverse @ pull, -inverse @ information[:, here, above]
        solved.append((move[:, :, 0], gain, root, (pull * move).sum(axis=(1, 2)).max()))
        if depth:
            cross, starts = information[:, above, here], levels[depth - 1].starts
            score = score[:, above] - (cross @ move)[:, :, 0]
            score = np.add.reduceat(score * level.weights[:, None], starts)
            information = information[:, above, above] + cross @ gain
            information = np.add.reduceat(information * level.weights[:, None, None], starts)
    posteriors, moved = [], np.zeros((1, 0))
    for level, mode, (move, gain, root, _) in zip(levels, modes, reversed(solved), strict=True):
        moved = moved[level.parent]
        move = move + (gain @ moved[:, :, None])[:, :, 0]
        posteriors.append(Posterior(mode + move, gain, root))
        moved = np.hstack([moved, move])
    return posteriors, float(np.sqrt(max(length for *_, length in solved)))


def _inverse_root(information: Floats) -> Floats:
    """R with R R' the inverse. Truncation can leave less information than the prior's: floor it."""
    if information.shape[-1] == 1:
        return 1 / np.sqrt(np.maximum(information, 0.25))
    try:
        factor = np.linalg.cholesky(information)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(np.nan_to_num(information))
        return vectors / np.sqrt(np.maximum(values, 0.25))[:, None]
    return np.linalg.inv(factor).swapaxes(1, 2)
