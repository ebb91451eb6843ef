"""A system of equations with all that it learned from the data, but none of the rows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from skcmp._common import Floats, Integers, Mask, listing
from skcmp._data.design import Design
from skcmp._data.table import Table
from skcmp._likelihood.structure import StructuralTerms
from skcmp._model.dependence import Dependence, reachable
from skcmp._model.domains import Domain
from skcmp._model.specification import Specification
from skcmp._parameters.covariance import CovarianceStructure
from skcmp._parameters.layout import Layout
from skcmp.equations._family import Family, Role


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    """The linear predictor of one latent variable.

    Attributes
    ----------
    owner : its equation's position in the system.
    intercept, slopes : the positions of the design's coefficients; -1 for no intercept.
    structural_coefs : for each latent() term, its variable and its coefficient's position.
    absorbed : likewise for Linear outcomes among the design's terms that truncation integrates out.
    """

    name: str
    owner: int
    design: Design
    intercept: int
    slopes: Integers
    structural_coefs: dict[int, int] = field(default_factory=dict)
    absorbed: dict[int, int] = field(default_factory=dict)

    @property
    def positions(self) -> Integers:
        """The position of the coefficient of each row of the design matrix."""
        return np.append(self.intercept, self.slopes)

    def coefficients(self, natural: Floats) -> Floats:
        return np.append(natural, 0.0)[self.positions]

    def linear_terms(self, integrated: Mapping[str, int]) -> dict[int, int]:
        """For those of these columns that are plain terms here: the latent variable that each one
        is, as `integrated` gives it, and the position of its coefficient."""
        terms = {source: self.design.plain_term(column) for column, source in integrated.items()}
        return {source: int(self.slopes[t]) for source, t in terms.items() if t is not None}


@dataclass(frozen=True, eq=False)
class Variants:
    """The combinations of `errors_by` levels that occur; `codes` is (variants, columns)."""

    levels: dict[str, np.ndarray]
    codes: Integers

    def of(self, table: Table) -> Integers:
        """Each row's variant."""
        if not self.levels:
            return np.zeros(table.n_rows, dtype=np.intp)
        codes = np.array([table[column].encode(levels) for column, levels in self.levels.items()])
        matches = (codes.T[:, None] == self.codes).all(axis=2)
        if not matches.any(axis=1).all():
            raise ValueError(
                f"Some rows have a combination of {listing(self.levels)} that is missing or that "
                "the fit did not see, so their errors' covariance is unknown."
            )
        return matches.argmax(axis=1)


@dataclass(frozen=True, eq=False)
class Component:
    """A fitted equation. `dimensions` are its latent variables' positions in the system;
    `parameters`, which are its family's, and `scale_positions` are positions of parameters."""

    specification: Specification
    family: Family
    dimensions: Integers
    parameters: Integers
    scale: Design | None
    scale_positions: Integers
    variants: Variants

    @property
    def name(self) -> str:
        return self.specification.name

    @cached_property
    def locations(self) -> Integers:
        """The parameters that are points on the linear predictor's scale, such as cuts."""
        return self.parameters[self.family.of_role(Role.LOCATION)]

    @cached_property
    def spreads(self) -> Integers:
        """The parameters that are positive and in the linear predictor's units."""
        return self.parameters[self.family.of_role(Role.SPREAD)]

    @property
    def increasing(self) -> Integers:
        """The parameters of which each must be greater than the one before."""
        return self.locations

    def offset(self, table: Table) -> Floats | None:
        equation = self.specification.equation
        offset = None if equation.offset is None else table[equation.offset].numbers()
        if equation.exposure is None:
            return offset
        exposure = table[equation.exposure].numbers()
        if count := np.count_nonzero(exposure <= 0):
            raise ValueError(
                f"The exposure {equation.exposure!r} of equation {self.name!r} must be positive, "
                f"but is not on {count:,} rows."
            )
        return np.log(exposure) + (0.0 if offset is None else offset)


@dataclass(frozen=True, eq=False)
class Effect:
    """A random effect: row `row` of `design`'s matrix, times a normal variable, moves an index."""

    dimension: int
    design: Design
    row: int


@dataclass(frozen=True, eq=False)
class RandomLevel:
    column: str
    effects: tuple[Effect, ...]
    covariance: CovarianceStructure

    def moving(self, dimension: int) -> Mask:
        """Which of the effects move this latent variable."""
        return np.array([effect.dimension == dimension for effect in self.effects])


@dataclass(frozen=True, eq=False)
class System:
    """The model.

    Attributes
    ----------
    errors : the covariance of all errors. Variant v of latent variable j is `first_error[j] + v`.
    selectors : for each equation, those whose outcomes decide on which rows it is seen.
    domains : for each equation, what its `where` means for predictions.
    """

    components: tuple[Component, ...]
    predictors: tuple[LinearPredictor, ...]
    layout: Layout
    errors: CovarianceStructure
    first_error: Integers
    levels: tuple[RandomLevel, ...]
    selectors: tuple[frozenset[int], ...]
    domains: tuple[Domain, ...]

    @cached_property
    def specifications(self) -> list[Specification]:
        return [component.specification for component in self.components]

    @cached_property
    def graph(self) -> Dependence:
        return Dependence(self.specifications)

    @property
    def modelled(self) -> dict[str, list[int]]:
        """For each outcome column, the equations that model it."""
        return self.graph.modelled

    @cached_property
    def switch_columns(self) -> tuple[str, ...]:
        """The columns that pick a regime."""
        return tuple(dict.fromkeys(c for domain in self.domains for c in domain.switch_columns))

    @cached_property
    def gate_columns(self) -> tuple[str, ...]:
        """The columns that decide if a modelled regressor has its equation or a fixed value."""
        fixed = {k for k, domain in enumerate(self.domains) if domain.fill is not None}
        read = (k for k in fixed if self.domains[k].readers)
        gated = sorted(reachable(read, lambda k: self.graph.switches(k) & fixed))
        return tuple(dict.fromkeys(c for k in gated for c in self.specifications[k].where_columns))

    @property
    def covariances(self) -> list[CovarianceStructure]:
        return [self.errors, *(level.covariance for level in self.levels)]

    @property
    def ties(self) -> tuple[tuple[int, ...], ...]:
        """The pairs of parameters that a structure makes equal, and single ones that are zero."""
        return tuple(tie for covariance in self.covariances for tie in covariance.ties)

    @property
    def effect_sizes(self) -> list[int]:
        """The number of random effects at each level."""
        return [len(level.effects) for level in self.levels]

    def has_constant(self, dimension: int) -> bool:
        """Whether an intercept, or its family's locations, can take up a shift in a predictor."""
        predictor = self.predictors[dimension]
        return predictor.intercept >= 0 or len(self.components[predictor.owner].locations) > 0

    def errors_of(self, dimension: int) -> Integers:
        """The positions in `errors` of a latent variable's variants."""
        count = len(self.components[self.predictors[dimension].owner].variants.codes)
        return self.first_error[dimension] + np.arange(count)

    def correlations_between(self, first: int, second: int) -> Integers:
        """The positions of the parameters that correlate two equations' errors."""
        rows, columns = (
            np.concatenate([self.errors_of(j) for j in self.components[k].dimensions])
            for k in (first, second)
        )
        return self.errors.correlation_parameters(rows, columns)

    def causes(self, k: int) -> set[int]:
        return self.graph.causes(k)

    def upstream(self, equations: Iterable[int]) -> set[int]:
        return self.graph.upstream(equations)

    def modelling(self, columns: Iterable[str]) -> set[int]:
        return self.graph.modelling(columns)

    def linked(self, dimensions: list[int]) -> set[int]:
        """These latent variables, and all that enter them in the likelihood, directly or not."""
        return reachable(
            dimensions, lambda j: self.predictors[j].structural_coefs | self.predictors[j].absorbed
        )

    def structural_terms(
        self, integrated: Mapping[str, int] | None = None, targets: Iterable[int] | None = None
    ) -> StructuralTerms:
        """The latent() terms in the equations of the latent variables `targets`, by default all.

        `integrated` maps columns to their `linear_source`; their terms count as latent() too.
        """
        size, terms = len(self.predictors), []
        for j in range(size) if targets is None else targets:
            predictor = self.predictors[j]
            for by_source in (predictor.structural_coefs, predictor.linear_terms(integrated or {})):
                terms += [(j, source, position) for source, position in by_source.items()]
        return StructuralTerms.of(size, terms)

    def linear_source(self, column: str, readers: Iterable[int]) -> int | None:
        return linear_source(self.graph, self.components, self.predictors, column, readers)


def linear_source(
    graph: Dependence,
    components: Sequence[Component],
    predictors: Sequence[LinearPredictor],
    column: str,
    readers: Iterable[int],
) -> int | None:
    """The latent variable that can stand for a column in the equations `readers`, if one can.

    The column must be a Linear outcome, and move those equations' latent variables, if at all,
    only as a plain term. The reduced form then integrates it out exactly.
    """
    source = graph.linear_equation(column)
    if source is None:
        return None
    for k in {i for reader in readers for i in graph.latent_closure(reader)}:
        component = components[k]
        if column not in component.specification.regressors:
            continue
        if component.family.is_copula or column in component.specification.indirect_columns:
            return None
        designs = (predictors[j].design for j in component.dimensions)
        if any(column in d.columns and d.plain_term(column) is None for d in designs):
            return None
    return int(components[source].dimensions[0])
