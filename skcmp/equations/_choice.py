"""One choice among unordered alternatives."""

from dataclasses import dataclass, field

import numpy as np

from skcmp._common import Floats, Integers, check_flag, label_text, listing
from skcmp._data.column import Column
from skcmp._data.table import Table
from skcmp.equations._alternatives import AlternativesEquation, AlternativesFamily
from skcmp.equations._equation import Equation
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
    alternative's, and the second alternative's difference has variance 2. It takes no `offset`,
    `exposure` or `truncation`; `scale` applies to every alternative, and `random` to all but the
    base.

    Parameters
    ----------
    formula : str, optional
        Such as ``"party ~ age + income"``, where one column holds the choice. Its lowest value is
        the base, and the other equations are named ``party[2]``, ``party[3]``, ...
    alternatives : dict, optional
        In place of `formula`, one formula for each alternative, with a 0/1 outcome:
        ``{"air": "chose_air ~ cost_air", ...}``. The first is the base and has no intercept. The
        whole is called "choice" unless it has a `name`.
    available : dict, optional
        For alternatives that are not always on offer, a column that is 1 where they are.
    iia : bool, default=False
        Make the alternatives' errors independent with unit variance, as Stata's mprobit does.
    structural : bool, default=False
        Describe the errors themselves: the base's is uncorrelated with the rest, and the first
        two have unit variance.
    {shared}
    """

    formula: str = ""
    iia: bool = field(default=False, kw_only=True)

    _title = "multinomial probit"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("iia", self.iia)
        if self.iia and self.structural:
            raise ValueError("iia=True fixes the errors' covariance, so structural does not apply.")

    def _check_formula(self) -> None:
        if self.formula and self.alternatives is None:
            Equation._check_formula(self)
        else:
            super()._check_formula()

    def _learn(self, table: Table) -> Family:
        if self.alternatives:
            labels, names = self._labels(), list(self._alternatives)
            right_sides = [right_side for right_side, _ in self._right_sides]
        else:
            labels = self._labels_in(table[self._outcomes[0]])
            names = [f"{self._name}[{label_text(label)}]" for label in labels]
            right_sides = ["1", *[self._right_sides[0][0]] * (len(labels) - 1)]
        dimensions = self._utilities(labels, names, right_sides, self.iia)
        return ChoiceFamily(
            columns=self._outcomes, dimensions=dimensions, labels=labels, independent=self.iia
        )

    @staticmethod
    def _labels_in(column: Column) -> np.ndarray:
        labels = column.levels()
        column.refuse_unclean_labels()
        if len(labels) < 2:
            raise ValueError(f"The choice {column.name!r} has only one class, {listing(labels)}.")
        return labels
