"""One row's Hessian, from its sums over the draws to its place in a `BoxHessian`.

These are steps 1 to 4 of `.._ghk_hessian`, with a column of the Hessian in each lane. A matrix is
kept as *panels* of `WIDTH` columns, each of which fits the fastest cache. The directions are
grouped by the interval that they move: interval k has

    its shift,    L[k, 0], ..., L[k, k],    and, if `sides` is 2, its lower bound.
"""

import math
from typing import Any, NamedTuple

from .._elementwise import shared
from ._functions import multiply_add
from ._ghk import Rows
from ._lanes import WIDTH
from ._memory import repeat, transpose, write

WIDTH_BITS = WIDTH.bit_length() - 1


class Row(NamedTuple):
    """The row that is being worked on, with its q = `size` directions."""

    d: int
    sides: int
    size: int
    n_panels: int
    lane: int
    hessian: Any  # ``[panel, i]`` is a part of row i
    gradient: Any  # ``[panel]`` is a part of the vector, and ``[0, 0, i]`` an entry
    values: Any  # likewise
    work: Any  # one panel


@shared
def first_direction(row: Row, k: int) -> int:
    """Return the place of the first direction of interval k."""
    return (k * (k + 1) >> 1) + k * row.sides


@shared
def at(i: int, j: int) -> tuple[int, int, int]:
    """Return the index of entry (i, j) among panels."""
    return j >> WIDTH_BITS, i, j & (WIDTH - 1)


@shared
def take_logarithm(row: Row, mass: float) -> None:
    """Turn the sums, a lower triangle, into the whole Hessian of the log of the mean weight."""
    gradient, hessian, inverse = row.gradient, row.hessian, 1.0 / mass
    for panel in range(row.n_panels):
        gradient[panel] *= inverse
    for panel in range(row.n_panels):
        start = panel * WIDTH
        for i in range(start, row.size):
            entries = hessian[panel, i] * inverse
            hessian[panel, i] = multiply_add(-gradient[0, 0, i], gradient[panel], entries)
        for j in range(start, min(start + WIDTH, row.size)):
            for i in range(start, j):
                hessian[at(i, j)] = hessian[at(j, i)]
        for earlier in range(panel):
            transpose(hessian, (earlier, start), (panel, earlier * WIDTH))


@shared
def _find_values(rows: Rows, row: Row) -> None:
    """Write into `values` where each direction stands; 0 for the diagonal and for no bound."""
    lane = row.lane
    for k in range(row.d):
        first, low, high = first_direction(row, k), rows.low[0, k, lane], rows.high[0, k, lane]
        if row.sides == 2:
            row.values[0, 0, first + k + 2] = low - high if low > -math.inf else 0.0
        high += rows.tilt[0, k, lane]
        for j in range(k):
            row.values[0, 0, first + 1 + j] = rows.slopes[k, j, lane]
            high += rows.slopes[k, j, lane] * rows.tilt[0, j, lane]
        row.values[0, 0, first] = high if high < math.inf else 0.0
        row.values[0, 0, first + 1 + k] = 0.0


@shared
def add_diagonal(rows: Rows, row: Row) -> None:
    """Fill in the derivatives by ``L[k, k]``, which divides the values that belong to k."""
    _find_values(rows, row)
    gradient, hessian, values = row.gradient, row.hessian, row.values
    for k in range(row.d):
        first, last = first_direction(row, k), first_direction(row, k + 1)
        diagonal = first + 1 + k
        for panel in range(row.n_panels):
            entries = repeat(0.0)
            for i in range(first, last):
                entries = multiply_add(-values[0, 0, i], hessian[panel, i], entries)
            hessian[panel, diagonal] = entries
        slope = corner = 0.0
        for i in range(first, last):
            hessian[at(diagonal, i)] -= gradient[0, 0, i]
            slope -= values[0, 0, i] * gradient[0, 0, i]
            corner -= values[0, 0, i] * hessian[at(diagonal, i)]
        gradient[0, 0, diagonal], hessian[at(diagonal, diagonal)] = slope, corner - slope
        for i in range(row.size):
            hessian[at(i, diagonal)] = hessian[at(diagonal, i)]


@shared
def rows_by_covariance(rows: Rows, row: Row) -> None:
    """Take off the curvature of ``L L'``, and turn the rows that are by L into those by `cov`."""
    hessian, by_cov = row.hessian, row.work
    for i in range(row.size):
        by_cov[i] = repeat(row.gradient[0, 0, i])
    _solve(rows, row, by_cov, 0)
    for i in range(row.d):
        for k in range(row.d):
            top, left = first_direction(row, i) + 1, first_direction(row, k) + 1
            slope = by_cov[0, max(top, left) + min(i, k), 0]
            for j in range(min(i, k) + 1):
                hessian[at(top + j, left + j)] -= slope
    for panel in range(row.n_panels):
        _solve(rows, row, hessian, panel)


@shared
def _solve(rows: Rows, row: Row, matrix: Any, panel: int) -> None:
    """Replace a panel's derivatives by L, which are tril(2 G L), with tril(2 G).

    Column j of G follows from the later ones. Taking two at a time halves the reading.
    """
    for j in range(row.d - 1, 0, -2):
        for i in range(row.d - 1, j, -1):
            _solve_two(rows, row, matrix, panel, i, j)
        _solve_one(rows, row, matrix, panel, j, j)
        _solve_one(rows, row, matrix, panel, j, j - 1)
        _solve_one(rows, row, matrix, panel, j - 1, j - 1)
    if row.d % 2:
        for i in range(row.d - 1, -1, -1):
            _solve_one(rows, row, matrix, panel, i, 0)


@shared
def _solve_one(rows: Rows, row: Row, matrix: Any, panel: int, i: int, j: int) -> None:
    """Take ``G[i, k] L[k, j]`` off entry (i, j), for k > j: along row i, then down column i."""
    place = target = first_direction(row, i) + 1 + j
    entry = matrix[panel, target]
    for k in range(j + 1, row.d):
        place += 1 if k <= i else k + row.sides
        entry = multiply_add(-rows.slopes[k, j, row.lane], matrix[panel, place], entry)
    matrix[panel, target] = entry


@shared
def _solve_two(rows: Rows, row: Row, matrix: Any, panel: int, i: int, j: int) -> None:
    """Do as `_solve_one` for (i, j), and for the entry to its left."""
    slopes, lane = rows.slopes, row.lane
    place = target = first_direction(row, i) + 1 + j
    entry, left = matrix[panel, target], matrix[panel, target - 1]
    for k in range(j + 1, row.d):
        place += 1 if k <= i else k + row.sides
        entry = multiply_add(-slopes[k, j, lane], matrix[panel, place], entry)
        left = multiply_add(-slopes[k, j - 1, lane], matrix[panel, place], left)
    matrix[panel, target] = entry
    matrix[panel, target - 1] = multiply_add(-slopes[j, j - 1, lane], entry, left)


@shared
def find_sources(rows: Rows, row: Row, sources: Any) -> None:
    """For each place in a `BoxHessian`, find its direction, and write its scale into `values`."""
    lane, d, values = row.lane, row.d, row.values
    for k in range(d):
        first, i = first_direction(row, k), int(rows.order[0, k, lane])
        scale = rows.sign[0, k, lane] * rows.scale[0, k, lane]
        sources[i], values[0, 0, i] = first, scale
        if row.sides == 2:
            sources[d + i], values[0, 0, d + i] = first + k + 2, scale
        for j in range(k + 1):
            other = int(rows.order[0, j, lane])
            larger, smaller = max(i, other), min(i, other)
            place = row.sides * d + (larger * (larger + 1) >> 1) + smaller
            sources[place] = first + 1 + j
            values[0, 0, place] = 0.5 * scale * rows.sign[0, j, lane] * rows.scale[0, j, lane]


@shared
def columns_by_covariance(rows: Rows, row: Row, sources: Any, panel: int) -> None:
    """Finish in `work` a panel of the columns, in their original order.

    The result is symmetric, so they are made from the rows that `rows_by_covariance` left.
    """
    start = panel * WIDTH
    for other in range(row.n_panels):
        tile = other * WIDTH
        for k in range(min(WIDTH, row.size - start)):
            row.work[tile + k] = row.hessian[other, sources[start + k]]
        transpose(row.work, (0, tile), (0, tile))
    _solve(rows, row, row.work, 0)


@shared
def write_by_bounds(row: Row, sources: Any, panel: int, by_bounds: Any, number: int) -> None:
    """Write the finished panel's rows by the bounds, as those of the box with this `number`."""
    for i in range(len(by_bounds)):
        entries = row.work[sources[i]] * row.values[0, 0, i] * row.values[panel]
        write(by_bounds, (i, number, panel * WIDTH), entries)


@shared
def add_by_covariance(row: Row, sources: Any, panel: int, weight: float, sums: Any) -> None:
    """Add the finished panel's other rows, from the diagonal down, to the panels of `sums`."""
    scales = row.values[panel] * weight
    for i in range(max(row.sides * row.d, panel * WIDTH), row.size):
        entries = row.work[sources[i]] * row.values[0, 0, i]
        sums[panel, i] = multiply_add(entries, scales, sums[panel, i])
