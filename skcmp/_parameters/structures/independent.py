"""No correlation between equations."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

from skcmp._parameters.covariance import Members
from skcmp._parameters.layout import Layout
from skcmp._parameters.structures.unstructured import Unstructured


@dataclass(frozen=True, eq=False, kw_only=True)
class Independent(Unstructured):
    """Pairs within an equation, such as the utilities of a choice, keep their correlations."""

    keyword = "independent"

    @classmethod
    def declare(cls, members: Members, layout: Layout) -> Self:
        return super().declare(replace(members, allowed=members.allowed & ~members.across), layout)
