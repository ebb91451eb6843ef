"""Weights that cannot be used, or that will not do what their caller may expect."""

import numpy as np
import pandas as pd

from skcmp._common import Floats, Integers
from skcmp._data.table import Table
from skcmp._model.sample import Sample
from skcmp._model.system import System
from skcmp._reporting.findings import Finding

#: The sandwich squares the weights, which must then neither overflow nor vanish.
_WEIGHT_RANGE = 1e100
#: Counts of identical rows are small, and some are 1. A survey's weights usually have a median
#: above the first of these and no 1, or a median above the second.
_LARGE_WEIGHT, _HUGE_WEIGHT = 10, 100
#: A table with no regressor has a row for each outcome, and at most this many.
_FEW_OUTCOMES = 32


def _weight_layers(sample: Sample) -> list[Floats]:
    """The rows' weights, if any, and those of each level of groups."""
    layers = [sample.given_weights.rows, *(sample.grouping.weights if sample.grouping else ())]
    return [layer for layer in layers if layer is not None]


def refuse_weights(sample: Sample) -> None:
    weights = sample.given_weights
    if weights.kind in ("analytic", "importance") and not weights.given:
        raise ValueError(
            f"weight_type={weights.kind!r} does not apply: fit was given no sample_weight."
        )
    for largest in (layer.max() for layer in _weight_layers(sample)):
        if not 1 / _WEIGHT_RANGE <= largest <= _WEIGHT_RANGE:
            raise ValueError(
                f"The largest weight is {largest:.3g}, which is too extreme to compute with. "
                "Divide the weights by their mean."
            )


def doubt_frequencies(system: System, sample: Sample, clustered: bool) -> list[Finding]:
    """Frequency weights that look like a survey's.

    The standard errors of a `clustered` fit are the same for both kinds.
    """
    if sample.given_weights.kind != "frequency":
        return []
    layers = _weight_layers(sample)
    large = [] if clustered else [layer[layer > 0] for layer in layers if _is_large(layer)]
    if any((layer % 1).any() for layer in layers):
        message = (
            "The weights are not whole numbers, but weight_type='frequency' counts them as "
            "repeated rows. If they are sampling weights, the standard errors need "
            "weight_type='probability'."
        )
    elif large and not _is_table_of_counts(system, sample):
        mean = large[0].mean()
        message = (
            f"The weights average {mean:,.0f}, and weight_type='frequency' counts each as that "
            "many identical observations. If they are sampling weights, the standard errors are "
            f"about {np.sqrt(mean):,.0f} times too small: use weight_type='probability'."
        )
    else:
        return []
    return [Finding(UserWarning, message)]


def _is_large(weights: Floats) -> bool:
    if weights.max() < _LARGE_WEIGHT:
        return False
    positive = weights[weights > 0]
    return bool(np.median(positive) >= (_LARGE_WEIGHT if positive.min() > 1 else _HUGE_WEIGHT))


def _is_table_of_counts(system: System, sample: Sample) -> bool:
    """Whether the rows are the cells of a cross-table, and not a sample of individuals.

    In a table the outcomes take few values, each pattern of regressors comes with several of
    them, and most cells have the same number of rows: one, unless the model ignores a dimension.
    """
    table = sample.table.select(sample.used)
    read = {name for equation in system.specifications for name in equation.regressors}
    read |= {level.column for level in system.levels}
    outcomes = _patterns(table, set(system.modelled))
    regressors = _patterns(table, read - set(system.modelled))
    cells = np.unique(regressors * len(outcomes) + outcomes, return_counts=True)[1]
    n_outcomes, n_regressors = outcomes.max() + 1, regressors.max() + 1
    crossed = len(cells) >= 1.5 * n_regressors and len(cells) >= n_outcomes * n_regressors / 2
    repeats = n_outcomes <= max(len(cells) / 2, _FEW_OUTCOMES)
    return bool(crossed and repeats and np.median(cells) == cells.max())


def _patterns(table: Table, columns: set[str]) -> Integers:
    """A code for each row's combination of values, from 0 up."""
    codes = np.zeros(table.n_rows, dtype=np.intp)
    for name in columns:
        values = pd.factorize(table[name].values)[0] + 1
        codes = pd.factorize(codes * (values.max() + 1) + values)[0]
    return codes


def doubt_rescaling(sample: Sample) -> list[Finding]:
    """Weights that differ only between groups are all 1 once they are rescaled within them."""
    given, used = sample.given_weights, sample.used
    if sample.grouping is None or given.levels or given.rows is None or sample.weights is None:
        return []
    if not (np.allclose(sample.weights[used], 1.0) and np.ptp(given.rows[used]) > 0):
        return []
    message = (
        f"sample_weight has no effect: {given.kind} weights are rescaled within each group of the "
        "random effects, and these are constant there. To weight the groups, use "
        "GeneralCMP(level_weights=...)."
    )
    return [Finding(UserWarning, message)]
