"""An outcome that is known to lie between two bounds."""

from dataclasses import dataclass

import numpy as np

from skcmp._common import Floats, Mask
from skcmp._data.column import Column
from skcmp._data.table import Table
from skcmp.equations._equation import Equation
from skcmp.equations._family import Family, Marginal, read_limits
from skcmp.equations._labels import refuse_named_classes
from skcmp.equations._observation import Observation


class IntervalFamily(Family):
    latent_only = True

    def observe(self, table: Table) -> Observation:
        return Observation.between(*read_interval(self.columns, table))

    def realise(self, latent: Floats, marginal: Marginal, table: Table) -> list[Column]:
        return [Column(name, latent[0]) for name in self.columns]


def read_interval(columns: tuple[str, ...], table: Table) -> tuple[Floats, Floats]:
    """The bounds in two columns, infinite where they are missing."""
    lower, upper = read_limits((columns[0], columns[1]), table)
    if count := np.count_nonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        raise ValueError(
            f"The lower bound {columns[0]!r} is greater than the upper bound {columns[1]!r}, or "
            f"the interval is empty, on {count:,} rows. Correct them, or swap the two columns."
        )
    return lower, upper


@dataclass(frozen=True, repr=False)
class Interval(Equation):
    """An outcome in known brackets: ``lo <= y* <= hi``.

    Parameters
    ----------
    formula : str
        Such as ``"lo + hi ~ educ"``. A missing bound is infinite, and equal bounds are an exact
        value. The equation is named after the lower bound.
    {shared}
    """

    _title = "interval"
    _outcome_counts = (2,)

    def _present(self, table: Table) -> Mask:
        for name in self._outcomes:
            refuse_named_classes(table[name])
        lower, upper = read_limits((self._outcomes[0], self._outcomes[1]), table)
        return (lower != -np.inf) | (upper != np.inf)

    def _learn(self, table: Table) -> Family:
        return IntervalFamily(columns=self._outcomes, dimensions=self._dimension(None))
