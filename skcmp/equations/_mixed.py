"""An outcome whose type varies by row."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skcmp._common import Floats, Mask, listing
from skcmp._data.column import Column
from skcmp._data.table import Table
from skcmp.equations._equation import Equation
from skcmp.equations._family import Family, Marginal, read_limits
from skcmp.equations._fractional import FractionalFamily, read_share
from skcmp.equations._interval import read_interval
from skcmp.equations._labels import ordered_labels, outcome_numbers
from skcmp.equations._observation import BOX, CUTS, EXACT, FRACTION, Observation
from skcmp.equations._ordered import FamilyWithCuts, OrderedFamily
from skcmp.equations._probit import learn_binary

#: cmp's codes for the types of row.
_CODES = _OUT, _EXACT, _LEFT, _RIGHT, _BINARY, _ORDERED, _INTERVAL, _SHARE = 0, 1, 2, 3, 4, 5, 7, 10


@dataclass(frozen=True, eq=False, kw_only=True)
class MixedFamily(FamilyWithCuts):
    indicator: str
    ordered_labels: np.ndarray
    quasi: bool

    latent_only = True

    @property
    def n_cuts(self) -> int:
        return max(len(self.ordered_labels) - 1, 0)

    def observe(self, table: Table) -> Observation:
        code, column = table[self.indicator].numbers(), table[self.columns[0]]
        values = outcome_numbers(column)
        lower, upper = read_limits((None, None), table)
        lower = np.where(np.isin(code, (_EXACT, _RIGHT)), values, lower)
        upper = np.where(np.isin(code, (_EXACT, _LEFT)), values, upper)
        if len(odd := np.setdiff1d(values[code == _BINARY], (0, 1))):
            raise ValueError(
                f"Where its code is 4, {column.name!r} must be 0 or 1, not {listing(odd)}."
            )
        lower[(code == _BINARY) & (values == 1)] = 0.0
        upper[(code == _BINARY) & (values == 0)] = 0.0
        if len(rows := np.flatnonzero(code == _INTERVAL)):
            lower[rows], upper[rows] = read_interval(self.columns, table.take(rows))
        level, share = np.full(table.n_rows, -1), np.zeros(table.n_rows)
        level[code == _ORDERED] = column.take(np.flatnonzero(code == _ORDERED)).encode(
            self.ordered_labels
        )
        share[code == _SHARE] = read_share(column.take(np.flatnonzero(code == _SHARE)))
        # Each row has the first of these forms that fits it.
        fits = {CUTS: code == _ORDERED, FRACTION: code == _SHARE, BOX: lower != upper}
        form = np.select(list(fits.values()), range(len(fits)), default=len(fits))
        return Observation((*fits, EXACT), form, lower, upper, level, share)

    def realise(self, latent: Floats, marginal: Marginal, table: Table) -> list[Column]:
        code = table[self.indicator].numbers()
        values = np.where(np.isin(code, (_BINARY, _SHARE)), latent[0] > 0, latent[0])
        if self.n_cuts:
            values = np.where(
                code == _ORDERED,
                self.ordered_labels[np.searchsorted(marginal.parameters, latent[0])],
                values,
            )
        return [Column(name, values) for name in self.columns]

    def counts(self, observation: Observation) -> dict[str, Mask]:
        kinds = {
            "exact": "uncensored",
            "box": "bounded",
            "cuts": "ordered",
            "fraction": "fractional",
        }
        return {label: observation.has_kind(kind) for kind, label in kinds.items()}


@dataclass(frozen=True, repr=False, kw_only=True)
class Mixed(Equation):
    """An outcome whose type is given row by row, in cmp's codes.

    Sigma is free if any row has a known scale (codes 1, 2, 3 and 7), and otherwise 1. Where types
    do mix, predictions are about the latent outcome.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x"``; with intervals, ``"lo + hi ~ x"``, where other rows use ``lo``.
    indicator : str
        The column of codes: 0 or missing, not in this equation; 1, exact; 2, left-censored at the
        outcome's value; 3, right-censored there; 4, probit (0 or 1); 5, ordered probit;
        7, interval; 10, fractional probit.
    {shared}
    """

    indicator: str

    _title = "mixed"
    _outcome_counts = (1, 2)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.indicator, str):
            raise ValueError(f"indicator must name a column of codes, not {self.indicator!r}.")

    def _present(self, table: Table) -> Mask:
        table.require(self.indicator, f"Equation {self._name!r}")
        code = np.nan_to_num(table[self.indicator].numbers())
        if len(odd := np.setdiff1d(code, _CODES)):
            raise ValueError(
                f"The indicator {self.indicator!r} has the code {listing(odd)}; the valid ones are "
                f"{listing(_CODES)}. For cmp's 6, 8 and 9, use MultinomialProbit, truncation= and "
                "RankOrderedProbit."
            )
        if (code == _INTERVAL).any() and len(self._outcomes) < 2:
            raise ValueError(f"Code 7 in {self.indicator!r} needs a formula like 'lo + hi ~ x'.")
        first, last = table[self._outcomes[0]].missing, table[self._outcomes[-1]].missing
        return (code != _OUT) & ~np.where(code == _INTERVAL, first & last, first)

    def _learn(self, table: Table) -> Family:
        code, column = table[self.indicator].numbers(), table[self._outcomes[0]]
        codes, columns = set(np.unique(code)), self._outcomes
        if codes == {_BINARY}:
            return learn_binary(column, self._dimension(1.0))
        if codes == {_SHARE}:
            return FractionalFamily(columns=columns[:1], dimensions=self._dimension(1.0))
        rows = np.flatnonzero(code == _ORDERED)
        ordered = ordered_labels(column.take(rows)) if len(rows) else np.empty(0)
        if codes == {_ORDERED}:
            dimensions = self._dimension(1.0, constant=False)
            return OrderedFamily(columns=columns[:1], dimensions=dimensions, labels=ordered)
        return MixedFamily(
            columns=columns,
            dimensions=self._dimension(None if codes & {_EXACT, _LEFT, _RIGHT, _INTERVAL} else 1.0),
            indicator=self.indicator,
            ordered_labels=ordered,
            quasi=_SHARE in codes,
        )

    def _outcome_facts(self, family: Family) -> dict[str, Any]:
        """The labels of its binary or ordered rows, and the codes that shaped the family."""
        if not isinstance(family, MixedFamily):
            code = _SHARE if family.is_share else _ORDERED if family.ordered else _BINARY
            return {"labels": family.labels, "codes": [code]}
        occurs = {
            _EXACT: family.dimensions[0].sd is None,
            _BINARY: True,
            _ORDERED: len(family.ordered_labels) > 0,
            _SHARE: family.quasi,
        }
        return {"labels": family.ordered_labels, "codes": [c for c in occurs if occurs[c]]}

    def _restore(self, labels: np.ndarray | None, codes: Sequence[int] = ()) -> Family:
        count = 1 if labels is None else max(len(labels), 1)
        values = np.tile(np.arange(count, dtype=float), len(codes))
        outcome = Column(self._outcomes[0], values, "ordered", labels)
        indicator = Column(self.indicator, np.repeat(codes, count).astype(float))
        return self._learn(Table({c.name: c for c in (outcome, indicator)}, len(values)))
