"""An event about the ranks of alternatives, as the orderings that make it true."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from skcmp._data.column import Column
from skcmp._prediction.events import Restriction
from skcmp._prediction.region import Region
from skcmp._prediction.step_equation import StepEquation


def split_by_ranks(
    region: Region, equation: StepEquation, restriction: Restriction
) -> Iterator[Region]:
    """The rows on which the ranks are possible, once for each ordering that agrees with them.

    As in the data, only the ranks' order counts, and an alternative without one is below the rest.
    """
    family, ranks = equation.family, dict(restriction.ranks)
    if restriction.labels is not None or len(ranks) < len(restriction.ranks):
        raise ValueError(
            f"Give the ranks of {equation.component.name!r} once, and without its best alternative."
        )
    columns = [Column(c, np.full(len(region), ranks.get(c, np.nan))) for c in family.columns]
    region = region.with_constants(*columns)
    table = equation.table(region)
    offered = [family.possible(a, table) for a, name in enumerate(family.columns) if name in ranks]
    if len(rows := np.flatnonzero(np.all(offered, axis=0))):
        part = region.take(rows)
        yield from equation.observed(part, family.observe(equation.table(part)))
