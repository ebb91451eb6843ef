"""Weights that cannot be used, or that will not do what their caller may expect."""

import numpy as np

from skcmp._common import Floats
from skcmp._model.sample import Sample
from skcmp._reporting.findings import Finding

#: The sandwich squares the weights, which must then neither overflow nor vanish.
_WEIGHT_RANGE = 1e100


def _weight_layers(sample: Sample) -> list[Floats]:
    """The rows' weights, if any, and those of each level of groups."""
    layers = [sample.given_weights.rows, *(sample.grouping.weights if sample.grouping else ())]
    return [own for own in layers if own is not None]


def refuse_weights(sample: Sample) -> None:
    weights = sample.given_weights
    if weights.kind in ("analytic", "importance") and not weights.given:
        raise ValueError(
            f"weight_type={weights.kind!r} does not apply: fit was given no sample_weight."
        )
    for largest in (own.max() for own in _weight_layers(sample)):
        if not 1 / _WEIGHT_RANGE <= largest <= _WEIGHT_RANGE:
            raise ValueError(
                f"The largest weight is {largest:.3g}, which is too extreme to compute with. "
                "Divide the weights by their mean."
            )


def doubt_frequencies(sample: Sample) -> list[Finding]:
    layers = _weight_layers(sample) if sample.given_weights.kind == "frequency" else []
    if not any((own % 1).any() for own in layers):
        return []
    message = (
        "The weights are not whole numbers, but weight_type='frequency' counts them as "
        "repeated rows. If they are sampling weights, the standard errors need "
        "weight_type='probability'."
    )
    return [Finding(UserWarning, message)]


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
