"""Generalised residuals (Gourieroux, Monfort, Renault and Trognon, 1987).

With y* an equation's latent variable, a row's residual is

    E[y* | what the row shows of that equation] - E[y*]

Both are predictions, so every outcome type has one: y less its index for a linear equation, and
the inverse Mills ratio, with the outcome's sign, for a probit.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skcmp._common import Floats, Mask
from skcmp._data.table import Table
from skcmp._postestimation.features import offered_rows
from skcmp._prediction.distribution import LatentDistribution, Model
from skcmp._prediction.events import Variable
from skcmp._prediction.expansion import Expansion
from skcmp._prediction.integrand import Integrand
from skcmp._prediction.plan import plan_for
from skcmp._prediction.region import LatentMean, Region
from skcmp._prediction.step_equation import StepEquation


class _LatentIntegrand(Integrand):
    """The latent variable itself, which under a copula is the normal error and not the index."""

    @property
    def needs_effects(self) -> bool:
        """The error's bounds depend on the random effects, so they are integrated out."""
        return True

    def measured(self, region: Region, equation: StepEquation) -> Iterator[Region]:
        dimension = int(equation.component.dimensions[self.alternative])
        yield replace(region, value=LatentMean(dimension, equation.scenario))


def residuals(model: Model, variable: Variable, table: Table, present: Mask) -> Floats:
    """Shape (the variable's latent variables, rows); NaN on the rows that it does not use.

    `present` is (equations, rows). Each row takes the regime that it belongs to.
    """
    system = model.system
    first = system.components[variable.members[0]]
    if not first.specification.outcomes:
        raise ValueError(f"{variable.name!r} is never observed, so it has no residuals.")
    alternatives = [a for a in range(len(first.dimensions)) if variable.alternative in (None, a)]
    values = np.full((len(alternatives), table.n_rows), np.nan)
    for k in variable.members:
        equation = Variable((k,), system.components[k].name)
        for column, alternative in zip(values, alternatives, strict=True):
            offered = offered_rows(system, table, system.components[k].dimensions[alternative])
            rows = present[k] if offered is None else present[k] & offered
            if rows.any():
                column[rows] = _mean_error(model, equation, alternative, table.select(rows))
    return values


def _mean_error(model: Model, equation: Variable, alternative: int, table: Table) -> Floats:
    distribution = LatentDistribution(model, table)
    integrand = _LatentIntegrand(equation, observed=False, alternative=alternative)
    seen = plan_for(model.system, [], [equation], {}, table.names)
    unseen = plan_for(model.system, [equation], [], {}, table.names)
    with np.errstate(all="ignore"):
        given, mean = (
            Expansion(distribution, plan, {}, integrand, sampled=False).total().mean
            for plan in (seen, unseen)
        )
    return np.where(distribution.unknown, np.nan, given - mean)
