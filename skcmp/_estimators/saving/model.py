"""The system in a file: its equations as written, and what each learned from the rows.

Positions of parameters and covariance structures are not stored. They are made again by the code
that makes them in a fit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from skcmp._common import Integers
from skcmp._data.column import Column
from skcmp._data.design import Design
from skcmp._data.expression import Expression
from skcmp._data.table import Table
from skcmp._estimators.extended_probit import PotentialProbit
from skcmp._estimators.saving.codec import (
    FLOATS,
    INTEGER,
    INTEGERS,
    TEXT,
    by_name,
    listed,
    optional,
    record,
    together,
)
from skcmp._estimators.saving.designs import CONDITION, read_design, write_design
from skcmp._estimators.saving.values import ARRAY, EQUATION, VALUE
from skcmp._model.build import empty_layout
from skcmp._model.components import LearnedEquation, assemble_components, right_side_of
from skcmp._model.covariances import CovarianceBuilder
from skcmp._model.dependence import Dependence
from skcmp._model.domains import Domain
from skcmp._model.specification import Resolved, Specification, specify
from skcmp._model.system import Component, LinearPredictor, System, Variants
from skcmp._options import Options
from skcmp._parameters.layout import Layout
from skcmp.equations import Probit
from skcmp.equations._equation import Equation

#: Equations are referred to by their places in the file's list of them.
_EQUATIONS = listed(INTEGER, frozenset)
#: Each formula, and the column that says where it is needed.
_RIGHT_SIDES = listed(together(TEXT, optional(TEXT)))
_VARIANTS = record(Variants, levels=by_name(ARRAY), combinations=("codes", INTEGERS))
_VALUE_OUTSIDE = record(Column, name=TEXT, values=FLOATS, kind=TEXT, labels=optional(ARRAY))
_DOMAIN = record(
    Domain,
    regime=("switch", listed(CONDITION, tuple)),
    fitted_outside=("wider", _EQUATIONS),
    read_outside_by=("readers", _EQUATIONS),
    value_outside=("fill", optional(listed(_VALUE_OUTSIDE, tuple))),
    sometimes_missing=("gappy", listed(TEXT, frozenset)),
    errors_by_levels=("error_levels", by_name(ARRAY)),
)


def write_system(system: System) -> dict[str, Any]:
    read = (
        name
        for equation in system.specifications
        for name in (*equation.outcomes, *equation.regressors, *equation.random)
    )
    return {
        "columns": list(dict.fromkeys(read)),
        "equations": [_write_equation(system, k) for k in range(len(system.components))],
        "groups": [level.column for level in system.levels],
        "errors_seen_together": listed(INTEGERS).write(system.errors.blocks),
    }


def _write_equation(system: System, k: int) -> dict[str, Any]:
    component = system.components[k]
    specification, equation = component.specification, component.specification.equation
    texts = (expression.text for expression in specification.right_sides)
    return {
        **_write_as_written(equation),
        "right_sides": _RIGHT_SIDES.write(zip(texts, specification.availability, strict=True)),
        "outcome": by_name(VALUE).write(equation._outcome_facts(component.family)),
        "latent_variables": [_write_predictor(system, j) for j in component.dimensions],
        "scale": None if component.scale is None else write_design(component.scale),
        "errors_by": _VARIANTS.write(component.variants),
        "where": optional(CONDITION).write(specification.where),
        "domain": _DOMAIN.write(system.domains[k]),
        "selected_by": _EQUATIONS.write(system.selectors[k]),
    }


def _write_predictor(system: System, j: int) -> dict[str, Any]:
    random = {
        level.column: write_design(effect.design)
        for level in system.levels
        for effect in level.effects
        if effect.dimension == j
    }
    predictor = system.predictors[j]
    return {"name": predictor.name, "design": write_design(predictor.design), "random": random}


def _write_as_written(equation: Equation) -> dict[str, Any]:
    """ExtendedProbit's outcome is a probit, with coefficients by the levels of a treatment."""
    if type(equation) is not PotentialProbit:
        return {"equation": EQUATION.write(equation)}
    probit = Probit(**_keywords_of_probit(equation))
    return {"equation": EQUATION.write(probit), "coefficients_by": equation.treatment}


def _keywords_of_probit(equation: Equation) -> dict[str, Any]:
    return {field.name: getattr(equation, field.name) for field in fields(Probit)}


def read_equations(stored: dict[str, Any]) -> list[Equation]:
    """As they were written. Nothing in them is run."""
    equations = []
    for item in stored["equations"]:
        equation = EQUATION.read(item["equation"])
        if "coefficients_by" in item:
            treatment = optional(TEXT).read(item["coefficients_by"])
            equation = PotentialProbit(**_keywords_of_probit(equation), treatment=treatment)
        equations.append(equation)
    return equations


def read_system(stored: dict[str, Any], options: Options) -> System:
    items = stored["equations"]
    resolved = [
        Resolved(optional(CONDITION).read(item["where"]), _RIGHT_SIDES.read(item["right_sides"]))
        for item in items
    ]
    specifications = specify(
        read_equations(stored),
        Table.of_names(listed(TEXT).read(stored["columns"])),
        options.handle_unknown == "ignore",
        resolved,
        options.equation_limit,
    )
    layout = empty_layout(options.pairwise)
    learned = list(map(_read_learned, items, specifications))
    components, predictors = assemble_components(Dependence(specifications), learned, layout)
    builder = _SavedCovariances(components, predictors, layout, stored)
    errors, first_error, levels = builder.build(options.covariance, options)
    return System(
        components=tuple(components),
        predictors=tuple(predictors),
        layout=layout,
        errors=errors,
        first_error=first_error,
        levels=levels,
        selectors=tuple(_EQUATIONS.read(item["selected_by"]) for item in items),
        domains=tuple(_DOMAIN.read(item["domain"]) for item in items),
    )


def _read_learned(stored: dict[str, Any], specification: Specification) -> LearnedEquation:
    family = specification.equation._restore(**by_name(VALUE).read(stored["outcome"]))
    designs = [
        read_design(variable["design"], right_side_of(specification, dimension))
        for variable, dimension in zip(stored["latent_variables"], family.dimensions, strict=True)
    ]
    scale = read_design(stored["scale"], specification.scale) if specification.scale else None
    return LearnedEquation(family, designs, scale, _VARIANTS.read(stored["errors_by"]))


class _SavedCovariances(CovarianceBuilder):
    """Takes from the file what a fit takes from the rows."""

    def __init__(
        self,
        components: Sequence[Component],
        predictors: Sequence[LinearPredictor],
        layout: Layout,
        stored: dict[str, Any],
    ) -> None:
        no_rows = np.empty((len(predictors), 0), dtype=bool)
        super().__init__(components, predictors, Table({}, 0), no_rows, layout)
        self.stored = stored

    def _hierarchy(self) -> list[str]:
        return list(listed(TEXT).read(self.stored["groups"]))

    def _meetings(self, first_error: Integers, size: int) -> list[Integers]:
        return list(listed(INTEGERS).read(self.stored["errors_seen_together"]))

    def _random_design(self, expression: Expression, j: int, column: str) -> Design:
        variables = [v for item in self.stored["equations"] for v in item["latent_variables"]]
        return read_design(variables[j]["random"][column], expression)
