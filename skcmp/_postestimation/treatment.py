"""Potential-outcome means and average treatment effects."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from skcmp._common import Floats, Integers, check_limit, label_text, listing
from skcmp._data.column import Column
from skcmp._data.levels import match_level
from skcmp._data.table import Table
from skcmp._model.system import System
from skcmp._postestimation.delta import Delta, Summand
from skcmp._postestimation.features import Feature, usable_levels
from skcmp._postestimation.frames import Keyed
from skcmp._postestimation.linearised import Linearised
from skcmp._postestimation.population import Population
from skcmp._prediction.causes import depends_on, descendants, endogenous_regressors
from skcmp._prediction.distribution import LatentDistribution, Model
from skcmp._prediction.events import Variable, variable_of_column
from skcmp._prediction.plan import plan_for
from skcmp._prediction.quantities import Quantity, response


class TreatmentEffects:
    """One outcome, with the treatment set on every row and the endogenous covariates' errors fixed.

    Attributes
    ----------
    quantity : the outcome's mean given those errors, for ``POM`` and ``ATE``.
    """

    def __init__(
        self,
        model: Model,
        delta: Delta,
        target: Variable,
        table: Table,
        treatment: str,
        features: Mapping[str, Feature],
        control: Any,
    ) -> None:
        self._model, self._delta, self._treatment = model, delta, treatment
        system = model.system
        table.require(treatment, "treatment_effects")
        self._downstream = descendants(system, treatment)
        table = table.without(self._downstream)
        self._levels = _levels(system, table, treatment, features)
        self.quantity, self._among_treated = _potential_outcomes(system, target, table, treatment)
        if treatment not in system.modelled and treatment in features:
            equations = self.quantity.plan.moved_equations(system)
            self._levels = usable_levels(system, equations, treatment, self._levels)
        self._control = 0 if control is None else match_level(control, self._levels)
        if self._control < 0:
            raise ValueError(
                f"control={control!r} is not a level of {treatment!r}, which has "
                f"{listing(self._levels)}."
            )

    def compute(self, population: Population) -> tuple[Keyed, list[bool]]:
        """The effects; and whether any row had a treatment and a prediction."""
        table, control = population.table.without(self._downstream), self._control
        received = self._received(table[self._treatment])
        assert population.weights is not None
        weights = population.weights * (received >= 0)
        means = self._means(self.quantity, range(len(self._levels)), table, weights)
        labels = dict(enumerate(map(label_text, self._levels)))
        results = {(f"POM[{label}]",): means[level] for level, label in labels.items()}
        del labels[control]
        for level, label in labels.items():
            results[f"ATE[{label}]",] = means[level] - means[control]
        for level, label in labels.items():
            of_treated = weights * (received == level)
            treated, untreated = self._means(
                self._among_treated, (level, control), table, of_treated
            )
            results[f"ATET[{label}]",] = treated - untreated
        return results, [not np.isnan(means[0].value).all()]

    def _received(self, column: Column) -> Integers:
        """Each row's position among the levels; -1 where the treatment is missing."""
        if self._model.missing == "raise" and (count := np.count_nonzero(column.missing)):
            raise ValueError(
                f"The treatment {column.name!r} is missing (NaN) on {count:,} rows. Leave them out."
            )
        return column.encode(self._levels)

    def _means(
        self, quantity: Quantity, codes: Iterable[int], table: Table, weights: Floats
    ) -> list[Linearised]:
        """The mean at each of these levels, over the rows that have a prediction at all of them."""
        if not weights.any():
            n_outcomes = 1 if quantity.outcomes is None else len(quantity.outcomes)
            return [self._delta.constant(np.full((n_outcomes, 1), np.nan)) for _ in codes]
        table, weights = table.select(weights > 0), weights[weights > 0]
        observed = LatentDistribution(self._model, table, table)
        arms = []
        for code in codes:
            column = Column.of_labels(self._treatment, self._levels, np.full(table.n_rows, code))
            arm = observed.with_columns(column)
            arms.append(Summand(arm, quantity(arm)))
            weights = weights * ~arm.unknown
        return [self._delta.linearise_sum(quantity, [arm], weights) for arm in arms]


def _levels(
    system: System, table: Table, treatment: str, features: Mapping[str, Feature]
) -> np.ndarray:
    if treatment in system.modelled:
        variable = variable_of_column(system, treatment)
        levels = variable.classes(system)
        if levels is None or len(system.specifications[variable.members[0]].outcomes) > 1:
            raise ValueError(
                f"The treatment {treatment!r} must be a discrete outcome in one column. For a "
                "continuous one, use margins."
            )
        return levels
    known = features[treatment].levels if treatment in features else None
    levels = table[treatment].distinct() if known is None else known
    if len(levels) < 2:
        raise ValueError(f"The treatment {treatment!r} has only the value {listing(levels)} in X.")
    check_limit(
        "levels of one outcome", len(levels), f"For a continuous {treatment!r}, use margins."
    )
    return levels


def _potential_outcomes(
    system: System, target: Variable, table: Table, treatment: str
) -> tuple[Quantity, Quantity]:
    """The outcome given the endogenous covariates; and given the treatment's own error too."""
    if not depends_on(system, target, treatment):
        raise ValueError(
            f"The treatment {treatment!r} does not enter equation {target.name!r}. For switching "
            "regimes, let equation name their outcome."
        )
    assignment = [variable_of_column(system, treatment)] if treatment in system.modelled else []
    endogenous = endogenous_regressors(system, [target, *assignment], table.names)
    covariates = [variable for variable in endogenous if variable not in assignment]
    everyone = plan_for(system, [target], covariates, {}, table.names)
    treated = plan_for(system, [target], covariates + assignment, {}, table.names)
    treated.check_movable()
    return (
        response(system, everyone, target).success_only(),
        response(system, treated, target).success_only(),
    )
