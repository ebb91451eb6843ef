"""Truncation that applies only given other outcomes: a hurdle, or a truncated regime.

Truncation that applies to every row removes whole rows from the sample, and so conditions all
their outcomes. If a `where` on a modelled outcome decides whether it applies, it does not: that
outcome keeps its own distribution, and the truncated one is drawn within its limits given it. With
S the region's constraints on such selectors, U the limits that apply to every row, and T the
others, the region's weight is

    P(S, U) / P(S, U, T)
"""

from __future__ import annotations

from collections.abc import Sequence

from skcmp._model.system import System
from skcmp._prediction.distribution import LatentDistribution
from skcmp._prediction.moments import log_probability
from skcmp._prediction.plan import PlanStep
from skcmp._prediction.region import Region


def is_truncated(system: System, step: PlanStep) -> bool:
    return any(system.specifications[k].equation.truncation for k in step.variable.members)


def weigh_for_truncation(
    distribution: LatentDistribution, region: Region, steps: Sequence[PlanStep]
) -> Region:
    """The region, with the weight above."""
    system = distribution.system
    step_of = {k: step for step in steps for k in step.variable.members}
    selected = [limit for limit in region.limits if step_of[limit.equation].selectors]
    if not selected:
        return region
    everywhere = [limit for limit in region.limits if not step_of[limit.equation].selectors]

    # As in the likelihood, the chance of being sampled integrates out modelled regressors.
    truncated = {limit.equation for limit in region.limits}
    bare, absorbed = region, []
    for k in sorted(system.graph.upstream(truncated).intersection(step_of)):
        for column in system.specifications[k].outcomes:
            if any(
                column in system.specifications[i].regressors for i in system.upstream(truncated)
            ):
                bare = bare.solving(column, int(system.components[k].dimensions[0]))
                absorbed.append(column)

    selectors = {
        k
        for limit in selected
        for variable in step_of[limit.equation].selectors
        for k in variable.members
        if k not in system.upstream(truncated)
        and all(system.linear_source(column, [k]) is not None for column in absorbed)
    }
    kept = [c for c in region.constraints if c.equation in selectors] + everywhere
    before = log_probability(distribution, bare, kept)
    return region.weigh(before - log_probability(distribution, bare, kept + selected))


def refuse_truncated_effects(system: System, steps: Sequence[PlanStep]) -> None:
    """A fit truncates given the random effects, which a prediction has already integrated out."""
    for k in (k for step in steps for k in step.variable.members) if system.levels else ():
        specification = system.specifications[k]
        related = (system.specifications[i] for i in system.upstream([k]))
        if specification.equation.truncation and any(other.random for other in related):
            raise ValueError(
                f"Equation {specification.name!r} has both truncation and random effects, for "
                "which only kind='linear' is offered. For other predictions, average simulate()."
            )
