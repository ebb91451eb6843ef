"""The parameters' names and order, and the two scales that they are seen on.

On the *natural* scale a parameter is what `params_` shows. On the *working* scale a positive
parameter is its logarithm, and a correlation its inverse hyperbolic tangent.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from skcmp._common import Floats, Integers, Mask, check_limit, nearest

DEVIATIONS = ("sigma", "sd")
CORRELATIONS = ("rho", "corr")
POSITIVE = (*DEVIATIONS, "ancillary")


class Layout:
    """Each parameter has a name, the equation that it belongs to ("" for none), and a kind.

    The kinds are "intercept", "slope", "link" (the coefficient of a latent() term), "scale";
    "cut" and "ancillary" for a family's locations and positive parameters; "sigma", "rho" and
    "loading" for the errors; and "sd" and "corr" for random effects. `limit` names the stated
    limit on their number.
    """

    def __init__(self, limit: str = "parameters") -> None:
        self.limit = limit
        self.names: list[str] = []
        self.kinds: list[str] = []
        self.owners: list[str] = []
        self._positions: dict[str, int] = {}
        self._masks: dict[tuple[str, ...], Mask] = {}

    def __len__(self) -> int:
        return len(self.names)

    def add(self, names: Iterable[str], kind: str, owner: str = "", alias: str = "") -> Integers:
        """Append parameters and return their positions. `alias` also names the last of them."""
        start = len(self)
        self._masks.clear()
        for name in names:
            if name in self._positions:
                raise ValueError(
                    f"Two parameters would be called {name!r}. Rename a column, or give an "
                    "equation another name."
                )
            self._positions[name] = len(self)
            self.names.append(name)
            self.kinds.append(kind)
            self.owners.append(owner)
        if alias:
            self._positions.setdefault(alias, len(self) - 1)
        check_limit(self.limit, len(self), "Use fewer regressors, levels or equations.")
        return np.arange(start, len(self))

    @property
    def spellings(self) -> dict[str, int]:
        """Every accepted name, a correlation's pair in either order, with its position."""
        return self._positions

    def position(self, name: str, option: str) -> int:
        if name not in self._positions:
            raise ValueError(
                f"{option} names {name!r}, which is no parameter. {nearest(str(name), self.names)}"
            )
        return self._positions[name]

    def of_kind(self, *kinds: str) -> Mask:
        if kinds not in self._masks:
            self._masks[kinds] = np.array([kind in kinds for kind in self.kinds], dtype=bool)
        return self._masks[kinds].copy()

    def natural(self, working: Floats) -> Floats:
        values = working.copy()
        positive, correlations = self.of_kind(*POSITIVE), self.of_kind(*CORRELATIONS)
        values[..., positive] = np.exp(working[..., positive])
        values[..., correlations] = np.tanh(working[..., correlations])
        return values

    def working(self, natural: Floats) -> Floats:
        values = natural.copy()
        positive, correlations = self.of_kind(*POSITIVE), self.of_kind(*CORRELATIONS)
        with np.errstate(all="ignore"):
            values[positive] = np.log(natural[positive])
            values[correlations] = np.arctanh(natural[correlations])
        return values

    def slopes(self, natural: Floats) -> Floats:
        """The derivative of each natural value by its working one."""
        slopes = np.where(self.of_kind(*POSITIVE), natural, 1.0)
        return np.where(self.of_kind(*CORRELATIONS), 1 - natural**2, slopes)
