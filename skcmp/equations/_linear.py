"""An outcome that is seen exactly."""

from dataclasses import dataclass

from skcmp._common import Floats
from skcmp._data.column import Column
from skcmp._data.table import Table
from skcmp.equations._equation import Equation
from skcmp.equations._family import Family, Marginal
from skcmp.equations._labels import outcome_numbers
from skcmp.equations._observation import EXACT, Observation


class ExactFamily(Family):
    """Any number, seen exactly."""

    def observe(self, table: Table) -> Observation:
        values = outcome_numbers(table[self.columns[0]])
        return Observation.of_one_form(EXACT, values, values)


class LinearFamily(ExactFamily):
    shows_latent = True

    def realise(self, latent: Floats, marginal: Marginal, table: Table) -> list[Column]:
        return [Column(self.columns[0], latent[0])]


@dataclass(frozen=True, repr=False)
class Linear(Equation):
    """A continuous outcome: ``y = y*``.

    Parameters
    ----------
    formula : str
        Such as ``"wage ~ educ + I(exper**2) + C(region)"``.
    {shared}

    Examples
    --------
    >>> from skcmp.equations import Linear
    >>> Linear("lwage ~ educ", where="inlf == 1")
    Linear('lwage ~ educ', where='inlf == 1')
    """

    _title = "linear"
    _is_linear = True

    def _learn(self, table: Table) -> Family:
        return LinearFamily(columns=self._outcomes, dimensions=self._dimension(None))
