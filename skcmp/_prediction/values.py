"""Splitting a region by the values of a continuous outcome, a count, or random effects."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from skcmp._common import Floats, Mask, listing
from skcmp._prediction import quadrature
from skcmp._prediction.distribution import LatentDistribution
from skcmp._prediction.events import Restriction
from skcmp._prediction.joint import Coordinates
from skcmp._prediction.moments import conditional_normal
from skcmp._prediction.region import Region
from skcmp._prediction.step_equation import StepEquation
from skcmp.equations._family import Limit, Support, read_limits


class ValueSplitter:
    """Splits with rules of `n_nodes` nodes, and notes where they are not exact.

    `key` names the sum, so that a replay of it gets the same whole numbers as nodes.

    Attributes
    ----------
    approximate : the rows of `X` that took quadrature.
    names : the equations whose outcomes did.
    with_effects : the equations whose random effects did.
    """

    def __init__(self, distribution: LatentDistribution, n_nodes: int, key: Hashable) -> None:
        self.distribution, self.n_nodes = distribution, n_nodes
        self.approximate = np.zeros(distribution.n_rows, dtype=bool)
        self.names: dict[str, None] = {}
        self.with_effects: dict[str, None] = {}
        self._key, self._n_sums = key, 0

    def by_value(
        self,
        region: Region,
        equation: StepEquation,
        restriction: Restriction,
        clip: tuple[Limit, Limit] | None = None,
    ) -> Iterator[Region]:
        """Regions in which the outcome's column is set. The integrand may bend at `clip`."""
        family = equation.family
        for limit, beyond in equation.tails(*family.limits(equation.table(region))):
            yield region.with_values(*family.at_values(limit)).constrain(beyond)
        latent = Coordinates.of_dimension(equation.dimension, equation.scenario)
        thresholds = quadrature.thresholds(self.distribution.system, family.columns[0])
        for part, mean, sd in conditional_normal(self.distribution, region, latent):
            table = equation.table(part)
            left, right = family.limits(table)
            lower, upper = equation.restriction_bounds(part, restriction)
            sd = sd * family.reach(equation.marginal(part))
            span = quadrature.likely_range(
                mean, sd, np.maximum(lower, left), np.minimum(upper, right)
            )
            breaks = [np.full(len(part), threshold) for threshold in thresholds]
            breaks += read_limits(clip, table) if clip else ()
            if family.support is Support.COUNTABLE:
                yield from self._counts(part, equation, *span, breaks)
            else:
                yield from self._reals(part, equation, *span, breaks)

    def _reals(
        self,
        region: Region,
        equation: StepEquation,
        lower: Floats,
        upper: Floats,
        breaks: Sequence[Floats],
    ) -> Iterator[Region]:
        """Nodes of the latent variable, in pieces between the outcome's `breaks`."""
        self._note(region, equation)
        bottom = np.full(len(region), -np.inf)
        inner = [equation.range_bounds(region, bottom, value)[1] for value in breaks]
        edges = np.sort([lower, *(np.clip(edge, lower, upper) for edge in inner), upper], axis=0)
        for start, end in itertools.pairwise(edges):
            end = np.where(lower < upper, end, start)
            for nodes in quadrature.interval_nodes(start, end, self.n_nodes):
                spread = region.take(nodes.rows).weigh(np.log(nodes.weights))
                spread = spread.with_values(*equation.realise(spread, nodes.values))
                yield spread.constrain(equation.between(nodes.values, nodes.values, exact=True))

    def _counts(
        self,
        region: Region,
        equation: StepEquation,
        lower: Floats,
        upper: Floats,
        breaks: Sequence[Floats],
    ) -> Iterator[Region]:
        """Whole numbers, each with its interval of the latent variable."""
        possible = lower < upper
        if not len(region := region.select(possible)):
            return
        span, breaks = (lower[possible], upper[possible]), [value[possible] for value in breaks]
        self._n_sums += 1
        key = (self._key, self.n_nodes, self._n_sums, region.positions.tobytes())
        is_long, short_edges, long_edges = self.distribution.planned(
            key, lambda: self._edges(region, equation, *span, breaks)
        )
        yield from self._runs(region.select(~is_long), equation, short_edges, self.n_nodes)
        if is_long.any():
            self._note(region := region.select(is_long), equation)
            yield from self._runs(region, equation, long_edges, 0)

    def _edges(
        self,
        region: Region,
        equation: StepEquation,
        lower: Floats,
        upper: Floats,
        breaks: Sequence[Floats],
    ) -> tuple[Mask, list[Floats], list[Floats]]:
        """The rows with more values than nodes; the edges of the others' one run; and their own.

        A long row is cut into runs of equal latent width. Its first and last value, which a range
        may cut short, and those at `breaks`, are runs by themselves.
        """
        first, last = (equation.realise(region, end)[0].values for end in (lower, upper))
        is_long = last - first >= self.n_nodes
        short_edges = [first[~is_long] - 1, last[~is_long]]
        if not is_long.any():
            return is_long, short_edges, []

        region, first, last = region.select(is_long), first[is_long], last[is_long]
        n_runs = self.n_nodes // quadrature.NODES_IN_A_RUN
        latent = np.linspace(lower[is_long], upper[is_long], n_runs + 1)[1:-1]
        inner = [first, last - 1, *(equation.realise(region, edge)[0].values for edge in latent)]
        for value in breaks:
            whole = np.floor(value[is_long])
            inner += [whole - 1, whole]
        edges = np.sort([first - 1, *np.clip(inner, first, last), last], axis=0)
        return is_long, short_edges, list(edges)

    def _runs(
        self, region: Region, equation: StepEquation, edges: list[Floats], longest_exact: int
    ) -> Iterator[Region]:
        """The sums over the whole numbers from above each edge up to the next."""
        family = equation.family
        for below, last in itertools.pairwise(edges):
            for nodes in quadrature.run_nodes(below, last, longest_exact):
                spread = region.take(nodes.rows).weigh(np.log(nodes.weights))
                spread = spread.with_values(*family.at_values(nodes.values))
                observation = family.observe_values(nodes.values, equation.table(spread))
                yield from equation.observed(spread, observation)

    def by_effects(self, region: Region, equation: StepEquation) -> Iterator[Region]:
        """Nodes of the sum of a copula equation's random effects, which its bounds depend on."""
        if not (equation.family.is_copula and equation.component.specification.random):
            yield region
            return
        effects = Coordinates.of_dimension(equation.dimension, equation.scenario, on_effects=True)
        for part, mean, sd in conditional_normal(self.distribution, region, effects):
            self.approximate[part.positions] = True
            self.with_effects[equation.component.name] = None
            # A random slope has no effect where its regressor is 0.
            if len(unmoved := part.select(sd == 0)):
                yield unmoved
            span = quadrature.likely_range(
                mean, sd, *read_limits((None, None), equation.table(part))
            )
            for nodes in quadrature.interval_nodes(*span, self.n_nodes):
                at_nodes = equation.between(nodes.values, nodes.values, exact=True)
                spread = part.take(nodes.rows).weigh(np.log(nodes.weights))
                yield spread.constrain(at_nodes._replace(on_effects=True))

    def inaccuracy(self) -> ValueError:
        """The error for when even the finest rules disagree."""
        if self.names:
            return ValueError(
                f"The outcome {listing(self.names)} cannot be integrated out accurately: the "
                "prediction jumps, or changes too sharply, with it. If it is a regressor, add it "
                "to X."
            )
        return ValueError(
            f"The random effects of {listing(self.with_effects)} cannot be integrated out "
            "accurately: they vary far more than the outcome does within a group, as with counts "
            "in the hundreds. Ask for its mean, or model its logarithm with Linear."
        )

    def _note(self, region: Region, equation: StepEquation) -> None:
        self.approximate[region.positions] = True
        self.names[equation.component.name] = None
