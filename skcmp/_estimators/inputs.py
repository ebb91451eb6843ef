"""What a fit remembers of its arguments, and which outcomes the methods mean by default."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from skcmp._common import listing
from skcmp._model.system import System
from skcmp._model.weights import Weights
from skcmp._postestimation.features import Feature
from skcmp._prediction.events import Variable, find_variable


@dataclass(frozen=True, eq=False, kw_only=True)
class Inputs:
    """The training data, without their rows.

    Attributes
    ----------
    columns, named : the names of X's columns, and whether X came with them.
    outcomes : the names of y's columns; None where there was no y.
    targets : the positions, ascending, of the equations whose outcomes came in y.
    target : the outcome that the user chose for predictions to mean, if any.
    features : what `margins` needs to know of each column that the model reads.
    missing : the rule for rows that lack a regressor, as `select_rows` spells it.
    weights : their kind, and the columns of the groups' weights.
    design : for each keyword of weights or of the survey that was given, the columns of X that it
        named; none if it held the values themselves.
    """

    columns: list[str]
    named: bool
    outcomes: list[str] | None
    targets: tuple[int, ...]
    target: str | None
    features: dict[str, Feature]
    missing: str
    weights: Weights
    design: dict[str, list[str]]

    @property
    def weight_column(self) -> str | None:
        """The column of X that was named as the rows' weights, if any."""
        return next(iter(self.design.get("sample_weight", ())), None)

    def target_variables(self, system: System) -> list[Variable]:
        """Every target, in the order of y's columns."""
        place = {column: position for position, column in enumerate(self.outcomes or ())}

        def first_place(k: int) -> int:
            columns = system.specifications[k].outcomes
            return min((place[column] for column in columns if column in place), default=0)

        ordered = sorted(self.targets, key=first_place)
        return [Variable((k,), system.components[k].name) for k in ordered]

    def predicted(self, system: System) -> list[Variable]:
        """What `predict` returns, and `coef_` belongs to."""
        return self.target_variables(system) if self.target is None else [self.main(system)]

    def main(self, system: System) -> Variable:
        """The chosen target, or else the last in the order of the equations."""
        if self.target is not None:
            return find_variable(system, self.target, "target")
        last = self.targets[-1]
        return Variable((last,), system.components[last].name)


def find_targets(
    system: System, in_y: list[str], level_weights: Mapping[str, str]
) -> tuple[int, ...]:
    """The equations whose outcomes are in y; without a y, all that have an outcome."""
    _refuse_unused(system, in_y, level_weights)
    targets = tuple(
        k
        for k, specification in enumerate(system.specifications)
        if any(column in in_y or not in_y for column in specification.outcomes)
    )
    if not targets:
        raise ValueError(f"No equation has its outcome in y, whose columns are {listing(in_y)}.")
    return targets


def _refuse_unused(system: System, in_y: list[str], level_weights: Mapping[str, str]) -> None:
    used = set(level_weights.values())
    for specification in system.specifications:
        used |= {
            *specification.outcomes,
            *specification.regressors,
            *specification.where_columns,
            *specification.random,
            getattr(specification.equation, "indicator", ""),
        }
    if unused := [name for name in in_y if name not in used]:
        raise ValueError(
            f"y has the column {listing(unused)}, which no equation uses. Drop it, or give it an "
            "equation."
        )
