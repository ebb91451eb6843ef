"""The two versions of the data that a prediction reads.

A margin or a treatment effect changes `X`, yet holds each row's errors where they were observed.
So the prediction is made on the counterfactual data, and its conditions on the factual data. Both
share each row's errors and random effects. In a plain prediction they are the same table.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto

from skcmp._common import Integers
from skcmp._data.column import Column
from skcmp._data.table import Table


class Scenario(Enum):
    #: `X` as it was observed.
    FACTUAL = auto()
    #: `X` with the changes of a margin or a treatment, if any.
    COUNTERFACTUAL = auto()


@dataclass(frozen=True, eq=False)
class Tables:
    """The same rows in both scenarios."""

    factual: Table
    counterfactual: Table

    def of(self, scenario: Scenario) -> Table:
        return self.factual if scenario is Scenario.FACTUAL else self.counterfactual

    def take(self, rows: Integers) -> Tables:
        factual = self.factual.take(rows)
        same = self.counterfactual is self.factual
        return Tables(factual, factual if same else self.counterfactual.take(rows))

    def assign(self, *columns: Column) -> Tables:
        """With these columns in both."""
        factual = self.factual.assign(*columns)
        same = self.counterfactual is self.factual
        return Tables(factual, factual if same else self.counterfactual.assign(*columns))
