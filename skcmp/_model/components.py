"""Learning each equation's outcome, designs and coefficients from the rows that it uses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skcmp._common import Mask, check_limit, listing, nearest
from skcmp._data.design import Design, learn_design
from skcmp._data.expression import Expression
from skcmp._data.table import Table
from skcmp._model.specification import Specification, latent_closure, modelled_by, reachable
from skcmp._model.system import Component, LinearPredictor, Variants
from skcmp._parameters.layout import Layout
from skcmp.equations._alternatives import read_available
from skcmp.equations._family import Dimension, Family


def referenced_rows(specifications: Sequence[Specification], present: Mask) -> Mask:
    """The rows on which each equation's latent outcome enters another, (equations, rows)."""
    referenced = np.zeros_like(present)
    for index in range(len(specifications)):
        for member in latent_closure(index, specifications) - {index}:
            referenced[member] |= present[index]
    return referenced


def needed_rows(dimension: Dimension, table: Table, present: Mask, referenced: Mask) -> Mask:
    """The rows on which a latent variable's index is needed."""
    own = present.copy()
    if dimension.available is not None:
        own[present] = read_available(dimension.available, table.select(present))
    return own | referenced


def learn_components(
    specifications: Sequence[Specification], table: Table, present: Mask, layout: Layout
) -> tuple[list[Component], list[LinearPredictor]]:
    referenced = referenced_rows(specifications, present)
    outcomes = [
        _learn_outcome(own, table, present[k], referenced[k])
        for k, own in enumerate(specifications)
    ]
    names = [dimension.name for outcome in outcomes for dimension in outcome.dimensions]
    check_limit("equations", len(names), "Each alternative of a choice counts as one.")
    components: list[Component] = []
    predictors: list[LinearPredictor] = []
    for k, (own, outcome) in enumerate(zip(specifications, outcomes, strict=True)):
        start = len(predictors)
        for dimension in outcome.dimensions:
            rows = table.select(needed_rows(dimension, table, present[k], referenced[k]))
            predictors.append(_index(k, dimension, _design(own, dimension, rows), names, layout))
        rows = table.select(present[k] | referenced[k])
        components.append(_component(own, outcome, np.arange(start, len(predictors)), rows, layout))
    _absorb_regressors(components, predictors)
    return components, predictors


def _learn_outcome(own: Specification, table: Table, present: Mask, referenced: Mask) -> Family:
    if not own.outcomes and not referenced.any():
        raise ValueError(
            f"The Latent equation {own.name!r} has no indicator: add latent({own.name}) to the "
            "equations that it moves."
        )
    if own.outcomes and not present.any():
        where = f", where={own.where.text!r} does not hold," if own.where else ""
        raise ValueError(
            f"Equation {own.name!r} has no rows: on each, its outcome is missing (NaN){where} or "
            "the row is dropped for a missing regressor or a weight of zero."
        )
    return own.equation._learn(table.select(present))


def _design(own: Specification, dimension: Dimension, table: Table) -> Design:
    if table.n_rows == 0:
        raise ValueError(f"The alternative {dimension.name!r} is available on no row. Remove it.")
    written = {expression.text: expression for expression in own.right_sides}
    expression = written.get(dimension.right_side) or Expression("1", "1", (), ())
    design = learn_design(expression, table, dimension.constant)
    split = own.equation._coefficients_by
    return design if split is None else design.split_by(split, _levels(split, table))


def _levels(column: str, table: Table) -> np.ndarray:
    levels = table[column].levels()
    table[column].refuse_unclean_labels()
    return levels


def _index(
    owner: int, dimension: Dimension, design: Design, names: list[str], layout: Layout
) -> LinearPredictor:
    name = dimension.name
    if names.count(name) > 1:
        raise ValueError(f"Several equations or alternatives are called {name!r}. Rename one.")
    intercept = layout.add([f"{name}.Intercept"], "intercept", name)[0] if design.intercept else -1
    structural_coefs = {}
    for referent in design.expression.latent:
        if referent not in names:
            raise ValueError(
                f"latent({referent}) must name one latent variable. {nearest(referent, names)}"
            )
        structural_coefs[names.index(referent)] = layout.add(
            [f"{name}.latent({referent})"], "link", name
        )[0]
    slopes = []
    for term in design.terms:
        if design.split:
            kind = "intercept" if term.is_intercept else "slope"
            slopes.append(layout.add([name + term.name], kind, name)[0])
        else:
            shown = "`Intercept`" if term.name == "Intercept" else term.name
            slopes.append(layout.add([f"{name}.{shown}"], "slope", name)[0])
    return LinearPredictor(
        name, owner, design, int(intercept), np.array(slopes, dtype=np.intp), structural_coefs
    )


def _component(
    own: Specification, outcome: Family, dimensions: np.ndarray, table: Table, layout: Layout
) -> Component:
    added = [layout.add([p.name], p.kind, own.name)[0] for p in outcome.parameters]
    cuts = np.array(added, dtype=np.intp)
    scale = learn_design(own.scale, table, constant=False) if own.scale else None
    if scale is not None and not scale.terms:
        raise ValueError(
            f"The scale of equation {own.name!r} has no regressor. Add one, or drop it."
        )
    terms = scale.names if scale else ()
    positions = layout.add([f"scale.{own.name}.{term}" for term in terms], "scale", own.name)
    levels = {column: _levels(column, table) for column in own.equation._errors_by}
    codes = np.zeros((1, 0), dtype=np.intp)
    if levels:
        codes = np.unique([table[c].encode(labels) for c, labels in levels.items()], axis=1).T
        check_limit("levels of one outcome", len(codes), f"They are those of {listing(levels)}.")
    return Component(own, outcome, dimensions, cuts, scale, positions, Variants(levels, codes))


def _absorb_regressors(components: list[Component], predictors: list[LinearPredictor]) -> None:
    """Make links of the modelled regressors upstream of a truncated equation.

    Its probability of being sampled must integrate them out, which the reduced form does for a
    Linear outcome that enters as itself.
    """
    specifications = [component.specification for component in components]
    modelled = modelled_by(specifications)

    def causes(k: int) -> set[int]:
        own = specifications[k]
        return {i for column in own.regressors for i in modelled.get(column, ())} | own.refers_to

    for root, truncated in enumerate(specifications):
        for k in sorted(reachable([root], causes)) if truncated.equation.truncation else ():
            own = components[k]
            for column in (name for name in own.specification.regressors if name in modelled):
                sources = [components[i] for i in modelled[column]]
                index = predictors[own.dimensions[0]]
                term = index.design.plain_term(column)
                if term is None or not _can_absorb(own, column, sources):
                    raise ValueError(
                        f"The truncation of equation {truncated.name!r} must integrate out the "
                        f"modelled regressor {column!r} of {own.name!r}. That needs the outcome of "
                        "one Linear equation, which enters as a plain term."
                    )
                link = {int(sources[0].dimensions[0]): int(index.slopes[term])}
                predictors[own.dimensions[0]] = replace(index, absorbed=index.absorbed | link)


def _can_absorb(own: Component, column: str, sources: list[Component]) -> bool:
    specification = own.specification
    return (
        len(own.dimensions) == len(sources) == 1
        and sources[0].specification.equation._is_linear
        and column not in specification.side_columns + specification.equation._other_columns
    )
