"""A ranking of alternatives."""

import itertools
import math
from dataclasses import dataclass, field

import numpy as np
from scipy.stats import rankdata

from skcmp._common import Floats, Mask, check_flag, check_limit, listing
from skcmp._data.column import Column
from skcmp._data.table import Table
from skcmp.equations._alternatives import (
    AlternativesEquation,
    AlternativesFamily,
    differences,
    distinct_rows,
)
from skcmp.equations._family import Family, Marginal
from skcmp.equations._observation import Form, Observation


@dataclass(frozen=True, eq=False, kw_only=True)
class RankingFamily(AlternativesFamily):
    reverse: bool

    is_ranking = True

    def observe(self, table: Table) -> Observation:
        ranks = np.array([table[name].numbers() for name in self.columns])
        available = self.availability(table)
        merit = np.where(np.isnan(ranks), -np.inf, -ranks if self.reverse else ranks)
        tiers = rankdata(np.where(available, -merit, np.inf), method="dense", axis=0).astype(int)
        cases, form = distinct_rows(np.where(available, tiers, 0).T)
        check_limit("patterns of outcomes", len(cases), "Rank fewer alternatives.")
        check_limit(
            "terms in one row's likelihood",
            _most_orderings(cases),
            f"Ties in {listing(self.columns)} are summed over all their orderings: break some.",
        )
        forms = [self._form(case) for case in cases]
        return Observation(forms, form, np.zeros(len(form)), np.full(len(form), np.inf))

    def _form(self, tier: np.ndarray) -> Form:
        """One map for each way to break the ties; those in last place need no order.

        `tier` is 1 for the best alternatives, 2 for the next, and 0 for those not available.
        """
        *ranked, last = [np.flatnonzero(tier == t) for t in np.unique(tier[tier > 0])] or [tier[:0]]
        maps = []
        for orders in itertools.product(*map(itertools.permutations, ranked)):
            chain = list(itertools.chain(*orders))
            pairs = [*itertools.pairwise(chain), *itertools.product(chain[-1:], last)]
            maps.append(differences(pairs, len(tier)))
        return Form("box", tuple(maps))

    def realise(self, latent: Floats, marginal: Marginal, table: Table) -> list[Column]:
        available = self.availability(table)
        ranks = rankdata(np.where(available, -latent if self.reverse else latent, np.inf), axis=0)
        ranks = np.where(available, ranks, np.nan)
        return [Column(name, row, "integer") for name, row in zip(self.columns, ranks, strict=True)]

    def at_level(self, level: int, n_rows: int) -> list[Column]:
        return []

    def counts(self, observation: Observation) -> dict[str, Mask]:
        tied = np.array([len(form.maps) > 1 for form in observation.forms])
        return {"with ties": tied[observation.form]}


def _most_orderings(tiers: np.ndarray) -> int:
    """The most ways to break the ties above last place, over rows of shape (alternatives,)."""
    sizes = (np.bincount(tier)[1:-1].tolist() for tier in tiers)
    return max((math.prod(map(math.factorial, tied)) for tied in sizes), default=1)


@dataclass(frozen=True, repr=False)
class RankOrderedProbit(AlternativesEquation):
    """Alternatives are ranked by their utilities, normalised as in `MultinomialProbit`.

    Ties are allowed. Except for last place, they are summed over their orderings, of which a row
    may have 720. NaN ranks below every ranked alternative. Predictions are about first place.

    Parameters
    ----------
    alternatives : dict
        One formula for each alternative, with its rank as the outcome:
        ``{"pay": "rank_pay ~ x1", ...}``. The first is the base and has no intercept. The whole
        is called "rank" unless it has a `name`.
    available : dict, optional
        For alternatives that are not always on offer, a column that is 1 where they are.
    structural : bool, default=False
        As in `MultinomialProbit`.
    reverse : bool, default=False
        Whether a lower rank is better. By default, a greater one is.
    {shared}
    """

    formula: str = ""
    reverse: bool = field(default=False, kw_only=True)

    _title = "rank-ordered probit"
    _default_name = "rank"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("reverse", self.reverse)

    def _learn(self, table: Table) -> Family:
        labels = self._labels()
        right_sides = [right_side for right_side, _ in self._right_sides]
        return RankingFamily(
            columns=self._outcomes,
            dimensions=self._utilities(labels, self._alternatives, right_sides),
            labels=labels,
            reverse=self.reverse,
        )
