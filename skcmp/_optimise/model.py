"""The local model that suits an information."""

from __future__ import annotations

from typing import Any, TypeAlias

from scipy import sparse

from skcmp._optimise.arrow import Arrow
from skcmp._optimise.large import LargeQuadratic
from skcmp._optimise.quadratic import LARGE, Quadratic

Model: TypeAlias = Quadratic | LargeQuadratic | Arrow


def model_of(information: Any) -> Model:
    if sparse.issparse(information):
        return Arrow(information)
    model = Quadratic(information)
    return LargeQuadratic(model) if len(information) >= LARGE else model
