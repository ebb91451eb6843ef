"""How far to move a column, on each row, to take a slope by a difference.

No one step suits every row: ``log(x + 1)`` bends within a unit of zero even if x is an income in
millions, and ``log(x)`` within any fraction of a tiny x. So a row starts from a small part of the
column's spread, and its step shrinks until every term that reads the column is straight across it.
Only the terms' values are looked at, never their text. Jumps need no care: the moved column keeps
its observed values as an anchor, which step functions read in its place.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats, Integers, Mask
from skcmp._data.column import Column
from skcmp._data.design import Design
from skcmp._data.table import Table
from skcmp._model.system import System
from skcmp._postestimation.features import Feature, designs_of, offered_rows
from skcmp._postestimation.probing import typical_rows

#: The first step, in spreads. A central difference is then right to about its square.
_FIRST_STEP = 5e-4
#: Far from zero, as a year is, a term's rounding calls for this part of the value itself...
_RELATIVE_STEP = 2e-6
#: ...but for no more than this many spreads.
_LARGEST_STEP = 1e-2
#: A term is straight if its slopes over a step and over half of it agree this closely.
_STRAIGHT = 1e-3
#: Their means over both sides, which the central difference takes, must agree this closely.
_CENTRAL = 1e-5
_SHRINKAGE = 16
#: Enough to bring a step down by a factor of 1e14.
_N_TRIALS = 13
#: A term that never gets straight, like ``x**1.5`` at 0, is left once its change has shrunk by the
#: first factor, provided that its slope has not grown by the second.
_FADED, _STEEPER = 1e-4, 3.0
#: A step that is a smaller part of the value than this is mostly rounding.
_RESOLUTION = 1e-12
_ROUNDING = 16 * np.finfo(float).eps

#: From rows' positions and the column's new values on them, to the terms: (terms, rows).
Terms = Callable[[Integers, Floats], Floats]


class Steps(NamedTuple):
    """Each row's values above and below its own. One of them is the row's own value at the edge of
    a term's domain. `steep` marks the rows on which a term has no finite slope."""

    above: Floats
    below: Floats
    steep: Mask


def moved(column: Column, values: Floats) -> Column:
    """The column with other values, but on the same side of every jump."""
    anchor = column.numbers(allow_infinite=True) if column.anchor is None else column.anchor
    return Column(column.name, values, anchor=anchor)


def choose_steps(values: Floats, feature: Feature, terms: Terms | None) -> Steps:
    """`terms` is None if the column enters only linearly."""
    finite = np.isfinite(values)
    size = _RELATIVE_STEP * np.abs(np.where(finite, values, 0.0))
    first = np.clip(size, _FIRST_STEP * feature.spread, _LARGEST_STEP * feature.spread)
    steps = np.array([first, first])
    if terms is not None:
        with np.errstate(all="ignore"):
            steps[:, finite] = _shrink(terms, np.flatnonzero(finite), values[finite], first[finite])
    return Steps(values + steps[0], values - steps[1], steps.max(axis=0) == 0)


def _shrink(terms: Terms, rows: Integers, values: Floats, first: Floats) -> Floats:
    """The steps up and down, (2, rows); 0 on a side where no step will do.

    A row takes the first step that suits both sides, or else one side's, made smaller because a
    one-sided difference is less accurate, unless a term has faded and it is small already.
    """
    steps, pending = np.zeros((2, len(rows))), np.arange(len(rows))
    here, step = terms(rows, values), first
    for trial in range(_N_TRIALS):
        probe = _Probe.of(terms, rows[pending], values[pending], here[:, pending], step)
        if trial == 0:
            first_change = np.abs(probe.whole) * step
        faded = probe.faded(first_change[..., pending], first[pending])
        suits = probe.straight() | probe.parabolic() | faded | ~np.isfinite(here[:, pending])
        sides = suits.all(axis=1) & (step > _RESOLUTION * np.abs(values[pending]))
        both, untried = sides.all(axis=0), ~steps[:, pending].any(axis=0)
        one_sided = sides * np.where(faded.any(axis=1), step, step / _SHRINKAGE)
        steps[:, pending[untried]] = one_sided[:, untried]
        steps[:, pending[both]] = step[both]
        pending, step = pending[~both], step[~both] / _SHRINKAGE
        if not len(pending):
            break
        if trial == _N_TRIALS - 2:
            # A value may be nearer to zero than any number of trials would get.
            tiny = _FIRST_STEP * np.abs(values[pending])
            step = np.where(tiny > 0, np.minimum(step, tiny), step)
    return steps


class _Probe(NamedTuple):
    """The terms' slopes over a `whole` step and over `half` of it: (up and down, terms, rows).
    `noise` is what rounding could add to them."""

    step: Floats
    whole: Floats
    half: Floats
    noise: Floats

    @classmethod
    def of(cls, terms: Terms, rows: Integers, values: Floats, here: Floats, step: Floats) -> _Probe:
        points = (values + fraction * step for fraction in (1, -1, 0.5, -0.5))
        slopes = np.array([(terms(rows, there) - here) / (there - values) for there in points])
        return cls(step, slopes[:2], slopes[2:], _ROUNDING * np.abs(here) / step)

    def straight(self) -> Mask:
        """On each side by itself, so that a row on a kink gets the mean of its two slopes.

        At an inflection, as arcsinh has at 0, the sides' errors add up and do not cancel.
        """
        gaps, size = self.whole - self.half, np.abs(self.half)
        add_up = np.abs(gaps.sum(axis=0)) > _CENTRAL * size.sum(axis=0) + 2 * self.noise
        return (np.abs(gaps) <= _STRAIGHT * size + self.noise) & ~add_up

    def parabolic(self) -> Mask:
        """Whether all five points lie on a parabola, for which a central difference is exact."""
        slope_gap = self.whole.sum(axis=0) - self.half.sum(axis=0)
        bend_gap = (self.whole[0] - self.whole[1]) - 2 * (self.half[0] - self.half[1])
        allowed = _STRAIGHT**2 * np.abs(self.half).sum(axis=0) + self.noise
        return np.abs(slope_gap) + np.abs(bend_gap) <= allowed

    def faded(self, first_change: Floats, first_step: Floats) -> Mask:
        slope = np.abs(self.whole)
        small = slope * self.step < _FADED * first_change
        return small & (slope < _STEEPER * first_change / first_step)


class _Reader(NamedTuple):
    """A design, the positions of its terms that transform a column, and the rows that use it."""

    design: Design
    positions: list[int]
    rows: Mask | None


def terms_reading(
    system: System,
    equations: Sequence[int],
    features: Mapping[str, Feature],
    table: Table,
    name: str,
) -> Terms | None:
    """The terms of these equations that transform a column, with the logarithm of an exposure;
    None if there are none.

    A column that `table` lacks, being integrated out or at its shares, takes a typical value.
    """
    readers = [reader for k in equations for reader in _readers(system, k, table, name)]
    is_exposure = any(system.specifications[k].equation.exposure == name for k in equations)
    if not (readers or is_exposure):
        return None
    designs = [reader.design for reader in readers]
    complete = typical_rows(designs, features, table.n_rows).join(table)

    def terms(rows: Integers, values: Floats) -> Floats:
        part = complete if len(rows) == table.n_rows else complete.take(rows)
        part = part.assign(moved(part[name], values))
        blocks = [np.log(values)[None]] if is_exposure else []
        for design, positions, used in readers:
            block = design.matrix_with_gaps(part, positions)
            blocks.append(block if used is None else np.where(used[rows], block, 0.0))
        return np.vstack(blocks)

    return terms


def _readers(system: System, k: int, table: Table, name: str) -> Iterator[_Reader]:
    component = system.components[k]
    regime = _regime_rows(system, k, table)
    for place, design in enumerate(designs_of(system, [k])):
        positions = [i for i, term in enumerate(design.terms) if name in term.reads]
        if not all(design.terms[i].plain for i in positions):
            offered = None
            if place < len(component.dimensions):
                offered = offered_rows(system, table, component.dimensions[place])
            yield _Reader(design, positions, regime if offered is None else offered)


def _regime_rows(system: System, k: int, table: Table) -> Mask | None:
    """The rows of an equation that is one of an outcome's regimes, if `table` tells."""
    domain = system.domains[k]
    if not (domain.switch and set(domain.switch_columns) <= set(table.names)):
        return None
    return np.all([condition.holds(table) for condition in domain.switch], axis=0)
