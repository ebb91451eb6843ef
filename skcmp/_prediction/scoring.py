"""The likelihood of other data under a fitted system."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from skcmp._common import Floats, Mask
from skcmp._likelihood.block import Accuracy
from skcmp._likelihood.quadrature import count_nodes
from skcmp._model.blocks import BlockMaker
from skcmp._model.chunks import make_likelihood, whole_likelihood
from skcmp._model.dependence import reachable
from skcmp._model.sample import Sample
from skcmp._model.system import System
from skcmp._prediction.distribution import Model

#: Draws for a simulated box: enough that scores compare fits, and not their simulation errors.
_SCORE_DRAWS = 2048
#: Quadrature points for each random effect: the most of these that keep within the nodes allowed.
_SCORE_POINTS, _FEWEST_SCORE_POINTS, _SCORE_NODES = (64, 32, 24, 16), 12, 1000
#: Points for common factors. With up to three of them, a row is then good to about 1e-7.
_FACTOR_POINTS = 16
#: Boxes up to this size are not simulated, and need no seeds.
_MOST_EXACT_DIMENSIONS = 3
#: Mixes the columns' hashes, so that their order counts.
_HASH_PRIME = np.uint64(1_000_003)


def stages(system: System, scored: set[int]) -> list[tuple[set[int], set[int]]]:
    """The scored equations in batches, each with the equations that it is conditioned on.

    An outcome is no condition for one that it depends on. So one that is seen only on selected
    rows is a condition for the target, but not for the selection.
    """

    def observed_causes(k: int) -> set[int]:
        return {
            i
            for j in system.upstream([k])
            for i in system.modelling(system.specifications[j].regressors) | system.selectors[j]
        }

    causes = [reachable([k], observed_causes) - {k} for k in range(len(system.components))]
    unscored = system.modelling(system.modelled) - scored
    answer: list[tuple[set[int], set[int]]] = []
    remaining = set(scored)
    while remaining:
        known = (scored - remaining) | {k for k in unscored if not causes[k] & remaining}
        batch = {k for k in remaining if not causes[k] & remaining} or set(remaining)
        if answer and known == answer[-1][0] | answer[-1][1]:
            answer[-1][0].update(batch)
        else:
            answer.append((batch, known))
        remaining -= batch
    return answer


def log_likelihoods(
    model: Model, sample: Sample, targets: Collection[int], n_jobs: int | None
) -> tuple[Floats, Mask]:
    """Each row's log probability of the targets given the other outcomes, and which rows have any.

    A stage adds log f(batch, known) - log f(known, the batch was within its truncation limits).
    """
    system = model.system
    scored = reachable(list(targets), lambda k: system.selectors[k])
    informs = np.logical_or.reduce(sample.present[sorted(scored)])
    if not informs.any():
        return np.zeros(sample.n_rows), informs
    rows = np.flatnonzero(informs if sample.grouping is None else sample.used)
    parameters, accuracy = sample.centring(system).from_natural(model.natural), _accuracy(model)
    keys = _content_keys(system, sample)

    def log_density(seen: set[int], sampled: Collection[int] = ()) -> Floats:
        maker = BlockMaker(system, sample, seen, sampled, keys)
        return make_likelihood(maker, rows, n_jobs).values(parameters, accuracy)

    parts = [
        log_density(batch | known) - (log_density(known, batch) if known else 0.0)
        for batch, known in stages(system, scored)
    ]
    values = np.sum(parts, axis=0)
    if sample.grouping is None:
        return values, informs
    return _shares_of_groups(values, sample, informs), informs


def _shares_of_groups(values: Floats, sample: Sample, informs: Mask) -> Floats:
    """Each top-level group's value, shared equally among the rows that its weights stand for."""
    assert sample.grouping is not None
    codes, group_weights = sample.grouping.codes, sample.grouping.weights
    weights = np.ones(informs.sum()) if sample.weights is None else sample.weights[informs]
    for code, by_group in zip(codes[1:], group_weights[1:], strict=True):
        weights = weights * by_group[code[informs]]
    group, shares = codes[0][informs], np.zeros(sample.n_rows)
    shares[informs] = values[group] / np.bincount(group, weights)[group]
    return shares


def _accuracy(model: Model) -> Accuracy:
    """Fixed and high, whatever the fit used."""
    sizes = model.system.effect_sizes
    if not sizes:
        return Accuracy(replace(model.rule, n_draws=_SCORE_DRAWS), points=_FACTOR_POINTS)
    points = next(
        (p for p in _SCORE_POINTS if count_nodes(p, sizes) <= _SCORE_NODES), _FEWEST_SCORE_POINTS
    )
    return Accuracy(replace(model.rule, n_draws=_SCORE_DRAWS), points=points)


def _content_keys(system: System, sample: Sample) -> np.ndarray:
    """Seeds that depend on what a row holds and not on where it stands."""
    keys = np.zeros(sample.n_rows, dtype=np.uint64)
    columns = {c for s in system.specifications for c in (*s.outcomes, *s.regressors)}
    for column in sorted(columns) if len(system.predictors) > _MOST_EXACT_DIMENSIONS else ():
        if sample.table[column].labels is None:
            keys = keys * _HASH_PRIME + pd.util.hash_array(
                np.nan_to_num(sample.table[column].values) + 0.0
            )
    return keys


def gradients(
    model: Model, sample: Sample, accuracy: Accuracy, by_boxes: bool, n_jobs: int | None
) -> Floats:
    """Each unit's derivatives by the natural parameters; `accuracy`'s anchor is a working one.

    With `by_boxes`, the likelihood is never integrated over common factors.
    """
    system = model.system
    centring = sample.centring(system)
    likelihood, parameters = whole_likelihood(system, sample, model.natural, n_jobs, by_boxes)
    if accuracy.anchor is not None:
        accuracy = replace(accuracy, anchor=centring.from_working(accuracy.anchor))
    return likelihood.scores(parameters, accuracy, centring.jacobian(model.natural))
