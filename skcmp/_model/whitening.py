"""Linear maps that make each design's columns uncorrelated, leaving out the collinear ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from skcmp._common import Floats, Mask, listing
from skcmp._data.design import Term
from skcmp._model.collinearity import DesignColumns, factorise
from skcmp._model.sample import Sample
from skcmp._model.system import System
from skcmp._reporting.findings import Finding
from skcmp.exceptions import CollinearityWarning

#: Where earlier columns leave less than this share of one's variance, a sum of squares over the
#: columns as they are would keep fewer than nine digits.
_ILL_CONDITIONED = 1e-7


@dataclass(frozen=True, eq=False)
class Whitened:
    """``matrix.T @ terms`` has unit variance and no correlation.

    Attributes
    ----------
    matrix : (k, k), with a row and a column of zeros for each term that is not `kept`.
    aliases : (k, k). The column of a term that is not kept holds coefficients that add up to a
        constant: 1 for itself, less its regression on the kept terms. Other columns are zero.
    mixing : the inverse of `matrix` on the kept terms, if they are ill conditioned; else None.
    """

    matrix: Floats
    kept: Mask
    means: Floats
    sd: Floats
    aliases: Floats
    mixing: Floats | None


def whiten(
    centred: Floats,
    means: Floats,
    weights: Floats | None,
    has_constant: bool,
    protected: Mask,
    ridge: float = 0.0,
    terms: Sequence[Term] = (),
) -> Whitened:
    """Whiten centred terms (k, rows). A `protected` term is kept even if it is collinear.

    `terms` say what each row is made from, which tells a power of a year from a collinear column.
    """
    columns = DesignColumns(centred, means, weights, has_constant, ridge, terms)
    factor = factorise(columns)
    kept, size = factor.independent | protected, columns.size
    inverse = factor.inverse()
    aliases = (np.eye(len(size)) - inverse.T @ factor.dependence.T) * ~kept
    ill_conditioned = factor.lower.diagonal().min(initial=1.0) ** 2 < _ILL_CONDITIONED
    mixing = factor.lower.T * size * kept if ill_conditioned else None
    matrix = inverse.T * kept / size[:, None]
    return Whitened(matrix, kept, means, columns.sd, aliases / size[:, None], mixing)


def pooled_sds(system: System, sample: Sample) -> dict[int, float]:
    """For each slope that several alternatives share, the root mean variance of its columns."""
    counts = np.bincount(np.concatenate([predictor.slopes for predictor in system.predictors]))
    variances = dict.fromkeys(np.flatnonzero(counts > 1).tolist(), 0.0)
    for predictor, data in zip(system.predictors, sample.predictors, strict=True):
        for term in np.flatnonzero(counts[predictor.slopes] > 1):
            weights, position = sample.total_weights[data.rows.mask], predictor.slopes[term]
            variance = np.cov(data.design[1 + term], aweights=weights, bias=True)
            variances[position] += variance / counts[position]
    return {position: float(np.sqrt(variance)) for position, variance in variances.items()}


def _whiten_predictor(
    system: System,
    sample: Sample,
    j: int,
    protected: Mask,
    ridge: float,
    shared_sds: dict[int, float],
) -> Whitened:
    """A shared slope is not this design's to mix with others, or to drop: it is only scaled."""
    predictor, data = system.predictors[j], sample.predictors[j]
    sd = np.array([shared_sds.get(position, np.nan) for position in predictor.slopes.tolist()])
    alone = np.isnan(sd)
    part = whiten(
        data.design[1:] if alone.all() else data.design[1:][alone],
        data.means[alone],
        sample.weights_on(data.rows.mask),
        system.has_constant(j),
        protected[predictor.slopes[alone]],
        ridge,
        list(compress(predictor.design.terms, alone)),
    )
    if alone.all():
        return part
    sd[alone] = part.sd
    matrix, aliases = np.diag(1 / np.where(sd > 0, sd, 1.0)), np.zeros((len(sd), len(sd)))
    kept, block = ~alone, np.ix_(alone, alone)
    matrix[block], aliases[block], kept[alone] = part.matrix, part.aliases, part.kept
    return Whitened(matrix, kept, data.means, sd, aliases, None)


@dataclass(frozen=True, eq=False)
class Whitening:
    """Every latent variable's design, and every equation's scale design where it has one."""

    predictors: list[Whitened]
    scales: dict[int, Whitened]
    dropped: Mask

    @classmethod
    def of(cls, system: System, sample: Sample, protected: Mask, ridge: float) -> Whitening:
        predictors, scales, dropped = [], {}, np.zeros(len(system.layout), dtype=bool)
        shared_sds = pooled_sds(system, sample)
        for j, predictor in enumerate(system.predictors):
            whitened = _whiten_predictor(system, sample, j, protected, ridge, shared_sds)
            predictors.append(whitened)
            dropped[predictor.slopes] = ~whitened.kept
        for k, component in enumerate(system.components):
            outcome, positions = sample.outcomes[k], component.scale_positions
            if outcome.scale is not None and component.scale is not None:
                weights = sample.weights_on(outcome.needed.mask)
                means = np.average(outcome.scale, axis=1, weights=weights)
                centred, terms = outcome.scale - means[:, None], component.scale.terms
                scales[k] = whiten(centred, means, weights, True, protected[positions], 0, terms)
                dropped[positions] = ~scales[k].kept
        return cls(predictors, scales, dropped)

    def conditioned(self, system: System, sample: Sample) -> Sample:
        """The sample with its ill-conditioned designs whitened for the likelihood."""
        predictors = list(sample.predictors)
        for j, (whitened, data) in enumerate(zip(self.predictors, predictors, strict=True)):
            # The coefficient of a regressor that is integrated out is needed as it is.
            if whitened.mixing is not None and not system.predictors[j].absorbed:
                design = np.vstack([data.design[0], whitened.matrix.T @ data.design[1:]])
                predictors[j] = replace(data, whitened=design, mixing=whitened.mixing)
        return sample.with_data(predictors=predictors)

    def coordinates(self, system: System, sample: Sample, units: Floats) -> tuple[Floats, Floats]:
        """W such that working parameters are W times standardised ones, (parameters, kept); and
        the directions in which the dropped columns could move to no effect, (parameters, dropped).

        A unit step in a coefficient moves its index by `units` of that latent variable, and the
        intercept or the cuts move along, so that the index's mean does not.
        """
        matrix = np.eye(len(system.layout))
        spreads = [sample.outcomes[predictor.owner].spread for predictor in system.predictors]
        for j, (predictor, whitened) in enumerate(
            zip(system.predictors, self.predictors, strict=True)
        ):
            steps = units[j] * (whitened.matrix + whitened.aliases)
            matrix[np.ix_(predictor.slopes, predictor.slopes)] = steps
            drift = np.zeros(len(matrix))
            drift[predictor.slopes] = whitened.means @ steps
            for source, position in predictor.structural_coefs.items():
                matrix[position, position] = units[j] / spreads[source]
                drift[position] = matrix[position, position] * sample.source_mean(j, source)
            locations = system.components[predictor.owner].locations
            matrix[locations, locations] = units[j]
            if predictor.intercept >= 0:
                matrix[predictor.intercept, predictor.intercept] = units[j]
                matrix[predictor.intercept] -= drift
            else:
                matrix[locations] += drift
        for k, whitened in self.scales.items():
            positions = system.components[k].scale_positions
            steps = matrix[np.ix_(positions, positions)] = whitened.matrix + whitened.aliases
            for j in system.components[k].dimensions:
                sigmas = system.errors.sd_parameters(system.errors_of(j))
                matrix[np.ix_(sigmas, positions)] = -whitened.means @ steps
        kept = matrix[:, ~self.dropped] if self.dropped.any() else matrix
        return kept, matrix[:, self.dropped]

    def findings(self, system: System) -> list[Finding]:
        layout, dropped = system.layout, np.flatnonzero(self.dropped)
        answer = []
        for owner in dict.fromkeys(layout.owners[k] for k in dropped):
            names = tuple(layout.names[k] for k in dropped if layout.owners[k] == owner)
            message = (
                f"In equation {owner!r}, {'each' if len(names) > 1 else 'the'} column of "
                f"{listing(names)} is constant, or a combination of earlier columns, on the rows "
                "that the equation uses. It is dropped: its estimate is 0 and it has no standard "
                "error. Remove it from the model."
            )
            answer.append(Finding(CollinearityWarning, message, names, "dropped"))
        return answer
