"""Sampling designs that can be used, but that are probably not what their caller meant."""

from collections.abc import Iterator

import numpy as np

from skcmp._common import Floats, listing
from skcmp._data.column import Column
from skcmp._model.sample import Sample
from skcmp._model.survey import SurveyColumns
from skcmp._model.survey_designs import ReplicateDesign, SurveyDesign
from skcmp._reporting.findings import Finding

#: Replicate weights average to the full weights. They are doubted if they miss by this factor.
_MISMATCH = 2.0


def doubt_design(sample: Sample, columns: SurveyColumns, survey: SurveyDesign) -> list[Finding]:
    labels = [*columns.clusters, *([columns.strata] if columns.strata else [])]
    messages = [message for column in labels for message in _padded_labels(column)]
    if isinstance(survey, ReplicateDesign):
        messages += _unlike_full_weights(sample, survey)
    return [Finding(UserWarning, message) for message in messages]


def _padded_labels(column: Column) -> Iterator[str]:
    """Spaces split one cluster into several. Case may not: many identifiers depend on it."""
    texts = column.distinct().tolist() if column.kind == "text" else []
    first_spelling: dict[str, str] = {}
    for text in texts:
        if (other := first_spelling.setdefault(text.strip(), text)) != text:
            yield (
                f"{column.name} has labels that differ only in spaces, such as "
                f"{listing([other, text])}, and they count as different. Use str.strip()."
            )
            return


def _unlike_full_weights(sample: Sample, survey: ReplicateDesign) -> Iterator[str]:
    """Some surveys publish factors, which have yet to be multiplied by the full weights."""
    used = survey.weights > 0
    weights, ratios = survey.weights[used], survey.multipliers.mean(axis=0)[used]
    on_scale = 1 / _MISMATCH < np.average(ratios, weights=weights) < _MISMATCH
    like_factors = _MISMATCH * np.std(ratios * weights) < np.std((ratios - 1) * weights)
    if not on_scale or (like_factors and np.ptp(weights) > weights.mean() / _MISMATCH):
        full = "sample_weight" if sample.grouping is None else "the top level's level_weights"
        yield (
            f"The replicate_weights do not average to {full}, as they should. Give the full "
            "sample's weights there. If the replicates are factors, multiply them by those weights."
        )


def doubt_indefinite(survey: SurveyDesign, scores: Floats) -> list[Finding]:
    message = (
        "The two-way covariance gave some combinations of the parameters a negative variance, "
        "which is set to 0. That happens with few clusters, or with dummies for them, whose own "
        "standard errors then mean nothing. Compare with each way of clustering alone."
    )
    return [Finding(UserWarning, message)] if survey.is_indefinite(scores) else []
