"""Bounds that move with the parameters: what an outcome's family hands to the likelihood."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from skcmp._common import Floats, Integers


class Bounds(NamedTuple):
    """Bounds on one coordinate, (n,), and their derivatives by some inputs, (inputs, n).

    An exact value has equal bounds. If they are not the value itself, `log_jacobian` is the
    logarithm of their slope in it. The derivatives of an infinite bound are 0.
    """

    lower: Floats
    upper: Floats
    log_jacobian: Floats | None = None
    d_lower: Floats | None = None
    d_upper: Floats | None = None
    d_log_jacobian: Floats | None = None


class BoundsFunction(Protocol):
    def __call__(self, lower: Floats, upper: Floats, inputs: Floats, derivatives: bool) -> Bounds:
        """From the bounds that the data fix, (n,), and the inputs, (inputs, n).

        It must be picklable, to be sent to other processes.
        """


@dataclass(frozen=True, slots=True)
class MovingBounds:
    """The bounds of a box's `coordinate` are a `function` of the block's inputs at `inputs`.

    If `copula` is not None, it is a latent variable that is its error alone: its linear predictor
    is the first of those inputs, and is not its mean.
    """

    coordinate: int
    inputs: Integers
    function: BoundsFunction
    copula: int | None = None
