"""A binary outcome with a logistic error."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit, log_ndtr

from skcmp._common import Floats, Mask
from skcmp._data.table import Table
from skcmp.equations._copula import CopulaEquation, LabelledCopulaFamily, Sloped
from skcmp.equations._family import Family
from skcmp.equations._probit import BinaryFamily, learn_binary


class LogisticFamily(LabelledCopulaFamily):
    """F(v) = 1 / (1 + exp(index - v))."""

    def is_high(self, values: Floats, index: Floats, parameters: Floats) -> Mask:
        return values > index

    def log_tail(
        self, values: Floats, upper: Mask, index: Floats, parameters: Floats, derivatives: bool
    ) -> Sloped:
        sign = np.where(upper, 1.0, -1.0)
        log_odds = sign * (index - values)
        return Sloped(log_expit(log_odds), (sign * expit(-log_odds))[None] if derivatives else None)

    def quantile(self, scores: Floats, index: Floats, parameters: Floats) -> Floats:
        return index + log_ndtr(scores) - log_ndtr(-scores)


class LogitFamily(LogisticFamily, BinaryFamily):
    pass


@dataclass(frozen=True, repr=False)
class Logit(CopulaEquation):
    """A binary outcome whose probability of success is ``1 / (1 + exp(-index))``.

    {copula}

    Parameters
    ----------
    formula : str
        Such as ``"works ~ educ + kids"``. The outcome has any two labels; the greater, or the
        later category, is the success.
    {shared}
    """

    _title = "logit"
    _has_labels = True

    def _learn(self, table: Table) -> Family:
        return learn_binary(table[self._outcomes[0]], self._dimension(1.0), LogitFamily)
