"""What choices and rankings share: one utility for each alternative, of which differences count."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skcmp._common import Floats, Integers, Mask, check_flag, label_text, listing
from skcmp._data.expression import split_formula
from skcmp._data.table import Table
from skcmp.equations._equation import Equation
from skcmp.equations._family import Dimension, Family
from skcmp.equations._observation import Form, Observation


class AlternativesFamily(Family):
    """An outcome whose labels are the alternatives; to have a label is to rank it first."""

    def availability(self, table: Table) -> Mask:
        """Shape (alternatives, rows)."""
        return np.array([read_available(d.available, table) for d in self.dimensions])

    def possible(self, level: int, table: Table) -> Mask:
        return read_available(self.dimensions[level].available, table)

    def observe_level(self, level: int, table: Table) -> Observation:
        return self.observe_best(np.full(table.n_rows, level), table)

    def observe_best(self, best: Integers, table: Table) -> Observation:
        """The best alternative's utility exceeds that of each other available one."""
        available = self.availability(table)
        cases, form = distinct_rows(np.vstack([best, available]).T)
        forms = []
        for chosen, *offered in cases:
            pairs = [(chosen, other) for other in np.flatnonzero(offered) if other != chosen]
            forms.append(Form("box", (differences(pairs, len(offered)),)))
        return Observation(forms, form, np.zeros(len(form)), np.full(len(form), np.inf), best)


def read_available(column: str | None, table: Table) -> Mask:
    """Where an alternative is on offer, from a column of 0 and 1."""
    if column is None:
        return np.ones(table.n_rows, dtype=bool)
    values = table[column].numbers()
    if len(odd := values[(values != 0) & (values != 1)]):
        raise ValueError(
            f"The availability column {column!r} must be 0 or 1 on every row, but has "
            f"{listing(np.unique(odd), 3)}."
        )
    return values == 1


def distinct_rows(cases: np.ndarray) -> tuple[np.ndarray, Integers]:
    """The distinct rows of an array of small integers, and the position of each row among them."""
    packed = np.ascontiguousarray(cases, dtype=np.int8).view(f"V{cases.shape[1]}").ravel()
    _, first, position = np.unique(packed, return_index=True, return_inverse=True)
    return cases[first], position


def differences(pairs: Sequence[tuple[Any, Any]], size: int) -> Floats:
    """The map to ``utility[better] - utility[worse]`` for each pair."""
    identity = np.eye(size)
    rows = [identity[better] - identity[worse] for better, worse in pairs]
    return np.array(rows).reshape(len(rows), size)


@dataclass(frozen=True, repr=False, kw_only=True)
class AlternativesEquation(Equation):
    alternatives: Mapping[Any, str] | None = None
    available: Mapping[Any, str] | None = None
    structural: bool = False

    _default_name = "choice"
    _has_labels = True
    _options_not_taken = ("truncation", "offset", "exposure")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._refuse("truncation", reason="only differences of utilities are observed")
        self._refuse(
            "offset",
            "exposure",
            reason="it would not say which utility it moves; use a regressor with a constraint",
        )
        check_flag("structural", self.structural)
        available = {} if self.available is None else self.available
        if not isinstance(available, Mapping) or not all(
            isinstance(c, str) for c in available.values()
        ):
            raise ValueError("available must be a dict from alternatives to columns of 0 and 1.")

    def _check_formula(self) -> None:
        alternatives = self.alternatives
        if self.formula or not isinstance(alternatives, Mapping) or len(alternatives) < 2:
            raise ValueError(
                f"{type(self).__name__} needs alternatives={{name: formula, ...}} with two or more "
                "entries, and then no formula of its own."
            )
        if not len(self._outcomes) == len(set(self._outcomes)) == len(alternatives):
            raise ValueError("Each formula in alternatives needs one outcome column of its own.")

    @property
    def _outcomes(self) -> tuple[str, ...]:
        formulas = self.alternatives.values() if self.alternatives else [self.formula]
        return tuple(column for formula in formulas for column in split_formula(formula)[0])

    @property
    def _name(self) -> str:
        return self.name or (self._default_name if self.alternatives else self._outcomes[0])

    @property
    def _alternatives(self) -> tuple[str, ...]:
        return tuple(label_text(label) for label in self.alternatives or ())

    @property
    def _right_sides(self) -> list[tuple[str, str | None]]:
        if not self.alternatives:
            return super()._right_sides
        return [
            (split_formula(formula)[1], (self.available or {}).get(label))
            for label, formula in self.alternatives.items()
        ]

    @property
    def _availability(self) -> tuple[str, ...]:
        return tuple((self.available or {}).values())

    @property
    def _other_columns(self) -> tuple[str, ...]:
        return self._availability

    def _present(self, table: Table) -> Mask:
        return ~np.all([table[name].missing for name in self._outcomes], axis=0)

    def _labels(self) -> np.ndarray:
        labels = list(self.alternatives or ())
        return np.array(labels, dtype=object if any(isinstance(x, str) for x in labels) else None)

    def _utilities(
        self,
        labels: np.ndarray,
        names: Sequence[str],
        right_sides: Sequence[str],
        iia: bool = False,
        base: int = 0,
    ) -> tuple[Dimension, ...]:
        """cmp's normalisation: the base has no error, and the first other sets the scale."""
        available = self.available or {}
        if unknown := [label for label in available if label not in labels.tolist()]:
            raise ValueError(
                f"In equation {self._name!r}, available names {listing(unknown)}, but the "
                f"alternatives are {listing(labels)}."
            )
        fixed = [1.0, 1.0] if self.structural else [0.0, np.sqrt(2.0)]
        sds: list[float | None] = (
            [1.0] * len(names) if iia else [*fixed, *[None] * (len(names) - 2)]
        )
        sds.insert(base, sds.pop(0))
        return tuple(
            Dimension(
                names[j],
                right_sides[j],
                sds[j],
                constant=j != base,
                correlated=j != base,
                random=j != base,
                available=available.get(label),
            )
            for j, label in enumerate(labels.tolist())
        )
