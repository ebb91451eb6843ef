"""A binary outcome."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from skcmp._common import Floats, listing
from skcmp._data.column import Column
from skcmp._data.table import Table
from skcmp.equations._equation import Equation
from skcmp.equations._family import Dimension, Family, Marginal, Start
from skcmp.equations._observation import BOX, Observation

#: The share of successes is kept this far from 0 and 1 for a starting value.
_LEAST_SHARE = 1e-4
#: The lower bound of each level, and the upper bound of the last.
_EDGES = np.array([-np.inf, 0.0, np.inf])


class BinaryFamily(Family):
    @property
    def success(self) -> object:
        assert self.labels is not None
        return self.labels.tolist()[1]

    def observe(self, table: Table) -> Observation:
        assert self.labels is not None
        level = table[self.columns[0]].encode(self.labels)
        return Observation.of_one_form(BOX, _EDGES[level], _EDGES[1:][level], level)

    def observe_level(self, level: int, table: Table) -> Observation:
        lower, upper = (np.full(table.n_rows, edge) for edge in _EDGES[level : level + 2])
        return Observation.of_one_form(BOX, lower, upper, np.full(table.n_rows, level))

    def start(
        self, observation: Observation, weights: Floats, centre: float, spread: float
    ) -> Start:
        """The constant that gives the share of successes."""
        share = np.average(np.asarray(observation.level), weights=weights)
        score = ndtri(np.clip(share, _LEAST_SHARE, 1 - _LEAST_SHARE))
        return Start(np.full(len(weights), score), np.empty(0))

    def realise(self, latent: Floats, marginal: Marginal, table: Table) -> list[Column]:
        assert self.labels is not None
        return [Column.of_labels(self.columns[0], self.labels, (latent[0] > 0).astype(np.intp))]


def learn_binary(
    column: Column, dimensions: tuple[Dimension], family: type[BinaryFamily] = BinaryFamily
) -> BinaryFamily:
    """The outcome whose two labels are those in `column`."""
    labels = column.distinct()
    problem = f"The binary outcome {column.name!r} has"
    if len(labels) < 2:
        raise ValueError(
            f"{problem} only one class, {listing(labels)}, on the rows that its equation uses. "
            "It needs both; in cross-validation, shuffle or stratify the folds."
        )
    if len(labels) > 2 and labels.dtype.kind == "f" and (labels % 1).any():
        raise ValueError(
            f"Unknown label type: continuous. {problem} the values {listing(labels)}. "
            "For shares between 0 and 1, use FractionalProbit."
        )
    column.refuse_missing_marks()
    if len(labels) > 2:
        raise ValueError(
            f"Only binary classification is supported. {problem} {len(labels)} values: "
            f"{listing(labels)}. Recode it, or use OrderedProbit or MultinomialProbit."
        )
    column.refuse_unclean_labels()
    if column.kind == "text" and np.diff(pd.to_numeric(labels, errors="coerce"))[0] < 0:
        raise ValueError(
            f"{problem} numbers as text, {listing(labels)}, whose order as text is the reverse. "
            "Use pandas.to_numeric."
        )
    return family(columns=(column.name,), dimensions=dimensions, labels=labels)


@dataclass(frozen=True, repr=False)
class Probit(Equation):
    """A binary outcome: a success where ``y* > 0``, with an error of unit variance.

    Parameters
    ----------
    formula : str
        Such as ``"works ~ educ + kids"``. The outcome has any two labels; the greater, or the
        later category, is the success.
    {shared}
    """

    _title = "probit"
    _has_labels = True

    def _learn(self, table: Table) -> Family:
        return learn_binary(table[self._outcomes[0]], self._dimension(1.0))
