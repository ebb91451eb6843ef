"""Which errors and random effects a system has, and which of them may be correlated.

The answers go to a `CovarianceStructure`, which decides what the parameters are.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skcmp._common import Integers, Mask, check_choice, label_text, listing
from skcmp._data.design import Design, learn_design
from skcmp._data.expression import Expression
from skcmp._data.table import Table
from skcmp._model.nesting import order_levels
from skcmp._model.patterns import split_by_pattern
from skcmp._model.system import Component, Effect, LinearPredictor, RandomLevel
from skcmp._options import Options
from skcmp._parameters.covariance import CovarianceStructure, Members
from skcmp._parameters.layout import Layout
from skcmp._parameters.structures import structures
from skcmp._parameters.structures.exchangeable import equal_ties

RESIDUAL = "residual"
_DEFAULT = "unstructured"


class CovarianceBuilder:
    """Adds the covariance parameters to a layout. `needed` is (latent variables, rows).

    Only `_hierarchy`, `_meetings` and `_random_design` read rows; a saved fit overrides them.
    """

    def __init__(
        self,
        components: Sequence[Component],
        predictors: Sequence[LinearPredictor],
        table: Table,
        needed: Mask,
        layout: Layout,
    ) -> None:
        self.components, self.predictors, self.table = components, predictors, table
        self.needed, self.layout = needed, layout
        self.dimensions = [d for component in components for d in component.family.dimensions]
        self._restrictable: set[str] = set()

    def build(
        self, option: Any, options: Options | None
    ) -> tuple[CovarianceStructure, Integers, tuple[RandomLevel, ...]]:
        """The errors' covariance, each latent variable's first error, and the random levels."""
        columns = self._hierarchy()
        keywords = _keywords_by_level(option, [RESIDUAL, *columns])
        members, first_error = self._errors(structures()[keywords[RESIDUAL]].needs_meetings)
        errors = self._declare(keywords[RESIDUAL], replace(members, options=options))
        self._check_variants(errors, members.equation)
        levels = tuple(self._level(column, keywords[column]) for column in columns)
        self._check_random_covariances(levels)
        self._check_option_applies(option, keywords)
        return errors, first_error, levels

    def _declare(self, keyword: str, members: Members) -> CovarianceStructure:
        if (members.free & members.across).any():
            self._restrictable.add(members.level or RESIDUAL)
        return structures()[keyword].declare(members, self.layout)

    def _check_option_applies(self, option: Any, keywords: Mapping[str, str]) -> None:
        asked = {level for level, keyword in keywords.items() if keyword != _DEFAULT}
        idle = asked - self._restrictable
        if idle and (isinstance(option, Mapping) or idle == asked):
            raise ValueError(
                f"covariance={option!r} does not apply: it restricts errors or random effects "
                f"across equations, and at the level {listing(sorted(idle))} there is only one. "
                "For the alternatives of one choice, use iia or random_covariance."
            )

    def _errors(self, needs_meetings: bool) -> tuple[Members, Integers]:
        """One error for each variant of each latent variable, and each variable's first."""
        variants = [self._variant_names(predictor) for predictor in self.predictors]
        names = [name for group in variants for name in group]
        dimension = np.repeat(np.arange(len(variants)), [len(group) for group in variants])
        first_error = np.searchsorted(dimension, np.arange(len(variants)))
        everything = [np.arange(len(names))]
        blocks = self._meetings(first_error, len(names)) if needs_meetings else everything
        meet = np.zeros((len(names), len(names)), dtype=bool)
        for block in blocks:
            meet[np.ix_(block, block)] = True
        equation = np.array([predictor.owner for predictor in self.predictors])[dimension]
        correlated = np.array([self.dimensions[j].correlated for j in dimension])
        separate = np.array([self.components[k].family.independent for k in equation])
        within = equation == equation[:, None]
        members = Members(
            names=names,
            sds=[self.dimensions[j].sd for j in dimension],
            equation=equation,
            allowed=np.outer(correlated, correlated) & ~(within & separate),
            meet=meet,
            exclusive=(dimension == dimension[:, None]) & ~np.eye(len(names), dtype=bool),
            blocks=blocks,
            comparable=np.array([len(self.components[k].dimensions) == 1 for k in equation]),
        )
        return members, first_error

    def _variant_names(self, predictor: LinearPredictor) -> list[str]:
        """Such as ``wage[0]`` and ``wage[1]``, for an equation with `errors_by`."""
        variants = self.components[predictor.owner].variants
        if not variants.levels:
            return [predictor.name]
        names = []
        for codes in variants.codes:
            by_column = zip(variants.levels.values(), codes, strict=True)
            text = ",".join(label_text(levels[code]) for levels, code in by_column)
            names.append(f"{predictor.name}[{text}]")
        return names

    def _meetings(self, first_error: Integers, size: int) -> list[Integers]:
        """The largest sets of errors that occur together on a row."""
        if size == len(self.needed) and self.needed.all(axis=0).any():
            return [np.arange(size)]
        sets = self._errors_by_pattern(first_error, size)
        sets = sets[np.argsort(-sets.sum(axis=1), kind="stable")]
        blocks = []
        while len(sets):
            blocks.append(np.flatnonzero(sets[0]))
            sets = sets[(sets & ~sets[0]).any(axis=1)]
        return blocks

    def _errors_by_pattern(self, first_error: Integers, size: int) -> Mask:
        """The errors that each distinct kind of row has, (kinds, errors)."""
        codes = []  # For each latent variable, 0 where it is absent and else 1 + its variant.
        for predictor, needed in zip(self.predictors, self.needed, strict=True):
            code, variants = needed.astype(np.int16), self.components[predictor.owner].variants
            if variants.levels:
                code[needed] += variants.of(self.table.select(needed)).astype(np.int16)
            codes.append(code)
        examples = [rows[0] for rows in split_by_pattern(codes, self.table.n_rows)]
        sets = np.zeros((len(examples), size), dtype=bool)
        for first, code in zip(first_error, codes, strict=True):
            kinds = np.flatnonzero(code[examples])
            sets[kinds, first + code[examples][kinds] - 1] = True
        return sets

    def _check_variants(self, errors: CovarianceStructure, equation: Integers) -> None:
        for k, component in enumerate(self.components):
            if not component.variants.levels:
                continue
            has_sigma = len(errors.sd_parameters(equation == k))
            if not (has_sigma or len(errors.correlation_parameters(equation == k, slice(None)))):
                raise ValueError(
                    f"errors_by (pocorrelation) does not apply to equation {component.name!r}: "
                    "its error has no free sigma and no correlation."
                )

    def _hierarchy(self) -> list[str]:
        """The grouping columns, highest first."""
        chains = [list(component.specification.random) for component in self.components]
        order = order_levels(chains, self.table.select(np.asarray(self.needed.any(axis=0))))
        if RESIDUAL in order:
            raise ValueError(f"A grouping column cannot be called {RESIDUAL!r}. Rename it.")
        return order

    def _check_random_covariances(self, levels: Sequence[RandomLevel]) -> None:
        """Refuse a `random_covariance` that has no two effects to restrict."""
        for k, component in enumerate(self.components):
            option = component.specification.equation.random_covariance
            counts = [
                sum(self.predictors[effect.dimension].owner == k for effect in level.effects)
                for level in levels
                if self._random_covariance(k, level.column) != _DEFAULT
            ]
            if counts and max(counts) < 2:
                raise ValueError(
                    f"random_covariance={option!r} does not apply: equation {component.name!r} has "
                    "only one random effect there. To restrict effects across equations, use the "
                    "estimator's covariance=."
                )

    def _level(self, column: str, keyword: str) -> RandomLevel:
        """`keyword` restricts the effects across equations, and `random_covariance` within one."""
        effects, names = self._effects(column)
        equation = np.array([self.predictors[effect.dimension].owner for effect in effects])
        restriction = np.array([self._random_covariance(k, column) for k in equation])
        within = equation == equation[:, None]
        members = Members(
            names=names,
            sds=[None] * len(names),
            equation=equation,
            allowed=~(within & (restriction == "independent")),
            meet=np.ones_like(within),
            exclusive=np.zeros_like(within),
            blocks=[np.arange(len(names))],
            comparable=np.ones(len(names), dtype=bool),
            level=column,
        )
        covariance = self._declare(keyword, members)
        for k in np.unique(equation[restriction == "exchangeable"]):
            ties = equal_ties(covariance, equation == k, within & (equation == k))
            covariance = covariance.with_ties(ties)
        return RandomLevel(column, tuple(effects), covariance)

    def _random_covariance(self, k: int, column: str) -> str:
        option = self.components[k].specification.equation.random_covariance
        return option.get(column, _DEFAULT) if isinstance(option, Mapping) else option

    def _random_design(self, expression: Expression, j: int, column: str) -> Design:
        return learn_design(expression, self.table.select(self.needed[j]))

    def _effects(self, column: str) -> tuple[list[Effect], list[str]]:
        effects, names = [], []
        for j, predictor in enumerate(self.predictors):
            expression = self.components[predictor.owner].specification.random.get(column)
            if expression is None or not self.dimensions[j].random:
                continue
            design = self._random_design(expression, j, column)
            terms = list(enumerate(["Intercept", *design.names]))[not design.intercept :]
            if not terms:
                raise ValueError(
                    f"random={{{column!r}: {expression.text!r}}} has no effect. Use '1'."
                )
            effects += [Effect(j, design, row) for row, _ in terms]
            names += [f"{predictor.name}.{term}" for _, term in terms]
        return effects, names


def _keywords_by_level(option: Any, levels: list[str]) -> dict[str, str]:
    """The structure across equations at each level."""
    by_level = dict(option) if isinstance(option, Mapping) else dict.fromkeys(levels, option)
    for level, keyword in by_level.items():
        check_choice("A key of covariance", level, levels)
        check_choice("covariance", keyword, list(structures()))
    return dict.fromkeys(levels, _DEFAULT) | by_level
