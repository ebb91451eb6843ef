"""One choice among unordered alternatives."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skcmp._common import Floats, Integers, check_flag, label_text, listing
from skcmp._data.column import Column
from skcmp._data.condition import Condition
from skcmp._data.expression import quote, split_formula
from skcmp._data.levels import match_level
from skcmp._data.table import Table
from skcmp.equations._alternatives import AlternativesEquation, AlternativesFamily
from skcmp.equations._equation import Equation, is_mapping_of_text
from skcmp.equations._family import Family, Marginal
from skcmp.equations._observation import Observation


class ChoiceFamily(AlternativesFamily):
    is_choice = True

    def observe(self, table: Table) -> Observation:
        assert self.labels is not None
        chosen = self._chosen(table)
        refused = ~self.availability(table)[chosen, np.arange(table.n_rows)]
        if refused.any():
            raise ValueError(
                f"On {refused.sum():,} rows, the choice in {listing(self.columns)} is an "
                "alternative that is not available: "
                f"{listing(self.labels[np.unique(chosen[refused])])}."
            )
        return self.observe_best(chosen, table)

    def _chosen(self, table: Table) -> Integers:
        assert self.labels is not None
        if len(self.columns) == 1:
            return table[self.columns[0]].encode(self.labels)
        marks = np.nan_to_num(np.array([table[name].numbers() for name in self.columns]))
        valid = ((marks == 0) | (marks == 1)).all(axis=0) & (marks.sum(axis=0) == 1)
        if not valid.all():
            raise ValueError(
                f"Exactly one of {listing(self.columns)} must be 1, and the others 0, but "
                f"{(~valid).sum():,} rows differ. Set them all to NaN where the choice is unknown."
            )
        return marks.argmax(axis=0)

    def at_level(self, level: int, n_rows: int) -> list[Column]:
        return self._columns_for(np.full(n_rows, level))

    def realise(self, latent: Floats, marginal: Marginal, table: Table) -> list[Column]:
        return self._columns_for(np.where(self.availability(table), latent, -np.inf).argmax(axis=0))

    def _columns_for(self, chosen: Integers) -> list[Column]:
        assert self.labels is not None
        if len(self.columns) == 1:
            return [Column.of_labels(self.columns[0], self.labels, chosen)]
        return [Column(name, 1.0 * (chosen == j), "integer") for j, name in enumerate(self.columns)]


@dataclass(frozen=True, repr=False)
class MultinomialProbit(AlternativesEquation):
    """The alternative with the greatest utility is chosen.

    As in cmp, sigmas and correlations describe the errors' differences from the base
    alternative's, and the first of those differences has variance 2. It takes no `offset`,
    `exposure` or `truncation`; `scale` applies to every alternative, and `random` to all but the
    base.

    Parameters
    ----------
    formula : str, optional
        Such as ``"party ~ age + income"``, where one column holds the choice. The alternatives'
        equations are named ``party[2]``, ``party[3]``, ...
    alternatives : dict, optional
        In place of `formula`, one formula for each alternative, with a 0/1 outcome:
        ``{"air": "chose_air ~ cost_air", ...}``. The whole is called "choice" unless it has a
        `name`.
    varying : dict, optional
        Regressors that differ by alternative and have one coefficient. ``{"cost": "cost_{}"}``
        reads a column for each alternative, with its label in the braces, and gives ``party.cost``.
    base : label, optional
        The alternative that has no intercept, and none of the terms of `formula`. By default, the
        lowest or the first.
    available : dict, optional
        For alternatives that are not always on offer, a column that is 1 where they are.
    iia : bool, default=False
        Make the alternatives' errors independent with unit variance, as Stata's mprobit does.
    structural : bool, default=False
        Describe the errors themselves: the base's is uncorrelated with the rest, and it and the
        first of the others have unit variance.
    {shared}
    """

    formula: str = ""
    iia: bool = field(default=False, kw_only=True)
    varying: Mapping[str, str] | None = field(default=None, kw_only=True)
    base: Any = field(default=None, kw_only=True)

    _title = "multinomial probit"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("iia", self.iia)
        if self.iia and self.structural:
            raise ValueError("iia=True fixes the errors' covariance, so structural does not apply.")
        patterns = {} if self.varying is None else self.varying
        if not (is_mapping_of_text(patterns) and all("{}" in text for text in patterns.values())):
            raise ValueError(
                "varying must be a dict from coefficients' names to their columns, with braces for "
                f"the alternative's label, such as {{'cost': 'cost_{{}}'}}; not {self.varying!r}."
            )

    def _check_formula(self) -> None:
        if self.formula and self.alternatives is None:
            Equation._check_formula(self)
        else:
            super()._check_formula()

    def _right_sides_in(
        self, table: Table, where: Condition | None
    ) -> list[tuple[str, str | None]]:
        if not self.varying:
            return self._right_sides
        for column in self._outcomes:
            table.require(column, f"Equation {self._name!r}")
        labels = self._labels_on(table if where is None else table.select(where.holds(table)))
        for label in labels.tolist():
            for column, name in self._shared(label):
                table.require(column, f"varying[{name!r}], for the alternative {listing([label])},")
        base, available = self._base_in(labels), self.available or {}
        return [
            (self._utility(label, j == base), available.get(label))
            for j, label in enumerate(labels.tolist())
        ]

    def _learn(self, table: Table) -> Family:
        labels = self._labels_on(table)
        base, listed = self._base_in(labels), labels.tolist()
        names = self._alternatives or [f"{self._name}[{label_text(label)}]" for label in labels]
        right_sides = [self._utility(label, j == base) for j, label in enumerate(listed)]
        utilities = self._utilities(labels, names, right_sides, self.iia, base)
        dimensions = tuple(
            replace(utility, shared=self._shared(label))
            for utility, label in zip(utilities, listed, strict=True)
        )
        return ChoiceFamily(
            columns=self._outcomes, dimensions=dimensions, labels=labels, independent=self.iia
        )

    def _labels_on(self, table: Table) -> np.ndarray:
        return self._labels() if self.alternatives else self._labels_in(table[self._outcomes[0]])

    def _base_in(self, labels: np.ndarray) -> int:
        position = 0 if self.base is None else match_level(self.base, labels)
        if position < 0:
            raise ValueError(
                f"In equation {self._name!r}, base={self.base!r} is none of the alternatives, "
                f"which are {listing(labels)}."
            )
        return position

    def _shared(self, label: Any) -> tuple[tuple[str, str], ...]:
        """An alternative's column for each of the `varying` coefficients, with that one's name."""
        patterns = (self.varying or {}).items()
        return tuple((text.replace("{}", label_text(label)), name) for name, text in patterns)

    def _utility(self, label: Any, is_base: bool) -> str:
        """One alternative's right side."""
        if self.alternatives:
            written = split_formula(self.alternatives[label])[1]
        else:
            written = "1" if is_base else split_formula(self.formula)[1]
        return " + ".join([written, *(quote(column) for column, _ in self._shared(label))])

    @staticmethod
    def _labels_in(column: Column) -> np.ndarray:
        labels = column.levels()
        column.refuse_unclean_labels()
        if len(labels) < 2:
            raise ValueError(f"The choice {column.name!r} has only one class, {listing(labels)}.")
        return labels
