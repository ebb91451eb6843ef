"""Rows that share a pattern, as arrays. Shapes end in the number of rows, n.

A block's likelihood depends on the parameters only through its *inputs*: one value per row for
each `LinearInput`, and the few `Errors` parameters that all its rows share.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._likelihood.bounds import MovingBounds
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
    """The input ``parameters[positions] @ design + offset``: an index, a cut or a log scale.

    It is in the units of the latent variable `dimension`, or in none where that is -1.
    """

    positions: Integers
    design: Floats
    offset: Floats | None
    dimension: int


@dataclass(frozen=True, slots=True)
class Errors:
    """The errors' covariance, and the links between latent variables.

    The parameters at `positions` are, in order: log sd for the dimensions `free`, atanh rho for
    the `pairs` (2, p), and the coefficient of ``y*[j]`` in equation i, `structural_coefs` (2, l).
    `scales` pairs a channel with the dimensions whose errors it multiplies.
    """

    sd: Floats
    free: Integers
    pairs: Integers
    structural_coefs: Integers
    positions: Integers
    scales: tuple[tuple[int, Integers], ...]


@dataclass(frozen=True, slots=True)
class Box:
    """``lower <= transform @ y* <= upper``, with equality in the first `n_exact` coordinates.

    `transform` is None for the identity. `lower` and `upper` are what the data fix; `moving`
    says which coordinates' bounds depend on the parameters too.
    """

    transform: Floats | None
    n_exact: int
    lower: Floats
    upper: Floats
    moving: tuple[MovingBounds, ...] = ()
    plan: Floats | None = None


@dataclass(frozen=True, slots=True)
class LikelihoodTerm:
    """``share * log(sum of the boxes' probabilities)``; a share of None is 1.

    Tied ranks make several boxes, a fractional outcome makes shares, and truncation has share -1.
    """

    share: Floats | None
    boxes: tuple[Box, ...]


@dataclass(frozen=True, slots=True)
class EffectDesign:
    """Random effect ``columns[a]``, times ``design[a]``, is added to index ``dimensions[a]``."""

    columns: Integers
    dimensions: Integers
    design: Floats


@dataclass(frozen=True, eq=False)
class Block:
    """The first channels are the latent variables' indices. `keys` seed each row's draws."""

    rows: Integers
    keys: np.ndarray
    weights: Floats | None
    channels: tuple[LinearInput, ...]
    errors: Errors
    terms: tuple[LikelihoodTerm, ...]
    effects: EffectDesign | None = None
    plans: dict[bytes, tuple[LikelihoodTerm, ...]] = field(default_factory=dict)

    @property
    def n_boxed(self) -> int:
        """The most dimensions in any of its boxes."""
        return max(len(box.lower) - box.n_exact for f in self.terms for box in f.boxes)

    @property
    def positions(self) -> Integers:
        """The parameter behind each row of `scores`; one may appear twice."""
        return np.concatenate([*(c.positions for c in self.channels), self.errors.positions])

    def inputs(self, parameters: Floats) -> Floats:
        """Shape (channels, n)."""
        inputs = np.empty((len(self.channels), len(self.rows)))
        for row, channel in zip(inputs, self.channels, strict=True):
            np.matmul(parameters[channel.positions], channel.design, out=row)
            if channel.offset is not None:
                row += channel.offset
        return inputs

    def scores(self, gradient: Floats, first: int = 0) -> Floats:
        """Each row's derivatives by parameters, from those by inputs, from channel `first` on."""
        by_channel = zip(self.channels[first:], gradient[first:], strict=False)
        parts = [channel.design * row for channel, row in by_channel]
        return np.concatenate([*parts, gradient[len(self.channels) :]])

    def total(self, gradient: Floats) -> Floats:
        """The sum of `scores` over the rows, without forming them."""
        parts = [c.design @ row for c, row in zip(self.channels, gradient, strict=False)]
        return np.concatenate([*parts, gradient[len(self.channels) :].sum(axis=1)])

    def weighted(self, values: Floats) -> Floats:
        return values if self.weights is None else values * self.weights

    def repeated(self, count: int) -> Block:
        """The bounds `count` times over, to evaluate at as many values of the random effects."""

        def tile(array: Floats | None) -> Floats:
            return None if array is None else np.tile(array, count)  # type: ignore[return-value]

        terms = tuple(
            LikelihoodTerm(
                tile(factor.share),
                tuple(
                    replace(box, lower=tile(box.lower), upper=tile(box.upper), plan=tile(box.plan))
                    for box in factor.boxes
                ),
            )
            for factor in self.terms
        )
        return replace(self, keys=np.tile(self.keys, count), terms=terms)
