"""An outcome in ordered classes."""

from dataclasses import dataclass

import numpy as np

from skcmp._common import Floats, check_limit, listing
from skcmp._data.column import Column
from skcmp._data.table import Table
from skcmp.equations._equation import Equation
from skcmp.equations._family import CUTS, Family, Observation, read_limits


class OrderedFamily(Family):
    @property
    def n_cuts(self) -> int:
        assert self.labels is not None
        return len(self.labels) - 1

    def observe(self, table: Table) -> Observation:
        assert self.labels is not None
        level = table[self.columns[0]].encode(self.labels)
        return Observation.of_one_form(CUTS, *read_limits((None, None), table), level)

    def realise(self, latent: Floats, cuts: Floats, table: Table) -> list[Column]:
        assert self.labels is not None
        return [Column.of_labels(self.columns[0], self.labels, np.searchsorted(cuts, latent[0]))]


def ordered_labels(column: Column) -> np.ndarray:
    """The labels in `column`, lowest first, if their order is beyond doubt."""
    labels = column.distinct()
    if column.labels is not None and column.kind != "ordered":
        if labels.dtype.kind not in "biuf":
            raise ValueError(
                f"The ordered outcome {column.name!r} has the labels {listing(labels)}, in no "
                "known order. Use numbers, or pandas.Categorical(..., categories, ordered=True)."
            )
        labels = np.sort(labels)
    if len(labels) < 2:
        raise ValueError(
            f"The ordered outcome {column.name!r} has only one class, {listing(labels)}, on the "
            "rows that its equation uses."
        )
    advice = f"Group the values of {column.name!r}, or use Linear."
    check_limit("levels of one outcome", len(labels), advice)
    return labels


@dataclass(frozen=True, repr=False)
class OrderedProbit(Equation):
    """An ordered outcome: level k where ``cut[k - 1] < y* <= cut[k]``.

    There is no intercept, every cut is free, and the error has unit variance.

    Parameters
    ----------
    formula : str
        Such as ``"health ~ age + income"``. The outcome holds numbers or an ordered Categorical.
    {shared}
    """

    _title = "ordered probit"

    def _learn(self, table: Table) -> Family:
        return OrderedFamily(
            columns=self._outcomes,
            dimensions=self._dimension(1.0, constant=False),
            labels=ordered_labels(table[self._outcomes[0]]),
        )
