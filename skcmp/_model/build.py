"""The two ways in: learn a system from training data, or read other data for a fitted one."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from skcmp._common import Mask, check_choice, check_limit, listing
from skcmp._data.table import Table
from skcmp._model.components import learn_components
from skcmp._model.covariances import CovarianceBuilder
from skcmp._model.dependence import Dependence
from skcmp._model.domains import learn_domains
from skcmp._model.row_selection import select_rows
from skcmp._model.sample import OutcomeData, Sample
from skcmp._model.specification import specify
from skcmp._model.system import Component, RandomLevel, System
from skcmp._model.weights import Weights
from skcmp._options import Options
from skcmp._parameters.layout import Layout
from skcmp.equations._equation import Equation

#: A class of one outcome selects another if this many of its rows would otherwise have had it.
_TELLING_ABSENCE = 8
#: A spread below this share of the mean is rounding error.
_ROUNDING = 1e-14


def learn_system(
    equations: Sequence[Equation],
    table: Table,
    weights: Weights,
    missing: str,
    covariance: Any,
    handle_unknown: str = "error",
    options: Options | None = None,
) -> tuple[System, Sample]:
    """`options` are an estimator's, for what its method and its covariance structure allow."""
    limit = options.equation_limit if options else "equations"
    graph = Dependence(specify(equations, table, handle_unknown == "ignore", limit=limit))
    present, dropped = select_rows(graph, table, weights.active(table), missing)
    layout = empty_layout(options is not None and options.pairwise)
    components, predictors = learn_components(graph, table, present, layout, limit)
    sample = Sample(components, predictors, table, present, weights, dropped)
    _check_variation(components, sample)
    needed = np.array([data.rows.mask for data in sample.predictors])
    builder = CovarianceBuilder(components, predictors, table, needed, layout)
    errors, first_error, levels = builder.build(covariance, options)
    if weights.levels and not levels:
        raise ValueError("level_weights does not apply: no equation has random effects.")
    for column in weights.levels:
        check_choice("A key of level_weights", column, [level.column for level in levels])
    sample.add_groups(levels)
    _check_subdivision(levels, sample)
    system = System(
        tuple(components),
        tuple(predictors),
        layout,
        errors,
        first_error,
        levels,
        _selectors(graph, sample),
        learn_domains(graph, table, np.array([data.needed.mask for data in sample.outcomes])),
    )
    _check_alternatives(system)
    return system, sample


def _check_alternatives(system: System) -> None:
    """The work of fitting a choice's covariance grows as the fifth power of its alternatives."""
    for component in system.components:
        if len(component.dimensions) > 1:
            members = np.concatenate([system.errors_of(j) for j in component.dimensions])
            if len(system.errors.correlation_parameters(members, members)) > len(members):
                advice = "Use iia=True in a MultinomialProbit, or merge some alternatives."
                check_limit(
                    "alternatives with free correlations", len(component.dimensions), advice
                )


def empty_layout(pairwise: bool) -> Layout:
    """A pairwise fit's algebra is sparse, so it may have more parameters."""
    return Layout("parameters in a pairwise fit" if pairwise else "parameters")


def read_sample(system: System, table: Table, weights: Weights, missing: str) -> Sample:
    for equation in system.specifications:
        read = (*equation.regressors, *equation.where_columns, *equation.random)
        for column in (*equation.outcomes, *read):
            table.require(column, f"Equation {equation.name!r}")
    present, dropped = select_rows(system.graph, table, weights.active(table), missing)
    if not present.any():
        raise ValueError(
            "No row has an outcome of the model: each is missing or left out by where."
        )
    sample = Sample(system.components, system.predictors, table, present, weights, dropped)
    sample.add_groups(system.levels)
    return sample


def _check_variation(components: Sequence[Component], sample: Sample) -> None:
    for component, data in zip(components, sample.outcomes, strict=True):
        if data.guess is not None and data.spread <= _ROUNDING * abs(data.centre):
            censored = (
                "" if data.observation.has_kind("exact").any() else ", and is always censored"
            )
            raise ValueError(
                f"The outcome of equation {component.name!r} has only the value "
                f"{listing(data.guess[:1])}{censored}, on the rows that it uses "
                f"(n_samples={len(data.guess)}). It must vary."
            )


def _check_subdivision(levels: Sequence[RandomLevel], sample: Sample) -> None:
    """Refuse one effect at two levels that have the same groups."""
    counts = [len(weights) for weights in sample.grouping.weights] if sample.grouping else []
    for (upper, n_upper), (lower, n_lower) in itertools.pairwise(zip(levels, counts, strict=True)):
        if n_upper == n_lower and set(upper.covariance.names) & set(lower.covariance.names):
            raise ValueError(
                f"Each group of {upper.column!r} holds only one group of {lower.column!r}, so "
                "their random effects cannot be told apart. List the highest level first in "
                "random=, or drop one."
            )


def _selectors(graph: Dependence, sample: Sample) -> tuple[frozenset[int], ...]:
    """Equations that another's `where` reads, or in one of whose classes it is never seen."""
    answer = []
    for k, specification in enumerate(graph.specifications):
        found, present = graph.switches(k), sample.present[k]
        if specification.outcomes and not present.all():
            for i, other in enumerate(sample.outcomes):
                if i != k and _has_unseen_class(other, present):
                    found.add(i)
        answer.append(frozenset(found))
    return tuple(answer)


def _has_unseen_class(data: OutcomeData, present: Mask) -> bool:
    """Whether another outcome, which is `present` on some rows, never is in a class of this one."""
    seen, level = present[data.rows.mask], data.observation.level
    if seen.all() or not seen.any():
        return False
    classes = data.observation.form if level is None else level + 1
    never = np.bincount(classes, seen) == 0
    return bool(np.bincount(classes)[never].sum() * seen.mean() >= _TELLING_ABSENCE)
