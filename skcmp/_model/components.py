"""Learning each equation's outcome, designs and coefficients from the rows that it uses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skcmp._common import Integers, Mask, check_limit, listing, nearest
from skcmp._data.column import Column
from skcmp._data.design import Design, learn_design
from skcmp._data.expression import Expression
from skcmp._data.table import Table
from skcmp._model.dependence import Dependence
from skcmp._model.specification import Specification
from skcmp._model.system import Component, LinearPredictor, Variants, linear_source
from skcmp._parameters.layout import Layout
from skcmp.equations._alternatives import read_available
from skcmp.equations._family import Dimension, Family


class LearnedEquation(NamedTuple):
    """All that an equation takes from its rows. `designs` go with its family's dimensions."""

    family: Family
    designs: Sequence[Design]
    scale: Design | None
    variants: Variants


def referenced_rows(graph: Dependence, present: Mask) -> Mask:
    """The rows on which each equation's latent outcome enters another, (equations, rows)."""
    referenced = np.zeros_like(present)
    for k in range(len(present)):
        for member in graph.latent_closure(k) - {k}:
            referenced[member] |= present[k]
    return referenced


def needed_rows(dimension: Dimension, table: Table, present: Mask, referenced: Mask) -> Mask:
    """The rows on which a latent variable's linear predictor is needed."""
    offered = present.copy()
    if dimension.available is not None:
        offered[present] = read_available(dimension.available, table.select(present))
    return offered | referenced


def learn_components(
    graph: Dependence, table: Table, present: Mask, layout: Layout, limit: str
) -> tuple[list[Component], list[LinearPredictor]]:
    """Each equation and each latent variable. Their parameters are added to `layout`."""
    specifications, referenced = graph.specifications, referenced_rows(graph, present)
    families = [
        _learn_family(specification, table, present[k], referenced[k])
        for k, specification in enumerate(specifications)
    ]
    names = [dimension.name for family in families for dimension in family.dimensions]
    check_limit(limit, len(names), "Each alternative of a choice counts as one.")
    learned = []
    for k, (specification, family) in enumerate(zip(specifications, families, strict=True)):
        designs = []
        for dimension in family.dimensions:
            rows = table.select(needed_rows(dimension, table, present[k], referenced[k]))
            designs.append(_design(specification, dimension, rows))
        rows = table.select(present[k] | referenced[k])
        scale = _scale_design(specification, rows)
        variants = _variants(specification.equation._errors_by, rows)
        learned.append(LearnedEquation(family, designs, scale, variants))
    return assemble_components(graph, learned, layout)


def assemble_components(
    graph: Dependence, learned: Sequence[LearnedEquation], layout: Layout
) -> tuple[list[Component], list[LinearPredictor]]:
    """As `learn_components`, from what was learned of each equation, with no need of rows."""
    names = [dimension.name for equation in learned for dimension in equation.family.dimensions]
    components: list[Component] = []
    predictors: list[LinearPredictor] = []
    for k, (specification, equation) in enumerate(zip(graph.specifications, learned, strict=True)):
        first = len(predictors)
        shared = (
            f"{specification.name}.{name}" for _, name in equation.family.dimensions[0].shared
        )
        layout.add(shared, "slope", specification.name)
        for dimension, design in zip(equation.family.dimensions, equation.designs, strict=True):
            predictors.append(_predictor(k, specification.name, dimension, design, names, layout))
        dimensions = np.arange(first, len(predictors))
        components.append(_component(specification, equation, dimensions, layout))
    return components, _with_absorbed_regressors(graph, components, predictors)


def _learn_family(
    specification: Specification, table: Table, present: Mask, referenced: Mask
) -> Family:
    name, where = specification.name, specification.where
    if not specification.outcomes and not referenced.any():
        raise ValueError(
            f"The Latent equation {name!r} has no indicator: add latent({name}) to the equations "
            "that it moves."
        )
    if specification.outcomes and not present.any():
        excluded = f", where={where.text!r} does not hold," if where else ""
        raise ValueError(
            f"Equation {name!r} has no rows: on each, its outcome is missing (NaN){excluded} or "
            "the row is dropped for a missing regressor or a weight of zero."
        )
    return specification.equation._learn(table.select(present))


def right_side_of(specification: Specification, dimension: Dimension) -> Expression:
    """The rows that are used settle the base of a choice that has one formula, so its right
    side may not have been written. It has just the `shared` columns."""
    for expression in specification.right_sides:
        if expression.text == dimension.right_side:
            return expression
    columns = {column: Column(column, np.empty(0)) for column, _ in dimension.shared}
    return Expression.parse(dimension.right_side, Table(columns, 0), dimension.name)


def _design(specification: Specification, dimension: Dimension, table: Table) -> Design:
    if table.n_rows == 0:
        raise ValueError(f"The alternative {dimension.name!r} is available on no row. Remove it.")
    design = learn_design(right_side_of(specification, dimension), table, dimension.constant)
    split = specification.equation._coefficients_by
    return design if split is None else design.split_by(split, _levels(split, table))


def _levels(column: str, table: Table) -> np.ndarray:
    levels = table[column].levels()
    table[column].refuse_unclean_labels()
    return levels


def _predictor(
    owner: int,
    equation: str,
    dimension: Dimension,
    design: Design,
    names: list[str],
    layout: Layout,
) -> LinearPredictor:
    """A latent variable, which is one of `names`, with its coefficients in `layout`."""
    name, shared = dimension.name, _shared_terms(dimension, design)
    if names.count(name) > 1:
        raise ValueError(f"Several equations or alternatives are called {name!r}. Rename one.")

    def add(suffix: str, kind: str) -> int:
        return int(layout.add([name + suffix], kind, name)[0])

    intercept = add(".Intercept", "intercept") if design.intercept else -1
    structural_coefs = {}
    for referent in design.expression.latent:
        if referent not in names:
            raise ValueError(
                f"latent({referent}) must name one latent variable. {nearest(referent, names)}"
            )
        structural_coefs[names.index(referent)] = add(f".latent({referent})", "link")
    slopes = []
    for place, term in enumerate(design.terms):
        if place in shared:
            slopes.append(layout.spellings[f"{equation}.{shared[place]}"])
        elif design.split:
            slopes.append(add(term.name, "intercept" if term.is_intercept else "slope"))
        else:
            shown = "`Intercept`" if term.name == "Intercept" else term.name
            slopes.append(add(f".{shown}", "slope"))
    return LinearPredictor(
        name, owner, design, intercept, np.array(slopes, dtype=np.intp), structural_coefs
    )


def _shared_terms(dimension: Dimension, design: Design) -> dict[int, str]:
    """The names of the coefficients that other alternatives have too, by place among the terms."""
    places = {}
    for column, name in dimension.shared:
        place = design.plain_term(column)
        if place is None or place in places:
            raise ValueError(
                f"The column {column!r} of varying[{name!r}] must hold numbers, and enter "
                f"{dimension.name!r} in no other way."
            )
        places[place] = name
    return places


def _component(
    specification: Specification, learned: LearnedEquation, dimensions: Integers, layout: Layout
) -> Component:
    """An equation, with its family's parameters and those of its scale in `layout`."""
    name = specification.name
    family, _, scale, variants = learned
    added = [layout.add([p.name], p.kind, name)[0] for p in family.parameters]
    parameters = np.array(added, dtype=np.intp)
    terms = scale.names if scale else ()
    scale_positions = layout.add([f"scale.{name}.{term}" for term in terms], "scale", name)
    return Component(
        specification, family, dimensions, parameters, scale, scale_positions, variants
    )


def _scale_design(specification: Specification, table: Table) -> Design | None:
    if specification.scale is None:
        return None
    design = learn_design(specification.scale, table, constant=False)
    if not design.terms:
        raise ValueError(
            f"The scale of equation {specification.name!r} has no regressor. Add one, or drop it."
        )
    return design


def _variants(errors_by: Sequence[str], table: Table) -> Variants:
    if not errors_by:
        return Variants({}, np.zeros((1, 0), dtype=np.intp))
    levels = {column: _levels(column, table) for column in errors_by}
    by_row = [table[column].encode(labels) for column, labels in levels.items()]
    codes = np.unique(by_row, axis=1).T
    check_limit("levels of one outcome", len(codes), f"They are those of {listing(levels)}.")
    return Variants(levels, codes)


def _with_absorbed_regressors(
    graph: Dependence, components: list[Component], predictors: list[LinearPredictor]
) -> list[LinearPredictor]:
    """The predictors, with the modelled regressors upstream of a truncated equation `absorbed`.

    Its probability of being sampled must integrate them out, which only the reduced form does.
    """
    answer = list(predictors)
    truncated = [k for k, member in enumerate(graph.specifications) if member.equation.truncation]
    pairs = [(root, k) for root in truncated for k in sorted(graph.upstream([root]))]
    for root, k in pairs:
        reader, j = components[k], components[k].dimensions[0]
        for column in (name for name in reader.specification.regressors if name in graph.modelled):
            source = linear_source(graph, components, predictors, column, [k])
            if source is None or len(reader.dimensions) > 1:
                raise ValueError(
                    f"The truncation of equation {components[root].name!r} must integrate out the "
                    f"modelled regressor {column!r} of {reader.name!r}. That needs the outcome of "
                    "one Linear equation, which enters as a plain term."
                )
            absorbed = answer[j].absorbed | answer[j].linear_terms({column: source})
            answer[j] = replace(answer[j], absorbed=absorbed)
    return answer
