"""The immutable value that a user writes, and the keywords that all types share."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, ClassVar

import numpy as np

from skcmp._common import Mask, check_choice, is_number
from skcmp._data.column import Column
from skcmp._data.condition import Condition
from skcmp._data.expression import split_formula
from skcmp._data.table import Table
from skcmp.equations._family import Dimension, Family, Limit

STRUCTURES = ("unstructured", "exchangeable", "independent")

_SHARED_PARAMETERS = {
    "name": """\
name : str, optional
    The equation's name in ``params_``. By default, the outcome's.""",
    "where": """\
where : str, optional
    A pandas query over ``X`` and ``y`` that picks the rows to fit. It is false on a row where a
    column that it reads is missing.""",
    "offset": """\
offset, exposure : str, optional
    A column that is added to the index; of an exposure, its logarithm.""",
    "truncation": """\
truncation : tuple, optional
    ``(lower, upper)``, each a number, a column or None: only rows whose latent outcome lies
    strictly inside were sampled. A missing value in a column is no limit.""",
    "random": """\
random : dict, optional
    Random effects by grouping column, highest level first, such as
    ``{"school": "1", "class": "1 + x"}``.""",
    "random_covariance": """\
random_covariance : str or dict, default="unstructured"
    "unstructured", "exchangeable" or "independent", for this equation's random effects, at all
    levels or by grouping column.""",
    "errors_by": """\
errors_by : str or list of str, optional
    Columns by whose levels this equation's correlations, and its sigma if free, differ.""",
    "scale": """\
scale : str, optional
    The right side of a formula for the logarithm of the error's standard deviation.""",
}
_COPULA = """\
It is joined to other equations by a Gaussian copula: a positive rho means that both outcomes are
high together. It takes no `truncation`, no `scale` and no ``latent()``, and `errors_by` applies to
its correlations alone."""


class FrozenMapping(Mapping[Any, Any]):
    """A dict that cannot change, and whose order counts in comparisons."""

    def __init__(self, items: Mapping[Any, Any]) -> None:
        self._items = tuple(items.items())

    def __getitem__(self, key: Any) -> Any:
        return dict(self._items)[key]

    def __iter__(self) -> Iterator[Any]:
        return (key for key, _ in self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mapping) and self._items == tuple(other.items())

    def __hash__(self) -> int:
        return hash(self._items)

    def __repr__(self) -> str:
        return repr(dict(self._items))


@dataclass(frozen=True, repr=False)
class Equation(ABC):
    """A type of equation says when its outcome is present, and learns a `Family` from data."""

    formula: str
    _: KW_ONLY
    name: str | None = None
    where: str | None = None
    offset: str | None = None
    exposure: str | None = None
    truncation: tuple[Limit, Limit] | None = None
    random: Mapping[str, str] | None = None
    random_covariance: str | Mapping[str, str] = "unstructured"
    errors_by: str | Sequence[str] | None = None
    scale: str | None = None

    #: The type's name in the summary.
    _title = "equation"
    #: Whether the outcome is its latent variable, seen exactly, so that either can stand for both.
    _is_linear = False
    #: Whether the outcome is one of a list of labels; a `Mixed` one is known only after a fit.
    _has_labels = False
    #: Whether it has a Gaussian copula, and so no normal latent outcome for latent() to read.
    _is_copula = False
    #: Shared keywords that the type refuses, and that its documentation therefore leaves out.
    _options_not_taken: ClassVar[tuple[str, ...]] = ()
    #: How many columns the formula's left side may have.
    _outcome_counts: ClassVar[tuple[int, ...]] = (1,)

    def __init_subclass__(cls) -> None:
        if cls.__doc__ and "{shared}" in cls.__doc__:
            described = _SHARED_PARAMETERS.items()
            shared = [text for option, text in described if option not in cls._options_not_taken]
            template = inspect.cleandoc(cls.__doc__)
            cls.__doc__ = template.replace("{shared}", "\n".join(shared)).replace(
                "{copula}", _COPULA
            )

    def __post_init__(self) -> None:
        for item in fields(self):
            value = getattr(self, item.name)
            if isinstance(value, Mapping):
                object.__setattr__(self, item.name, FrozenMapping(value))
            elif isinstance(value, list):
                object.__setattr__(self, item.name, tuple(value))
        self._check_formula()
        self._check_text("name", "where", "offset", "exposure", "scale")
        if self.truncation is not None:
            check_limits(self.truncation, "truncation")
        if not all(isinstance(column, str) for column in self._errors_by):
            raise ValueError(f"errors_by must be a column or a list of them: {self.errors_by!r}.")
        self._check_random()

    def __repr__(self) -> str:
        shown = [repr(self.formula)] if self.formula else []
        for item in fields(self)[1:]:
            if (value := getattr(self, item.name)) != item.default:
                shown.append(f"{item.name}={value!r}")
        return f"{type(self).__name__}({', '.join(shown)})"

    def _check_formula(self) -> None:
        if len(split_formula(self.formula)[0]) not in self._outcome_counts:
            shape = "lo + hi ~ x" if self._outcome_counts == (2,) else "y ~ x"
            raise ValueError(
                f"{type(self).__name__} takes a formula like {shape!r}, not {self.formula!r}."
            )

    def _check_text(self, *options: str) -> None:
        for option in options:
            value = getattr(self, option)
            if value is not None and not (isinstance(value, str) and value.strip()):
                raise ValueError(f"{option} must be a string that is not empty, not {value!r}.")

    def _check_random(self) -> None:
        random = {} if self.random is None else self.random
        if not is_mapping_of_text(random):
            raise ValueError(
                "random must be a dict from grouping columns to formulas, such as "
                f"{{'school': '1 + x'}}, not {self.random!r}."
            )
        by_level = self.random_covariance
        for structure in by_level.values() if isinstance(by_level, Mapping) else [by_level]:
            check_choice("random_covariance", structure, STRUCTURES)
        unknown = isinstance(by_level, Mapping) and not set(by_level) <= set(random)
        if unknown or (by_level != "unstructured" and not random):
            raise ValueError(
                f"random_covariance={by_level!r} does not match random={self.random!r}."
            )

    def _refuse(self, *options: str, reason: str) -> None:
        for option in options:
            if getattr(self, option) is not None:
                raise ValueError(f"{type(self).__name__} takes no {option}: {reason}.")

    @property
    def _outcomes(self) -> tuple[str, ...]:
        """The columns that hold the outcome."""
        return split_formula(self.formula)[0]

    @property
    def _name(self) -> str:
        return self.name or self._outcomes[0]

    @property
    def _right_sides(self) -> list[tuple[str, str | None]]:
        """Each right side, with the column that says on which rows it is needed, if not all."""
        return [(split_formula(self.formula)[1], None)]

    def _right_sides_in(
        self, table: Table, where: Condition | None
    ) -> list[tuple[str, str | None]]:
        """As `_right_sides`, for a type whose formulas depend on the labels in the data."""
        return self._right_sides

    @property
    def _alternatives(self) -> tuple[str, ...]:
        """Other names by which ``latent()`` can refer to this equation."""
        return ()

    @property
    def _availability(self) -> tuple[str, ...]:
        """The columns that say where alternatives are on offer."""
        return ()

    @property
    def _errors_by(self) -> tuple[str, ...]:
        by = self.errors_by
        return () if by is None else tuple(by) if isinstance(by, tuple) else (by,)  # type: ignore[return-value]

    @property
    def _coefficients_by(self) -> str | None:
        """A column whose levels each have their own coefficients."""
        return None

    @property
    def _other_columns(self) -> tuple[str, ...]:
        """Columns that the bounds depend on, beside the outcome."""
        return tuple(limit for limit in self.truncation or () if isinstance(limit, str))

    def _present(self, table: Table) -> Mask:
        """The rows on which the outcome says something."""
        return ~table.incomplete(self._outcomes)

    def _dimension(self, sd: float | None, **options: Any) -> tuple[Dimension]:
        return (Dimension(self._name, self._right_sides[0][0], sd, **options),)

    def _outcome_facts(self, family: Family) -> dict[str, Any]:
        """What `_restore` needs, to make this family again when a saved fit is loaded."""
        return {"labels": family.labels}

    def _restore(self, labels: np.ndarray | None) -> Family:
        """The family, learned from one made-up row for each label, or from two plain numbers."""
        values = np.array([1.0, 2.0]) if labels is None else np.arange(len(labels), dtype=float)
        columns = {name: Column(name, np.ones(len(values))) for name in self._outcomes}
        for name in self._outcomes[:1]:
            columns[name] = Column(name, values, "number" if labels is None else "ordered", labels)
        return self._learn(Table(columns, len(values)))

    @abstractmethod
    def _learn(self, table: Table) -> Family:
        """Learn the outcome's labels, if any, from the rows that the equation uses."""


def is_mapping_of_text(value: object) -> bool:
    """Whether `value` maps strings to strings that are not blank."""
    return isinstance(value, Mapping) and all(
        isinstance(key, str) and isinstance(text, str) and text.strip()
        for key, text in value.items()
    )


def check_limits(limits: Any, option: str) -> None:
    """Refuse anything but a pair of numbers, columns or None, in order, and not both None."""
    pair = isinstance(limits, tuple) and len(limits) == 2
    if not pair or not all(x is None or isinstance(x, str) or is_number(x) for x in limits):
        raise ValueError(
            f"{option} must be two limits, each a number, a column or None: {limits!r}."
        )
    if all(limit is None for limit in limits):
        raise ValueError(f"{option} needs at least one limit, but both are None.")
    if all(is_number(limit) for limit in limits) and limits[0] >= limits[1]:
        raise ValueError(f"In {option}, the lower limit must be below the upper: {limits!r}.")
