"""A few common factors: R = L L' + diag(psi), where psi = 1 - rowsum(L^2) are the unique variances.

Any rotation of the loadings L (m, K) gives the same R. The one that is reported is lower
triangular, with a positive diagonal.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg

from skcmp._common import Floats, Integers, Mask, listing
from skcmp._parameters.covariance import CovarianceStructure, Margins, Members, Values
from skcmp._parameters.layout import Layout
from skcmp._parameters.patches import Patch, UnitRows
from skcmp._parameters.rotation import Rotation

#: Principal axes are iterated so many times; a start needs only the first digits.
_SWEEPS = 50
#: A start gives each factor at least this variance in all, since one without any is at a saddle,
#: and leaves each variable at least this unique variance.
_LEAST_FACTOR_VARIANCE, _LEAST_UNIQUE_VARIANCE = 0.01, 0.1
#: A diagonal loading below this fixes no rotation.
_NO_LOADING = 1e-8


@dataclass(frozen=True, eq=False, kw_only=True)
class FactorStructure(CovarianceStructure):
    """The parameters ``loading.a.1`` and so on, row by row. Ties hold those above the diagonal at
    zero. Every pair has its implied correlation, whether or not it meets on a row."""

    n_factors: int

    keyword = "factor"
    needs_meetings = False

    @classmethod
    def declare(cls, members: Members, layout: Layout) -> Self:
        _check_members(members)
        size, n_factors = len(members.names), members.options.n_factors
        fields = cls.declare_sds(members, layout)
        factors = [str(k + 1) for k in range(n_factors)]
        names = [members.label("loading", name, k) for name in members.names for k in factors]
        loadings = layout.add(names, "loading")
        fields["positions"] = np.append(fields["positions"], loadings)
        zeros = loadings[~np.tri(size, n_factors, dtype=bool).ravel()]
        ties = tuple((position,) for position in zeros.tolist())
        return cls(**fields, pairs=_all_pairs(size), ties=ties, n_factors=n_factors)

    @property
    def on_atanh_scale(self) -> bool:
        return False

    @cached_property
    def loading_positions(self) -> Integers:
        """Shape (m, K)."""
        return self._by_row(self.correlation_positions)

    def _by_row(self, values: Floats) -> Floats:
        return values.reshape(len(self.names), self.n_factors)

    def correlations(self, values: Floats) -> Floats:
        loadings = self._by_row(values)
        return (loadings @ loadings.T)[tuple(self.pairs)]

    def pull_back(self, values: Floats, by_pair: Floats) -> Floats:
        size, (first, second) = len(self.names), self.pairs
        by_entry = np.zeros((size, size, by_pair.shape[1]))
        by_entry[first, second] = by_entry[second, first] = by_pair
        return (self._by_row(values).T @ by_entry).reshape(len(values), by_pair.shape[1])

    def nearest(self, correlations: Floats) -> Floats:
        """By principal axes: the leading eigenvectors of R with 1 - psi on its diagonal."""
        size, reduced = len(self.names), self.assemble(correlations)
        common = np.abs(reduced - np.eye(size)).max(axis=1)
        for _ in range(_SWEEPS):
            np.fill_diagonal(reduced, common)
            values, vectors = linalg.eigh(
                reduced, subset_by_index=(size - self.n_factors, size - 1)
            )
            loadings = vectors * np.sqrt(np.maximum(values, _LEAST_FACTOR_VARIANCE))
            loadings = _shortened(loadings, _LEAST_UNIQUE_VARIANCE)
            common = (loadings**2).sum(axis=1)
        triangular = linalg.qr(loadings.T, mode="r")[0].T
        return (triangular * np.where(np.diagonal(triangular) < 0, -1, 1)).ravel()

    def marginal(self, members: Integers) -> CovarianceStructure:
        """One variable alone reads no loading."""
        n_factors = self.n_factors if len(members) > 1 else 0
        loadings = self.loading_positions[members, :n_factors]
        return replace(
            self,
            names=[self.names[member] for member in members],
            fixed_sd=self.fixed_sd[members],
            known=self.known[np.ix_(members, members)],
            blocks=[np.arange(len(members))],
            pairs=_all_pairs(len(members)),
            positions=np.append(self.sd_parameters(members), loadings),
            ties=(),
            n_factors=n_factors,
        )

    def correlation_parameters(self, rows: Any, columns: Any) -> Integers:
        sides = np.zeros((2, len(self.names)), dtype=bool)
        sides[0, rows], sides[1, columns] = True, True
        involved = sides.any(axis=0)
        has_pair = sides.any(axis=1).all() and np.count_nonzero(involved) > 1
        return self.loading_positions[involved & has_pair].ravel()

    def completed_correlation(self, natural: Values) -> Floats:
        return self.correlation(natural)

    def log_determinant(self, values: Floats) -> tuple[float, Floats]:
        """With B = L / psi and C = I + L'B, det R is prod(psi) det C. Its inverse P has
        P L = B C^-1, and the derivative by L is 2 (P - diag P) L."""
        loadings = self._by_row(values)
        unique = unique_variances(loadings)
        scaled = loadings / unique[:, None]
        core = np.eye(self.n_factors) + loadings.T @ scaled
        solved = scaled @ np.linalg.inv(core)
        diagonal = 1 / unique - (solved * scaled).sum(axis=1)
        slopes = 2 * (solved - diagonal[:, None] * loadings)
        return np.log(unique).sum() + np.linalg.slogdet(core)[1], slopes.ravel()

    def reflections(self) -> list[Integers]:
        return [self.loading_positions[k:, k] for k in range(self.n_factors)]

    def patches(self, natural: Values, floor: float) -> list[Patch]:
        loadings = self._by_row(natural[self.correlation_positions])
        if (np.abs(np.diagonal(loadings)[:-1]) < _NO_LOADING).any():
            return []
        return [LoadingsPatch.around(loadings, self.loading_positions, floor)]

    def margins(self, natural: Values, below: float) -> Iterator[Margins]:
        """The unique variances."""
        unique = unique_variances(self._by_row(natural[self.correlation_positions]))
        low = np.argsort(unique)[: np.count_nonzero(unique < below)]
        if len(low):
            yield Margins(0, unique[low], 1.0 * (np.arange(len(unique))[:, None] == low))

    def margin_slopes(self, natural: Values, margins: Margins) -> Floats:
        by_row = np.repeat(margins.vectors, self.n_factors, axis=0)
        return -2 * natural[self.correlation_positions][:, None] * by_row

    def moved_in(self, natural: Values, least: float) -> Floats:
        return _shortened(self._by_row(natural[self.correlation_positions]), least).ravel()

    def held_by_boundary(self, members: Mask) -> Integers:
        return self.loading_positions[members].ravel()

    def describe_boundary(self, members: Mask) -> str:
        names = listing(itertools.compress(self.names, members), 12)
        return (
            f"The unique variance of {names} is at its boundary, held just above zero: the factors "
            "explain all of the error (a Heywood case), which can mean the wrong n_factors."
        )


def unique_variances(loadings: Floats) -> Floats:
    return 1 - (loadings**2).sum(axis=1)


def _shortened(loadings: Floats, least: float) -> Floats:
    """With each row scaled down, if need be, to leave a unique variance of `least`."""
    excess = (loadings**2).sum(axis=1, keepdims=True) / (1 - least)
    return loadings / np.sqrt(np.maximum(excess, 1))


def _all_pairs(size: int) -> Integers:
    return np.array(np.nonzero(~np.tri(size, dtype=bool)))


def _check_members(members: Members) -> None:
    if members.level:
        raise ValueError(
            f"covariance='factor' is not built for the random effects of {members.level!r}. To "
            "have it for the errors alone, pass covariance={'residual': 'factor'}."
        )
    size, n_factors = len(members.names), members.options.n_factors
    unsuited = ~members.comparable | ~members.allowed.any(axis=1)
    if unsuited.any():
        raise ValueError(
            "covariance='factor' is not built for choices, rankings or Latent equations, as of "
            f"{listing(itertools.compress(members.names, unsuited))}. Use another covariance."
        )
    # Ledermann's (1937) bound: there can be no more free loadings than correlations.
    most = max(k for k in range(size) if k == 0 or (size - k) ** 2 >= size + k)
    if n_factors > most:
        advice = f"Use n_factors={most} or fewer, or" if most else "Use"
        raise ValueError(
            f"n_factors={n_factors} is too many for {size} equations: there would be more "
            f"loadings than correlations. {advice} covariance='unstructured'."
        )


@dataclass(frozen=True, eq=False)
class LoadingsPatch(Patch):
    """Each row of loadings is sqrt(1 - floor) times the head of a row of length 1.

    The reported zeros fix the rotation badly if the first variables have small loadings. So u has
    its zeros in the rows `anchors`, which fix it well, and the loadings are then turned to be
    lower triangular. `signs` are those of their diagonal.
    """

    anchors: Integers
    signs: Floats

    @classmethod
    def around(cls, loadings: Floats, positions: Integers, floor: float) -> LoadingsPatch:
        size, n_factors = loadings.shape
        anchors = linalg.qr(loadings.T, mode="r", pivoting=True)[1][:n_factors]
        lower = np.tri(size, n_factors, dtype=bool)
        return cls(positions[lower], size, floor, anchors, np.sign(np.diagonal(loadings)))

    @cached_property
    def _reported(self) -> Mask:
        """The entries of the (m, K) loadings that are values."""
        return np.tri(self.size, len(self.anchors), dtype=bool)

    @cached_property
    def _free(self) -> Mask:
        """The entries that are coordinates."""
        free = np.ones_like(self._reported)
        free[self.anchors] = np.tri(len(self.anchors), dtype=bool)
        return free

    @property
    def _radius(self) -> float:
        return np.sqrt(1 - self.floor)

    def _rows(self, u: Floats) -> tuple[UnitRows, Rotation]:
        rows = UnitRows(_filled(self._free, u))
        return rows, Rotation(rows.head, self.signs)

    def _through_rows(self, rows: UnitRows, by_head: Floats) -> Floats:
        """Derivatives by u, (any, q), from those by the heads, (any, m K)."""
        by_row = by_head.reshape(-1, *self._free.shape).transpose(1, 0, 2)
        by_u = by_row @ rows.slopes()[0].swapaxes(1, 2)
        return by_u.transpose(1, 0, 2)[:, self._free]

    def values(self, u: Floats) -> Floats:
        return self._radius * self._rows(u)[1].turned[self._reported]

    def jacobian(self, u: Floats) -> Floats:
        rows, rotation = self._rows(u)
        return self._radius * self._through_rows(rows, rotation.jacobian()[self._reported.ravel()])

    def curvature(self, u: Floats, gradient: Floats) -> Floats:
        rows, rotation = self._rows(u)
        by_turned = self._radius * _filled(self._reported, gradient)
        by_head = (by_turned.ravel() @ rotation.jacobian()).reshape(by_turned.shape)
        of_rows = linalg.block_diag(*rows.curvature(by_head, np.zeros(self.size)))
        half, free = self._through_rows(rows, rotation.curvature(by_turned)), self._free.ravel()
        return self._through_rows(rows, half.T) + of_rows[np.ix_(free, free)]

    def locate(self, values: Floats, margin: float) -> Floats:
        head = _shortened(_filled(self._reported, values) / self._radius, margin)
        head = head @ Rotation(head[self.anchors], np.ones(len(self.anchors))).matrix
        return UnitRows.locate(head, np.sqrt(np.maximum(unique_variances(head), 0)))[self._free]


def _filled(places: Mask, entries: Floats) -> Floats:
    matrix = np.zeros(places.shape)
    matrix[places] = entries
    return matrix
