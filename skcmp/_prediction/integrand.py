"""What a prediction averages, as the `value` of each region."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats
from skcmp._data.table import Table
from skcmp._prediction.events import Variable
from skcmp._prediction.region import LatentMean, Region
from skcmp._prediction.step_equation import StepEquation, is_function_of_latent
from skcmp.equations._family import Limit, read_limits


class Integrand(NamedTuple):
    """The variable whose mean is wanted.

    Attributes
    ----------
    observed : whether that is of the outcome, or else of the linear predictor of `alternative`.
    clip : limits that the outcome is clipped to, in place of those of its own.
    within : whether the mean is given that it is not clipped.
    """

    variable: Variable
    observed: bool
    clip: tuple[Limit, Limit] | None = None
    within: bool = False
    alternative: int = 0

    @property
    def needs_effects(self) -> bool:
        """Whether a copula's random effects bear on it; a linear predictor has them at 0."""
        return self.observed

    def needs_values(self, equation: StepEquation) -> bool:
        """Whether the mean is a sum over the outcome's values, and not the latent variable's."""
        return self.observed and is_function_of_latent(equation.family)

    def of_column(self, region: Region, table: Table, column: str) -> Region:
        """Average the values that the region has given to the outcome."""
        values, (lower, upper) = table[column].numbers(), self._clip_limits(table)
        region = replace(region, value=np.clip(values, lower, upper))
        return region.select(
            (lower < values) & (values <= upper) if self.within else ~np.isnan(values)
        )

    def measured(self, region: Region, equation: StepEquation) -> Iterator[Region]:
        """The region with its value, and one more for each end at which that is clipped."""
        family, table = equation.family, equation.table(region)
        if self.needs_values(equation):
            yield self.of_column(region, table, family.columns[0])
            return
        if family.is_copula:
            index = equation.distribution.index(equation.dimension, equation.scenario, region)
            yield replace(region, value=index)
            return
        dimension = int(equation.component.dimensions[self.alternative])
        latent = replace(region, value=LatentMean(dimension, equation.scenario))
        if not self.observed:
            yield latent
            return
        limits = self._clip_limits(table) if self.clip else family.limits(table)
        yield latent.constrain(equation.between(*limits))
        for limit, beyond in () if self.within else equation.tails(*limits):
            yield replace(region, value=limit).constrain(beyond)

    def _clip_limits(self, table: Table) -> tuple[Floats, Floats]:
        lower, upper = read_limits(self.clip or (None, None), table)
        if count := np.count_nonzero(lower >= upper):
            raise ValueError(f"In bounds, the lower is not below the upper on {count:,} rows.")
        return lower, upper
