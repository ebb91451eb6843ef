"""An event about the ranks of alternatives, as the orderings that make it true."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from skcmp._common import check_limit, listing
from skcmp._data.column import Column
from skcmp._model.patterns import split_by_pattern
from skcmp._prediction.events import Restriction
from skcmp._prediction.region import Region
from skcmp._prediction.step_equation import StepEquation


def split_by_ranks(
    region: Region, equation: StepEquation, restriction: Restriction
) -> Iterator[Region]:
    """The rows on which the ranks are possible, once for each ordering that agrees with them.

    If every alternative has a rank, only their order counts, as in the data. Otherwise a rank is a
    place from 1 to the number of alternatives on offer, as `simulate` writes it.
    """
    family, ranks = equation.family, dict(restriction.ranks)
    if restriction.labels is not None or len(ranks) < len(restriction.ranks):
        raise ValueError(
            f"Give the ranks of {equation.component.name!r} once, and without its best alternative."
        )
    if len(ranks) < len(family.columns):
        _check_places(ranks, len(family.columns), equation.component.name)
    region = region.with_constants(*_columns(family.columns, ranks, len(region)))
    table = equation.table(region)
    offered = np.array([family.possible(a, table) for a in range(len(family.columns))])
    for rows in split_by_pattern(offered.astype(np.intp), len(region)):
        on_offer = list(itertools.compress(family.columns, offered[:, rows[0]]))
        if not set(ranks) <= set(on_offer):
            continue
        part, complete = region.take(rows), len(ranks) == len(family.columns)
        for ranking in [ranks] if complete else _completions(ranks, on_offer):
            ranked = equation.table(part).assign(*_columns(family.columns, ranking, len(part)))
            yield from equation.observed(part, family.observe(ranked))


def _columns(names: tuple[str, ...], ranks: Mapping[str, float], n_rows: int) -> list[Column]:
    return [Column(name, np.full(n_rows, ranks.get(name, np.nan))) for name in names]


def _check_places(ranks: Mapping[str, float], size: int, name: str) -> None:
    places = set(ranks.values())
    if len(places) < len(ranks) or not places <= set(range(1, size + 1)):
        raise ValueError(
            f"The event ranks only some alternatives of {name!r}, so their ranks must be different "
            f"places from 1 to {size}, not {listing(ranks.values())}. For ties, rank them all."
        )


def _completions(ranks: Mapping[str, float], on_offer: list[str]) -> Iterator[dict[str, float]]:
    """Every way to deal the other alternatives to the gaps between the given places.

    Those in one gap tie, at its lowest place, and the family sums over their orders.
    """
    if max(ranks.values()) > len(on_offer):
        return
    gaps: Counter[float] = Counter()
    lowest = 1
    for place in range(1, len(on_offer) + 1):
        if place in ranks.values():
            lowest = place + 1
        else:
            gaps[lowest] += 1
    others = [name for name in on_offer if name not in ranks]
    for count, dealt in enumerate(_deal(others, list(gaps.items())), 1):
        check_limit("terms in one row's likelihood", count, "Give the ranks of more alternatives.")
        yield {**ranks, **dealt}


def _deal(names: list[str], gaps: list[tuple[float, int]]) -> Iterator[dict[str, float]]:
    """Every assignment of the names to gaps, each of which is a place and a size."""
    if not gaps:
        yield {}
        return
    (place, size), *later = gaps
    for chosen in itertools.combinations(names, size):
        for rest in _deal([name for name in names if name not in chosen], later):
            yield dict.fromkeys(chosen, place) | rest
