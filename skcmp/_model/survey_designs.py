"""Sampling designs: each gives the variance of a total over the likelihood's units.

A unit is a row or, under random effects, a top-level group. Scores are unweighted, (units, k).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcmp._common import Floats, Integers

#: Beyond this many draws, a bootstrap of frequencies does not make them one by one.
_MOST_SINGLE_DRAWS = 1_000_000
#: An eigenvalue within this share of its scale is a zero that was rounded.
_ROUNDING = 1e-10


class SurveyFacts(NamedTuple):
    """What a fit remembers of its design. `n_clusters` has a count for each way of clustering."""

    n_clusters: tuple[int, ...] = ()
    n_strata: int = 1
    n_replicates: int = 0
    finite_population: bool = False

    def __str__(self) -> str:
        """Such as "31 clusters in 15 strata"."""
        if self.n_replicates:
            return f"{self.n_replicates:,} replicates"
        clusters = " and ".join(f"{count:,}" for count in self.n_clusters) + " clusters"
        return clusters if self.n_strata == 1 else f"{clusters} in {self.n_strata:,} strata"

    @property
    def df(self) -> int:
        """The design's degrees of freedom."""
        return self.n_replicates - 1 if self.n_replicates else min(self.n_clusters) - self.n_strata


@dataclass(frozen=True, eq=False)
class SurveyDesign(ABC):
    """`weights` has each unit's weight in a total; 0 for one that is not used."""

    weights: Floats

    @property
    @abstractmethod
    def facts(self) -> SurveyFacts: ...

    @abstractmethod
    def variance_of_total(self, scores: Floats) -> Floats:
        """The variance of the weighted sum of the scores, (k, k)."""

    def is_indefinite(self, scores: Floats) -> bool:
        """Whether `variance_of_total` has to raise a negative variance to zero."""
        return False

    def narrow_root(self, scores: Floats) -> Floats | None:
        """A root of `variance_of_total` with fewer than k columns, if the design has one ready."""
        return None


@dataclass(frozen=True, eq=False)
class ClusterDesign(SurveyDesign):
    """Units in clusters, which were drawn within strata. A cluster may be a single unit.

    Attributes
    ----------
    cluster : each unit's cluster.
    copies : how many times each cluster was drawn; above 1 only for frequency weights.
    stratum : each cluster's stratum.
    population : each stratum's number of clusters in the population; inf where it is not given.
    """

    cluster: Integers
    copies: Floats
    stratum: Integers
    population: Floats

    @property
    def sizes(self) -> Floats:
        """The number of clusters drawn in each stratum."""
        return np.bincount(self.stratum, self.copies)

    @property
    def unsampled(self) -> Floats:
        """Each stratum's finite-population correction, 1 - n / N."""
        return 1 - self.sizes / self.population

    @property
    def facts(self) -> SurveyFacts:
        finite = bool(np.isfinite(self.population).any())
        return SurveyFacts((round(self.copies.sum()),), len(self.population), 0, finite)

    def variance_of_total(self, scores: Floats) -> Floats:
        """With t a cluster's total, the sum over strata of

            (1 - n / N) n / (n - 1) sum (t - mean t)(t - mean t)'

        n / (n - 1) is Stata's factor, for robust and clustered standard errors alike.
        """
        deviations = self.deviations(scores)
        return deviations.T @ deviations

    def narrow_root(self, scores: Floats) -> Floats | None:
        """With fewer clusters than parameters, as in a pairwise fit, their deviations are one."""
        return self.deviations(scores).T if len(self.copies) < scores.shape[1] else None

    def deviations(self, scores: Floats) -> Floats:
        """The root of each cluster's term in `variance_of_total`, (clusters, parameters)."""
        sizes = self.sizes
        totals = _summing(self.cluster, self.weights, len(self.copies)) @ scores
        means = _summing(self.stratum, self.copies, len(sizes)) @ totals / sizes[:, None]
        totals -= means[self.stratum]
        factors = self.unsampled * _with_one_less(sizes)
        totals *= np.sqrt(self.copies * factors[self.stratum])[:, None]
        return totals

    def bootstrap(self, rng: np.random.Generator) -> Floats:
        """Multipliers of the units' weights, from n draws of the n clusters.

        In strata or from a finite population they are Rao and Wu's: n - 1 draws, scaled up, and
        then shrunk toward 1 by the root of 1 - n / N.
        """
        sizes = self.sizes.astype(np.int64)
        rescaled = len(sizes) > 1 or self.facts.finite_population
        n_draws = np.maximum(sizes - 1, 1) if rescaled else sizes
        one_by_one = sizes.sum() <= max(_MOST_SINGLE_DRAWS, len(self.copies))
        drawn = (self._draw_singly if one_by_one else self._draw_in_bulk)(rng, sizes, n_draws)
        multipliers = drawn * (sizes / n_draws)[self.stratum] / self.copies
        shrinkage = np.sqrt(self.unsampled)[self.stratum]
        return (shrinkage * multipliers + (1 - shrinkage))[self.cluster]

    def _draw_singly(
        self, rng: np.random.Generator, sizes: Integers, n_draws: Integers
    ) -> Integers:
        """How often each cluster is drawn: the same for frequencies as for repeated rows."""
        by_stratum = np.argsort(self.stratum, kind="stable")
        urn = np.repeat(by_stratum, self.copies[by_stratum].astype(np.intp))
        firsts = np.repeat(np.cumsum(sizes) - sizes, n_draws)
        places = firsts + rng.integers(np.repeat(sizes, n_draws))
        return np.bincount(urn[places], minlength=len(self.copies))

    def _draw_in_bulk(
        self, rng: np.random.Generator, sizes: Integers, n_draws: Integers
    ) -> Integers:
        drawn = np.empty(len(self.copies), dtype=np.int64)
        for stratum, (size, count) in enumerate(zip(sizes, n_draws, strict=True)):
            members = self.stratum == stratum
            drawn[members] = rng.multinomial(count, self.copies[members] / size)
        return drawn

    def jackknife(self, left_out: int) -> Floats:
        """Multipliers that leave out one copy of a cluster, and scale up its stratum."""
        stratum = self.stratum[left_out]
        multipliers = np.ones(len(self.copies))
        if self.unsampled[stratum] > 0:
            multipliers[self.stratum == stratum] = _with_one_less(self.sizes)[stratum]
            multipliers[left_out] *= 1 - 1 / self.copies[left_out]
        return multipliers[self.cluster]


@dataclass(frozen=True, eq=False)
class TwoWayDesign(SurveyDesign):
    """Units that are correlated if they share either of two clusters.

    `ways` are the designs of the first clusters, of the second, and of their intersections.
    """

    ways: tuple[ClusterDesign, ...]

    @property
    def facts(self) -> SurveyFacts:
        return SurveyFacts(tuple(len(way.copies) for way in self.ways[:2]))

    def variance_of_total(self, scores: Floats) -> Floats:
        """V(a) + V(b) - V(a and b), with negative eigenvalues set to zero, as Cameron, Gelbach
        and Miller advise."""
        variances, directions = self._decompose(scores)
        return (directions * np.maximum(variances, 0)) @ directions.T

    def is_indefinite(self, scores: Floats) -> bool:
        return bool(self._decompose(scores)[0].min(initial=0.0) < -np.sqrt(_ROUNDING))

    def _decompose(self, scores: Floats) -> tuple[Floats, Floats]:
        """d and U such that the variance is U diag(d) U', and the sum of its three terms is U U'.

        Unlike plain eigenvalues, these do not depend on the parameters' units or origins.
        """
        first, second, both = (
            replace(way, weights=self.weights).variance_of_total(scores) for way in self.ways
        )
        whole = first + second + both
        sd = np.sqrt(np.diag(whole))
        sd[sd == 0] = 1.0
        sizes, axes = np.linalg.eigh(whole / np.outer(sd, sd))
        kept = sizes > _ROUNDING
        whitening = axes[:, kept] / np.sqrt(sizes[kept]) / sd[:, None]
        variances, rotation = np.linalg.eigh(whitening.T @ (first + second - both) @ whitening)
        return variances, whole @ whitening @ rotation


@dataclass(frozen=True, eq=False)
class ReplicateDesign(SurveyDesign):
    """A design that is known only by its replicate weights.

    Attributes
    ----------
    multipliers : each replicate's weights over the full sample's, (replicates, units).
    scales : what multiplies each replicate's squared distance from the full sample's estimate.
    """

    multipliers: Floats
    scales: Floats

    @property
    def facts(self) -> SurveyFacts:
        return SurveyFacts(n_replicates=len(self.scales))

    def variance_of_total(self, scores: Floats) -> Floats:
        changes = (self.multipliers - 1) @ (self.weights[:, None] * scores)
        return (changes.T * self.scales) @ changes


def _with_one_less(sizes: Floats) -> Floats:
    """n / (n - 1); and 1 for a stratum of one cluster, which is its whole population."""
    return sizes / np.where(sizes > 1, sizes - 1, sizes)


def _summing(codes: Integers, weights: Floats, size: int) -> sparse.csc_array:
    """The matrix that adds weighted entries by their codes, (size, entries)."""
    return sparse.csc_array((weights, codes, np.arange(len(codes) + 1)), shape=(size, len(codes)))
