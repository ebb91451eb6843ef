"""A share between 0 and 1."""

from dataclasses import dataclass

import numpy as np

from skcmp._common import Floats, Mask, listing
from skcmp._data.column import Column
from skcmp._data.table import Table
from skcmp.equations._equation import Equation
from skcmp.equations._family import Family, Marginal, read_limits
from skcmp.equations._labels import outcome_numbers
from skcmp.equations._observation import FRACTION, Observation


class FractionalFamily(Family):
    quasi = True
    is_share = True

    def observe(self, table: Table) -> Observation:
        share = read_share(table[self.columns[0]])
        return Observation.of_one_form(FRACTION, *read_limits((None, None), table), share=share)

    def realise(self, latent: Floats, marginal: Marginal, table: Table) -> list[Column]:
        return [Column(self.columns[0], (latent[0] > 0).astype(np.float64))]

    def counts(self, observation: Observation) -> dict[str, Mask]:
        assert observation.share is not None
        return {"at 0": observation.share == 0, "at 1": observation.share == 1}


def read_share(column: Column) -> Floats:
    """The column's values, which must lie in [0, 1]."""
    share = outcome_numbers(column)
    if len(outside := share[(share < 0) | (share > 1)]):
        raise ValueError(
            f"The fractional outcome {column.name!r} must lie between 0 and 1, but has "
            f"{listing(outside, 3)}. Divide percentages by 100."
        )
    return share


@dataclass(frozen=True, repr=False)
class FractionalProbit(Equation):
    """A share whose mean is ``P(y* > 0)``, by Papke and Wooldridge's quasi-likelihood.

    A row with share s counts s times as a success and 1 - s times as a failure. Standard errors
    are robust by default.

    Parameters
    ----------
    formula : str
        Such as ``"participation ~ match_rate + age"``.
    {shared}
    """

    _title = "fractional probit"

    def _learn(self, table: Table) -> Family:
        return FractionalFamily(columns=self._outcomes, dimensions=self._dimension(1.0))
