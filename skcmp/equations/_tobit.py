"""A continuous outcome that is censored at known limits."""

from dataclasses import dataclass

import numpy as np

from skcmp._common import Floats
from skcmp._data.column import Column
from skcmp._data.table import Table
from skcmp.equations._equation import Equation, check_limits
from skcmp.equations._family import Family, Limit, Marginal, read_limits
from skcmp.equations._labels import outcome_numbers
from skcmp.equations._observation import Observation


@dataclass(frozen=True, eq=False, kw_only=True)
class CensoredFamily(Family):
    left: Limit
    right: Limit

    shows_latent = True

    @property
    def censoring(self) -> tuple[Limit, Limit]:
        return self.left, self.right

    def limits(self, table: Table) -> tuple[Floats, Floats]:
        left, right = read_limits(self.censoring, table)
        if count := np.count_nonzero(left >= right):
            raise ValueError(
                f"For {self.columns[0]!r}, left={self.left!r} is not below "
                f"right={self.right!r} on {count:,} rows."
            )
        return left, right

    def observe(self, table: Table) -> Observation:
        left, right = self.limits(table)
        values = outcome_numbers(table[self.columns[0]])
        # A value that was stored at its limit in float32 may have been rounded to just inside it.
        names = [name for name in (*self.columns, *self.censoring) if isinstance(name, str)]
        stored = np.float32 if any(table[name].single for name in names) else np.float64
        at_left = values.astype(stored, copy=False) <= left.astype(stored, copy=False)
        at_right = values.astype(stored, copy=False) >= right.astype(stored, copy=False)
        return Observation.between(
            np.where(at_left, -np.inf, np.where(at_right, right, values)),
            np.where(at_right, np.inf, np.where(at_left, left, values)),
        )

    def realise(self, latent: Floats, marginal: Marginal, table: Table) -> list[Column]:
        return [Column(self.columns[0], np.clip(latent[0], *self.limits(table)))]


@dataclass(frozen=True, repr=False, kw_only=True)
class Tobit(Equation):
    """A censored outcome: ``y*`` clipped to its limits.

    Parameters
    ----------
    formula : str
        Such as ``"hours ~ educ + kids"``.
    left, right : float or str, optional
        The limits, as numbers or columns; give at least one. A value at or past a limit is
        censored there. A missing value in a column is no limit.
    {shared}
    """

    left: Limit = None
    right: Limit = None

    _title = "tobit"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_limits((self.left, self.right), "Tobit's (left, right)")

    @property
    def _other_columns(self) -> tuple[str, ...]:
        limits = tuple(limit for limit in (self.left, self.right) if isinstance(limit, str))
        return super()._other_columns + limits

    def _learn(self, table: Table) -> Family:
        return CensoredFamily(
            columns=self._outcomes,
            dimensions=self._dimension(None),
            left=self.left,
            right=self.right,
        )
