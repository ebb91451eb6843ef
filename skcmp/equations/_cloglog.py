"""A binary outcome with the complementary log-log link."""

from dataclasses import dataclass

from skcmp._common import Floats, Mask
from skcmp._data.table import Table
from skcmp.equations._copula import CopulaEquation, LabelledCopulaFamily, Sloped
from skcmp.equations._family import Family
from skcmp.equations._probit import BinaryFamily, learn_binary
from skcmp.equations._special import LOG_MEDIAN_HAZARD, log_exponential_tail, log_hazard_at


class CloglogFamily(LabelledCopulaFamily, BinaryFamily):
    """F(v) = exp(-exp(index - v)), which is an exponential distribution's upper tail."""

    def is_high(self, values: Floats, index: Floats, parameters: Floats) -> Mask:
        return index - values < LOG_MEDIAN_HAZARD

    def log_tail(
        self, values: Floats, upper: Mask, index: Floats, parameters: Floats, derivatives: bool
    ) -> Sloped:
        log_tail, slope = log_exponential_tail(index - values, ~upper)
        return Sloped(log_tail, slope[None] if derivatives else None)

    def quantile(self, scores: Floats, index: Floats, parameters: Floats) -> Floats:
        return index - log_hazard_at(-scores)


@dataclass(frozen=True, repr=False)
class Cloglog(CopulaEquation):
    """A binary outcome whose probability of success is ``1 - exp(-exp(index))``.

    {copula}

    Parameters
    ----------
    formula : str
        Such as ``"died ~ age + dose"``. The outcome has any two labels; the greater, or the later
        category, is the success.
    {shared}
    """

    _title = "complementary log-log"
    _has_labels = True

    def _learn(self, table: Table) -> Family:
        return learn_binary(table[self._outcomes[0]], self._dimension(1.0), CloglogFamily)
