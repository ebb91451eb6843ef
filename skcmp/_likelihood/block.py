"""Rows that share a pattern, as arrays. Shapes end in the number of rows, n.

A block's likelihood depends on the parameters only through its *inputs*: one value per row for
each `LinearInput`, and the few `Errors` parameters that all its rows share.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._likelihood.bounds import MovingBounds
from skcmp._likelihood.box_expansion import BoxExpansion
from skcmp._likelihood.errors import Errors
from skcmp.normal._rule import Rule


@dataclass(frozen=True, eq=False)
class Accuracy:
    """Everything but the parameters that fixes the likelihood's value.

    Attributes
    ----------
    rule : how boxes are integrated.
    anchor : the parameters at which simulation is planned; None plans at each evaluation.
    points : quadrature points for random effects.
    effect_draws : draws for random effects, in place of quadrature.
    """

    rule: Rule
    anchor: Floats | None = None
    points: int = 12
    effect_draws: int | None = None

    def with_rule(self, **changes: int) -> Accuracy:
        return replace(self, rule=replace(self.rule, **changes))  # type: ignore[arg-type]


@dataclass(frozen=True, slots=True)
class LinearInput:
    """The input ``parameters[positions] @ design + offset``: an index, a log scale, or what
    a family's bounds read.

    Its natural size is `unit` times the sd of the error `dimension`, if it has one.
    """

    positions: Integers
    design: Floats
    offset: Floats | None
    dimension: int | None
    unit: float = 1.0


@dataclass(frozen=True, slots=True)
class Box:
    """``lower <= transform @ y* <= upper``, with equality in the first `n_exact` coordinates.

    `transform` is None for the identity. `lower` and `upper` are what the data fix; `moving`
    says which coordinates' bounds depend on the parameters too. An `expansion` stands in for
    the simulator.
    """

    transform: Floats | None
    n_exact: int
    lower: Floats
    upper: Floats
    moving: tuple[MovingBounds, ...] = ()
    plan: Floats | None = None
    expansion: BoxExpansion | None = None

    def repeated(self, count: int) -> Box:
        lower, upper = np.tile(self.lower, count), np.tile(self.upper, count)
        plan = None if self.plan is None else np.tile(self.plan, count)
        return replace(self, lower=lower, upper=upper, plan=plan)


@dataclass(frozen=True, slots=True)
class LikelihoodTerm:
    """``share * log(sum of the boxes' probabilities)``; a share of None is 1.

    Tied ranks make several boxes, a fractional outcome makes shares, and truncation has share -1.
    """

    share: Floats | None
    boxes: tuple[Box, ...]

    def repeated(self, count: int) -> LikelihoodTerm:
        share = None if self.share is None else np.tile(self.share, count)
        return LikelihoodTerm(share, tuple(box.repeated(count) for box in self.boxes))


@dataclass(frozen=True, slots=True)
class EffectDesign:
    """Random effect ``columns[a]``, times ``design[a]``, is added to index ``dimensions[a]``."""

    columns: Integers
    dimensions: Integers
    design: Floats


@dataclass(frozen=True, eq=False)
class Block:
    """The log likelihood of each of `rows` is the sum of the `terms`.

    The first `linear_inputs` are the latent variables' indices. `keys` seed each row's draws, and
    `plans` remembers the terms with their simulation planned, by anchor.
    """

    rows: Integers
    keys: np.ndarray
    weights: Floats | None
    linear_inputs: tuple[LinearInput, ...]
    errors: Errors
    terms: tuple[LikelihoodTerm, ...]
    effects: EffectDesign | None = None
    plans: dict[bytes, tuple[LikelihoodTerm, ...]] = field(default_factory=dict)

    @cached_property
    def n_boxed(self) -> int:
        """The most dimensions in any of its boxes."""
        return max(len(box.lower) - box.n_exact for term in self.terms for box in term.boxes)

    @property
    def is_normal(self) -> bool:
        """Whether its likelihood is a normal density, and so quadratic in the indices."""
        boxes = (box for term in self.terms for box in term.boxes)
        return self.n_boxed == 0 and not any(box.moving for box in boxes)

    @cached_property
    def positions(self) -> Integers:
        """The parameter behind each row of `scores`; one may appear twice."""
        by_input = (linear.positions for linear in self.linear_inputs)
        return np.concatenate([*by_input, self.errors.positions])

    def inputs(self, parameters: Floats) -> Floats:
        """The values of the linear inputs, (inputs, n)."""
        values = np.empty((len(self.linear_inputs), len(self.rows)))
        for row, linear in zip(values, self.linear_inputs, strict=True):
            np.matmul(parameters[linear.positions], linear.design, out=row)
            if linear.offset is not None:
                row += linear.offset
        return values

    def scores(self, gradient: Floats, first: int = 0) -> Floats:
        """Each row's derivatives by parameters, from those by inputs, from input `first` on."""
        count = len(self.linear_inputs)
        pairs = zip(self.linear_inputs[first:], gradient[first:count], strict=True)
        return np.concatenate([*(linear.design * row for linear, row in pairs), gradient[count:]])

    def total(self, gradient: Floats) -> Floats:
        """The sum of `scores` over the rows, without forming them."""
        count = len(self.linear_inputs)
        pairs = zip(self.linear_inputs, gradient[:count], strict=True)
        by_input = (linear.design @ row for linear, row in pairs)
        return np.concatenate([*by_input, gradient[count:].sum(axis=1)])

    def weighted(self, values: Floats) -> Floats:
        return values if self.weights is None else values * self.weights

    def repeated(self, count: int) -> Block:
        """The bounds `count` times over, to evaluate at as many values of the random effects."""
        terms = tuple(term.repeated(count) for term in self.terms)
        return replace(self, keys=np.tile(self.keys, count), terms=terms)
