"""The strength of instruments: whether they add to the other regressors, and their F."""

from typing import NamedTuple

import numpy as np

from skcmp._common import Floats, Integers, Mask
from skcmp._model.sample import OutcomeData, Sample
from skcmp._model.whitening import Whitened, whiten

_FEW_ROWS = 500


class Regressor(NamedTuple):
    """A regressor: the sum of some rows of a latent variable's design, and the columns it reads."""

    dimension: int
    rows: tuple[int, ...]
    reads: frozenset[str]

    def values(self, sample: Sample, rows: Integers) -> Floats:
        data = sample.predictors[self.dimension]
        return np.sum([data.rows.pick(data.design[row], rows) for row in self.rows], axis=0)


def _as_numbers(data: OutcomeData) -> Floats | None:
    level = data.observation.level
    if data.guess is not None:
        return data.guess
    return data.observation.share if level is None else level.astype(np.float64)


def _shared_rows(sample: Sample, terms: list[Regressor], equations: list[int]) -> Mask:
    masks = [sample.predictors[j].rows.mask for j in {term.dimension for term in terms}]
    return np.logical_and.reduce([*sample.present[equations], *masks])


def _whitened(table: Floats, weights: Floats | None) -> Whitened:
    means = np.average(table, axis=1, weights=weights)
    return whiten(table - means[:, None], means, weights, True, np.zeros(len(table), dtype=bool))


def adds_to(sample: Sample, user: int, own: list[Regressor], excluded: list[Regressor]) -> bool:
    """Whether an excluded term is no combination of an equation's own; a few rows mostly tell."""
    rows = np.flatnonzero(_shared_rows(sample, own + excluded, [user]))
    if not excluded or len(rows) <= len(own) + 1:
        return bool(excluded)
    tables = (
        np.array([term.values(sample, part) for term in own + excluded])
        for part in (rows[:_FEW_ROWS], rows)
    )
    return any(_whitened(table, None).kept[len(own) :].any() for table in tables)


def first_stage_f(
    sample: Sample,
    sources: list[int],
    user: int,
    exogenous: list[Regressor],
    excluded: list[Regressor],
) -> float:
    """For the outcome of the first of `sources`, on the rows of equation `user`; inf if undefined.

    This is Sanderson and Windmeijer's F: it counts only what the instruments explain beyond their
    part in the other sources, of which those that have all the same rows are taken.
    """
    terms = exogenous + excluded
    mask = _shared_rows(sample, terms, [sources[0], user])
    rows, weights = np.flatnonzero(mask), sample.weights_on(mask)
    covering = (sample.outcomes[i] for i in sources if sample.present[i, rows].all())
    numbers = [(data, _as_numbers(data)) for data in covering]
    if numbers[0][1] is None or len(rows) <= len(terms) + 1:
        return np.inf
    outcomes = [data.rows.pick(own, rows) for data, own in numbers if own is not None]
    table = np.array([*(term.values(sample, rows) for term in terms), *outcomes])
    white = _whitened(table[: len(terms)], weights)
    table -= np.average(table, axis=1, weights=weights)[:, None]
    shares = 1 / len(rows) if weights is None else weights / weights.sum()
    products = table @ (table[len(terms) :] * shares).T
    explained = white.matrix.T @ products[: len(terms)]
    by_excluded = explained[len(exogenous) :]
    mix = np.append(1.0, -np.linalg.lstsq(by_excluded[:, 1:], by_excluded[:, 0], rcond=None)[0])
    total, count = mix @ products[len(terms) :] @ mix, len(rows)
    if weights is not None and sample.given_weights.kind == "frequency":
        count = max(count, weights.sum())
    residual = max(total - np.sum((explained @ mix) ** 2), 1e-30 * total + 1e-300)
    df = max(white.kept[len(exogenous) :].sum() - len(outcomes) + 1, 1)
    return float(np.sum((by_excluded @ mix) ** 2) / df / residual * (count - white.kept.sum() - 1))
