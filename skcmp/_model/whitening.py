"""Linear maps that make each design's columns uncorrelated, leaving out the collinear ones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from skcmp._common import Floats, Mask, listing
from skcmp._model.sample import Sample
from skcmp._model.system import System
from skcmp._reporting.findings import Finding
from skcmp.exceptions import CollinearityWarning

#: A column is collinear when earlier ones leave less than this share of its variance.
_COLLINEAR = 1e-11


@dataclass(frozen=True, eq=False)
class Whitened:
    """``matrix.T @ terms`` has unit variance and no correlation. A term that is not `kept` has a
    row and a column of zeros in `matrix`."""

    matrix: Floats
    kept: Mask
    means: Floats
    sd: Floats


def whiten(
    centred: Floats,
    means: Floats,
    weights: Floats | None,
    has_constant: bool,
    protected: Mask,
    ridge: float = 0.0,
) -> Whitened:
    """Whiten centred terms (k, rows). A `protected` term is kept even if it is collinear."""
    rooted = centred if weights is None else centred * np.sqrt(weights)
    total = centred.shape[1] if weights is None else weights.sum()
    gram = rooted @ rooted.T / total
    varies = np.diag(gram) > (1e-14 * means) ** 2
    gram *= np.outer(varies, varies)
    sd = np.sqrt(np.diag(gram))
    if ridge:
        gram += np.diag(sd**2 * max(ridge / total, 1e-8))
    if not has_constant:
        gram += np.outer(means, means)
    size = np.sqrt(np.diag(gram))
    size[size == 0] = 1.0
    factor, independent = _cholesky(gram / np.outer(size, size))
    kept = independent | protected
    inverse = (
        solve_triangular(factor, np.eye(len(sd)), lower=True, check_finite=False)
        if len(sd)
        else factor
    )
    return Whitened(inverse.T * kept / size[:, None], kept, means, sd)


def _cholesky(gram: Floats) -> tuple[Floats, Mask]:
    """The factor, with a row of the identity for each column that earlier ones determine."""
    factor, independent = np.zeros_like(gram), np.ones(len(gram), dtype=bool)
    for k in range(len(gram)):
        rest = gram[k:, k] - factor[k:, :k] @ factor[k, :k]
        independent[k] = rest[0] > _COLLINEAR
        if independent[k]:
            factor[k:, k] = rest / np.sqrt(rest[0])
        else:
            factor[k], factor[k, k] = 0.0, 1.0
    return factor, independent


@dataclass(frozen=True, eq=False)
class Whitening:
    """Every latent variable's design, and every equation's scale design where it has one."""

    predictors: list[Whitened]
    scales: dict[int, Whitened]
    dropped: Mask

    @classmethod
    def of(cls, system: System, sample: Sample, protected: Mask, ridge: float) -> Whitening:
        predictors, scales, dropped = [], {}, np.zeros(len(system.layout), dtype=bool)
        for j, (index, data) in enumerate(zip(system.predictors, sample.predictors, strict=True)):
            constant = system.has_constant(j)
            weights = sample.weights_on(data.rows.mask)
            predictors.append(
                whiten(
                    data.design[1:], data.means, weights, constant, protected[index.slopes], ridge
                )
            )
            dropped[index.slopes] = ~predictors[-1].kept
        for k, (component, own) in enumerate(zip(system.components, sample.outcomes, strict=True)):
            if own.scale is not None:
                weights = sample.weights_on(own.needed.mask)
                means = np.average(own.scale, axis=1, weights=weights)
                centred = own.scale - means[:, None]
                means += 0.0 if own.scale_means is None else own.scale_means
                scales[k] = whiten(
                    centred, means, weights, True, protected[component.scale_positions]
                )
                dropped[component.scale_positions] = ~scales[k].kept
        return cls(predictors, scales, dropped)

    def coordinates(self, system: System, sample: Sample, units: Floats) -> Floats:
        """W such that working parameters are W times standardised ones, (parameters, kept).

        A unit step in a coefficient moves its index by `units` of that latent variable, and the
        intercept or the cuts move along, so that the index's mean does not.
        """
        matrix = np.eye(len(system.layout))
        for j, (index, own) in enumerate(zip(system.predictors, self.predictors, strict=True)):
            matrix[np.ix_(index.slopes, index.slopes)] = units[j] * own.matrix
            drift = np.zeros(len(matrix))
            drift[index.slopes] = units[j] * own.means @ own.matrix
            for source, position in index.structural_coefs.items():
                matrix[position, position] = (
                    units[j] / sample.outcomes[system.predictors[source].owner].spread
                )
                drift[position] = matrix[position, position] * sample.centres[source]
            locations = system.components[index.owner].locations
            matrix[locations, locations] = units[j]
            if index.intercept >= 0:
                matrix[index.intercept, index.intercept] = units[j]
                matrix[index.intercept] -= drift
            else:
                matrix[locations] += drift
        for k, own in self.scales.items():
            positions = system.components[k].scale_positions
            matrix[np.ix_(positions, positions)] = own.matrix
            for j in system.components[k].dimensions:
                sigmas = system.errors.sd_positions[system.errors_of(j)]
                matrix[np.ix_(sigmas[sigmas >= 0], positions)] = -own.means @ own.matrix
        return matrix[:, ~self.dropped]

    def findings(self, system: System) -> list[Finding]:
        layout, dropped = system.layout, np.flatnonzero(self.dropped)
        answer = []
        for owner in dict.fromkeys(layout.owners[k] for k in dropped):
            names = tuple(layout.names[k] for k in dropped if layout.owners[k] == owner)
            message = (
                f"In equation {owner!r}, the column of {listing(names)} is constant, or a "
                "combination of earlier columns, on the rows that the equation uses. It is "
                "dropped: its estimate is 0 and it has no standard error. Remove it from the model."
            )
            answer.append(Finding(CollinearityWarning, message, names, "dropped"))
        return answer
