"""Point sets in the unit cube, and their randomisation row by row.

A coordinate is a 32-bit integer. All rows share the base points, and each row moves them by its
own hash: digit by digit for Sobol's points, which keeps them a net; around the circle for the
others, which are then folded (``u -> 1 - |2 u - 1|``) so that the integrand has no jump at the
seam. Every point is uniform, and the errors of different rows are independent.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._elementwise import Array, Values, shared
from ._rule import Rule

SPACING = 2.0**-32
GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Points(NamedTuple):
    """Base points, and what is needed to randomise them."""

    base: NDArray[np.uint32]  # (dimensions, n_draws)
    mirror: NDArray[np.uint32]  # (n_draws,): all ones for an antithetic draw, else zero
    digital: bool
    seed: np.uint64


def make_points(rule: Rule, dimensions: int) -> Points:
    """Return the points that a rule asks for."""
    base, mirror = _base_points(rule.sequence, dimensions, rule.n_draws, rule.antithetic)
    return Points(base, mirror, rule.sequence == "sobol", np.uint64(int(rule.seed) % 2**64))


def uniforms(points: Points, keys: NDArray[np.uint64], draws: slice) -> Array:
    """Return some of the rows' randomised points, shape (rows, dimensions, draws)."""
    dimensions = np.arange(len(points.base), dtype=np.uint64)
    seeds = np.full((len(keys), 1), points.seed)  # arrays wrap around without a warning
    shift = row_shift(seeds, keys[:, None], dimensions).astype(np.uint32)[:, :, None]
    base = points.base[:, draws]
    moved = base ^ shift if points.digital else _fold(base + shift)
    return ((moved ^ points.mirror[draws]) + 0.5) * SPACING


def _fold(bits: NDArray[np.uint32]) -> NDArray[np.uint32]:
    return np.where(bits < 2**31, bits << 1, ~(bits << 1))


@shared
def row_shift(seed: Values, key: Values, dimension: Values) -> Values:
    """Hash three unsigned 64-bit integers to 32 bits."""
    return _mix(_mix(_mix(seed) ^ key) + dimension * GOLDEN) >> np.uint64(32)


@shared
def _mix(state: Values) -> Values:
    """Take one step of the SplitMix64 generator."""
    state = state + GOLDEN
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@lru_cache(maxsize=32)
def _base_points(
    sequence: str, dimensions: int, n_draws: int, antithetic: bool
) -> tuple[NDArray[np.uint32], NDArray[np.uint32]]:
    copies = 2 if antithetic else 1
    cube = _unit_cube(sequence, dimensions, -(-n_draws // copies))
    base = (cube.T / SPACING).astype(np.uint32).repeat(copies, axis=1)[:, :n_draws]
    mirror = (np.arange(n_draws) % copies * (2**32 - 1)).astype(np.uint32)
    return np.ascontiguousarray(base), mirror


def _unit_cube(sequence: str, dimensions: int, n: int) -> Array:
    """Return `n` points, shape (n, dimensions), that are the same on every call."""
    from scipy.stats import qmc

    if sequence == "random":
        return np.random.default_rng(0).random((n, dimensions))
    if sequence == "sobol":
        return qmc.Sobol(dimensions, bits=32, seed=0).random_base2((n - 1).bit_length())[:n]
    halton = qmc.Halton(dimensions, seed=0).random(n)
    if sequence == "halton":
        return halton
    return np.column_stack([np.arange(n) / n, halton[:, :-1]])
