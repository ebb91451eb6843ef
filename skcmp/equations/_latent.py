"""A variable that is never observed."""

from dataclasses import dataclass

import numpy as np

from skcmp._common import Floats, Mask
from skcmp._data.column import Column
from skcmp._data.expression import split_formula
from skcmp._data.table import Table
from skcmp.equations._equation import Equation
from skcmp.equations._family import Family, Marginal, read_limits
from skcmp.equations._observation import BOX, Observation


class LatentFamily(Family):
    latent_only = True

    def observe(self, table: Table) -> Observation:
        return Observation.of_one_form(BOX, *read_limits((None, None), table))

    def realise(self, latent: Floats, marginal: Marginal, table: Table) -> list[Column]:
        return []


@dataclass(frozen=True, repr=False)
class Latent(Equation):
    """A factor that is seen only through the equations that have ``latent(name)`` as a regressor.

    It has no intercept, its error has unit variance and is correlated with no other, and its first
    loading is positive. It takes no `where`, `truncation` or `errors_by`.

    Parameters
    ----------
    formula : str
        Such as ``"ability ~ educ"``, or ``"ability ~ 1"`` for a factor without causes.
    {shared}
    """

    _title = "latent"
    _options_not_taken = ("where", "truncation", "errors_by")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._refuse(*self._options_not_taken, reason="its outcome is never observed")

    def _check_formula(self) -> None:
        if len(split_formula(self.formula)[0]) != 1:
            raise ValueError(f"Latent takes a formula like 'ability ~ x', not {self.formula!r}.")

    @property
    def _outcomes(self) -> tuple[str, ...]:
        return ()

    @property
    def _name(self) -> str:
        return self.name or split_formula(self.formula)[0][0]

    def _present(self, table: Table) -> Mask:
        return np.zeros(table.n_rows, dtype=bool)

    def _learn(self, table: Table) -> Family:
        dimensions = self._dimension(1.0, constant=False, correlated=False)
        return LatentFamily(columns=(), dimensions=dimensions)
