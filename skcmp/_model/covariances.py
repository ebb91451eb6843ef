"""Which standard deviations and correlations are parameters, of errors and of random effects."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from skcmp._common import Integers, Mask, check_choice, check_limit, label_text, listing
from skcmp._data.design import learn_design
from skcmp._data.table import Table
from skcmp._model.nesting import order_levels
from skcmp._model.patterns import split_by_pattern
from skcmp._model.system import Component, Effect, LinearPredictor, RandomLevel
from skcmp._parameters.layout import Covariance, Layout
from skcmp.equations._equation import STRUCTURES

RESIDUAL = "residual"


class CovarianceBuilder:
    """Adds the covariance parameters to a layout. `needed` is (latent variables, rows)."""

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
        self.ties: list[tuple[int, int]] = []
        self.restricted: set[str] = set()

    def build(self, option: Any) -> tuple[Covariance, Integers, tuple[RandomLevel, ...]]:
        """The errors' covariance, each latent variable's first error, and the random levels."""
        columns = self._hierarchy()
        structures = _structures(option, [RESIDUAL, *columns])
        errors, first_error = self._errors(structures[RESIDUAL])
        levels = tuple(self._level(column, structures[column]) for column in columns)
        self._check_own_structures(levels)
        asked = {level for level, structure in structures.items() if structure != "unstructured"}
        idle = asked - self.restricted
        if idle and (isinstance(option, Mapping) or idle == asked):
            raise ValueError(
                f"covariance={option!r} does not apply: it restricts errors or random effects "
                f"across equations, and at the level {listing(sorted(idle))} there is only one. "
                "For the alternatives of one choice, use iia or random_covariance."
            )
        return errors, first_error, levels

    def _errors(self, structure: str) -> tuple[Covariance, Integers]:
        variants = [self._variant_names(index) for index in self.predictors]
        names = [name for own in variants for name in own]
        dimension = np.repeat(np.arange(len(variants)), [len(own) for own in variants])
        first_error = np.searchsorted(dimension, np.arange(len(variants)))
        blocks = self._meetings(first_error, len(names))
        meet = np.zeros((len(names), len(names)), dtype=bool)
        for block in blocks:
            meet[np.ix_(block, block)] = True
        owner = np.array([index.owner for index in self.predictors])[dimension]
        correlated = np.array([self.dimensions[j].correlated for j in dimension])
        separate = np.array([self.components[k].family.independent for k in owner])
        allowed = np.outer(correlated, correlated) & ~((owner == owner[:, None]) & separate)
        rivals = (dimension == dimension[:, None]) & ~np.eye(len(names), dtype=bool)
        free = allowed & meet & ~np.eye(len(names), dtype=bool)
        across = owner != owner[:, None]
        if structure == "independent":
            self.restricted |= {RESIDUAL} if (free & across).any() else set()
            allowed, free = allowed & ~across, free & ~across
        sds = [self.dimensions[j].sd for j in dimension]
        known = (meet | ~allowed) & ~rivals
        errors = self._add(names, sds, free, ("sigma", "rho"), known, blocks)
        if structure == "exchangeable":
            single = np.array([len(self.components[k].dimensions) == 1 for k in owner])
            self._tie(errors, single, free & across, RESIDUAL)
        self._check_variants(errors, owner)
        return errors, first_error

    def _variant_names(self, index: LinearPredictor) -> list[str]:
        variants = self.components[index.owner].variants
        if not variants.levels:
            return [index.name]
        labels = [zip(variants.levels.values(), codes, strict=True) for codes in variants.codes]
        texts = [",".join(label_text(levels[code]) for levels, code in own) for own in labels]
        return [f"{index.name}[{text}]" for text in texts]

    def _meetings(self, first_error: Integers, size: int) -> list[Integers]:
        """The largest sets of errors that occur together on a row."""
        codes = []
        for index, needed in zip(self.predictors, self.needed, strict=True):
            code, variants = needed.astype(np.int16), self.components[index.owner].variants
            if variants.levels:
                code[needed] += variants.of(self.table.select(needed)).astype(np.int16)
            codes.append(code)
        examples = [rows[0] for rows in split_by_pattern(codes, self.table.n_rows)]
        members = np.zeros((len(examples), size + 1), dtype=bool)
        for first, code in zip(first_error, codes, strict=True):
            own = code[examples]
            members[np.arange(len(examples)), np.where(own > 0, first + own - 1, size)] = True
        members = members[np.argsort(-members[:, :size].sum(axis=1), kind="stable"), :size]
        blocks = []
        while len(members):
            blocks.append(np.flatnonzero(members[0]))
            members = members[(members & ~members[0]).any(axis=1)]
        return blocks

    def _check_variants(self, errors: Covariance, owner: Integers) -> None:
        has_parameter = (errors.sd_positions >= 0) | (errors.rho_positions >= 0).any(axis=1)
        for k, component in enumerate(self.components):
            if component.variants.levels and not has_parameter[owner == k].any():
                raise ValueError(
                    f"errors_by (pocorrelation) does not apply to equation {component.name!r}: "
                    "its error has no free sigma and no correlation."
                )

    def _add(
        self,
        names: list[str],
        sds: Sequence[float | None],
        free: Mask,
        kinds: tuple[str, str],
        known: Mask,
        blocks: list[Integers],
        level: str = "",
    ) -> Covariance:
        count = len(self.layout) + sum(sd is None for sd in sds) + np.count_nonzero(free) // 2
        check_limit("parameters", int(count), "Use fewer equations, or covariance='independent'.")
        sd_prefix, rho_prefix = (f"{kind}.{level}." if level else f"{kind}." for kind in kinds)
        sd_positions, rho_positions = np.full(len(names), -1), np.full(free.shape, -1)
        for i, name in enumerate(names):
            if sds[i] is None:
                sd_positions[i] = self.layout.add([sd_prefix + name], kinds[0])[0]
        for i, j in np.argwhere(np.triu(free)):
            name, alias = f"{rho_prefix}{names[i]}.{names[j]}", f"{rho_prefix}{names[j]}.{names[i]}"
            position = self.layout.add([name], kinds[1], alias=alias)[0]
            rho_positions[i, j] = rho_positions[j, i] = position
        fixed = np.array([np.nan if sd is None else sd for sd in sds])
        return Covariance(names, fixed, sd_positions, rho_positions, known, blocks)

    def _tie(self, covariance: Covariance, members: Mask, pairs: Mask, level: str = "") -> None:
        """Make the members' free standard deviations equal, and the pairs' correlations."""
        for positions in (
            covariance.sd_positions[members],
            covariance.rho_positions[np.triu(pairs)],
        ):
            self.ties += itertools.pairwise(positions[positions >= 0].tolist())
        self.restricted |= {level} if pairs.any() else set()

    def _hierarchy(self) -> list[str]:
        """The grouping columns, highest first."""
        chains = [list(component.specification.random) for component in self.components]
        order = order_levels(chains, self.table.select(np.asarray(self.needed.any(axis=0))))
        if RESIDUAL in order:
            raise ValueError(f"A grouping column cannot be called {RESIDUAL!r}. Rename it.")
        return order

    def _check_own_structures(self, levels: Sequence[RandomLevel]) -> None:
        """Refuse a `random_covariance` that has no two effects to restrict."""
        for k, component in enumerate(self.components):
            option = component.specification.equation.random_covariance
            counts = [
                sum(self.predictors[effect.dimension].owner == k for effect in level.effects)
                for level in levels
                if self._own_structure(k, level.column) != "unstructured"
            ]
            if counts and max(counts) < 2:
                raise ValueError(
                    f"random_covariance={option!r} does not apply: equation {component.name!r} has "
                    "only one random effect there. To restrict effects across equations, use the "
                    "estimator's covariance=."
                )

    def _level(self, column: str, structure: str) -> RandomLevel:
        effects, names = self._effects(column)
        owner = np.array([self.predictors[effect.dimension].owner for effect in effects])
        own = np.array([self._own_structure(k, column) for k in owner])
        within, across = owner == owner[:, None], owner != owner[:, None]
        free = ~np.eye(len(effects), dtype=bool) & ~(within & (own == "independent"))
        if structure == "independent":
            self.restricted |= {column} if (free & across).any() else set()
            free &= ~across
        known, blocks = np.ones_like(free), [np.arange(len(effects))]
        covariance = self._add(
            names, [None] * len(names), free, ("sd", "corr"), known, blocks, column
        )
        for k in np.unique(owner[own == "exchangeable"]):
            self._tie(covariance, owner == k, free & within & (owner == k))
        if structure == "exchangeable" and across.any():
            self._tie(covariance, np.ones(len(effects), dtype=bool), free & across, column)
        return RandomLevel(column, tuple(effects), covariance)

    def _own_structure(self, owner: int, column: str) -> str:
        option = self.components[owner].specification.equation.random_covariance
        return option.get(column, "unstructured") if isinstance(option, Mapping) else option

    def _effects(self, column: str) -> tuple[list[Effect], list[str]]:
        effects, names = [], []
        for j, index in enumerate(self.predictors):
            expression = self.components[index.owner].specification.random.get(column)
            if expression is None or not self.dimensions[j].random:
                continue
            design = learn_design(expression, self.table.select(self.needed[j]))
            terms = list(enumerate(["Intercept", *design.names]))[not design.intercept :]
            if not terms:
                raise ValueError(
                    f"random={{{column!r}: {expression.text!r}}} has no effect. Use '1'."
                )
            effects += [Effect(j, design, row) for row, _ in terms]
            names += [f"{index.name}.{term}" for _, term in terms]
        return effects, names


def _structures(option: Any, levels: list[str]) -> dict[str, str]:
    """The structure across equations at each level."""
    by_level = dict(option) if isinstance(option, Mapping) else dict.fromkeys(levels, option)
    for level, structure in by_level.items():
        check_choice("A key of covariance", level, levels)
        check_choice("covariance", structure, STRUCTURES)
    return dict.fromkeys(levels, "unstructured") | by_level
