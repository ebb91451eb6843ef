"""The strength of instruments: their F statistic in a least-squares first stage."""

from typing import NamedTuple

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._fitting.whitening import whiten
from skcmp._model.sample import OutcomeData, Sample


class Term(NamedTuple):
    """A regressor: the sum of some rows of a latent variable's design, and the columns it reads."""

    dimension: int
    rows: tuple[int, ...]
    reads: frozenset[str]

    def values(self, sample: Sample, rows: Integers) -> Floats:
        data = sample.indices[self.dimension]
        return np.sum([data.rows.pick(data.design[row], rows) for row in self.rows], axis=0)


def _as_numbers(data: OutcomeData) -> Floats | None:
    level = data.observation.level
    if data.guess is not None:
        return data.guess
    return data.observation.share if level is None else level.astype(np.float64)


def first_stage_f(
    sample: Sample, source: int, user: int, exogenous: list[Term], excluded: list[Term]
) -> float:
    """For the outcome of equation `source`, on the rows of equation `user`; inf if undefined."""
    data, terms = sample.outcomes[source], exogenous + excluded
    masks = [sample.indices[j].rows.mask for j in {term.dimension for term in terms}]
    mask = np.logical_and.reduce([data.rows.mask, sample.present[user], *masks])
    rows, weights, outcome = np.flatnonzero(mask), sample.weights_on(mask), _as_numbers(data)
    if outcome is None or len(rows) <= len(terms) + 1:
        return np.inf
    table = np.array(
        [*(term.values(sample, rows) for term in terms), data.rows.pick(outcome, rows)]
    )
    means = np.average(table, axis=1, weights=weights)
    table -= means[:, None]
    products = np.average(table * table[-1], axis=1, weights=weights)
    white = whiten(table[:-1], means[:-1], weights, True, np.zeros(len(terms), dtype=bool))
    explained = (products[:-1] @ white.matrix) ** 2
    count = len(rows)
    if weights is not None and sample.given_weights.kind == "frequency":
        count = max(count, weights.sum())
    residual = max(products[-1] - explained.sum(), 1e-30 * products[-1] + 1e-300) / (
        count - white.kept.sum() - 1
    )
    return float(
        explained[len(exogenous) :].sum() / max(white.kept[len(exogenous) :].sum(), 1) / residual
    )
