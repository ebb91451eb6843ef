"""What rows of data say about an outcome: for each, a form and two bounds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from skcmp._common import Floats, Integers, Mask


@dataclass(frozen=True, eq=False)
class Form:
    """How a row is seen: ``maps[k] @ y*`` lies between the row's bounds, for one k or another.

    `kind` is "exact" (the bounds are equal, and the likelihood is a density), "box", "cuts" (the
    bounds are the cuts around the row's level) or "fraction" (the row counts partly above zero and
    partly below). Each map has shape (coordinates, the outcome's dimensions).
    """

    kind: str
    maps: tuple[Floats, ...] = field(default_factory=lambda: (np.ones((1, 1)),))


EXACT, BOX, CUTS, FRACTION = Form("exact"), Form("box"), Form("cuts"), Form("fraction")


@dataclass(frozen=True, eq=False)
class Observation:
    """What some rows say about an outcome. Every array has one entry for each row.

    `lower` and `upper` are what the data alone fix; `Family.bounds` adds what parameters do.
    `form` is a position in `forms`; `level` is the position of a discrete outcome's label, and
    `share` the part of a fractional outcome that counts above zero.
    """

    forms: Sequence[Form]
    form: Integers
    lower: Floats
    upper: Floats
    level: Integers | None = None
    share: Floats | None = None

    @classmethod
    def between(cls, lower: Floats, upper: Floats) -> Observation:
        """A single latent variable within known bounds, seen exactly where they are equal."""
        return cls((EXACT, BOX), (lower != upper).astype(np.intp), lower, upper)

    @classmethod
    def of_one_form(
        cls,
        form: Form,
        lower: Floats,
        upper: Floats,
        level: Integers | None = None,
        share: Floats | None = None,
    ) -> Observation:
        return cls((form,), np.zeros(len(lower), dtype=np.intp), lower, upper, level, share)

    def has_kind(self, kind: str) -> Mask:
        return np.array([form.kind == kind for form in self.forms], dtype=bool)[self.form]

    def subset(self, pick: Callable[[np.ndarray], np.ndarray]) -> Observation:
        """The observation on some of its rows; `pick` takes them from an array."""
        return replace(
            self,
            form=pick(self.form),
            lower=pick(self.lower),
            upper=pick(self.upper),
            level=None if self.level is None else pick(self.level),
            share=None if self.share is None else pick(self.share),
        )
