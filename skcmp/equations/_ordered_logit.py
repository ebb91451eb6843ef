"""An outcome in ordered classes, with a logistic error."""

from dataclasses import dataclass

import numpy as np

from skcmp._common import Floats
from skcmp._data.table import Table
from skcmp._likelihood.bounds import Bounds, BoundsFunction
from skcmp.equations._copula import CopulaEquation
from skcmp.equations._family import Family, FamilyInput
from skcmp.equations._labels import ordered_labels
from skcmp.equations._logit import LogisticFamily
from skcmp.equations._observation import Form, Observation
from skcmp.equations._ordered import OrderedFamily


class OrderedLogitFamily(LogisticFamily, OrderedFamily):
    def inputs(self, observation: Observation) -> list[FamilyInput]:
        return OrderedFamily.inputs(self, observation)

    def bounds_function(self, form: Form) -> BoundsFunction:
        return self._cut_bounds

    def _cut_bounds(
        self, lower: Floats, upper: Floats, inputs: Floats, derivatives: bool
    ) -> Bounds:
        """The inputs are the index and two cuts. A cut moves its score as the index does, but the
        other way."""
        bounds = self._interval_bounds(inputs[1], inputs[2], inputs[:1], derivatives)
        if bounds.d_lower is None or bounds.d_upper is None:
            return bounds
        return bounds._replace(
            d_lower=np.outer([1, -1, 0], bounds.d_lower),
            d_upper=np.outer([1, 0, -1], bounds.d_upper),
        )


@dataclass(frozen=True, repr=False)
class OrderedLogit(CopulaEquation):
    """An ordered outcome with ``P(y <= level k) = 1 / (1 + exp(index - cut[k]))``.

    There is no intercept, and every cut is free.

    {copula}

    Parameters
    ----------
    formula : str
        Such as ``"health ~ age + income"``. The outcome holds numbers or an ordered Categorical.
    {shared}
    """

    _title = "ordered logit"
    _has_labels = True

    def _learn(self, table: Table) -> Family:
        return OrderedLogitFamily(
            columns=self._outcomes,
            dimensions=self._dimension(1.0, constant=False),
            labels=ordered_labels(table[self._outcomes[0]]),
        )
