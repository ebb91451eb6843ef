"""The parameters' names and order, and the two scales that they are seen on.

On the *natural* scale a parameter is what `params_` shows. On the *working* scale a standard
deviation is its logarithm and a correlation its inverse hyperbolic tangent.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from skcmp._common import Floats, Integers, Mask, check_limit, nearest

DEVIATIONS = ("sigma", "sd")
CORRELATIONS = ("rho", "corr")


def correlation_matrix(values: Floats, positions: Integers) -> Floats:
    """A correlation matrix from the parameters at `positions`; -1 is the diagonal, or a zero."""
    return np.append(values, 0.0)[positions] + np.eye(len(positions))


class Layout:
    """Each parameter has a name, the equation that it belongs to ("" for none), and a kind.

    The kinds are "intercept", "slope", "link" (a latent() term), "cut", "scale", "sigma", "rho",
    and "sd" and "corr" for random effects.
    """

    def __init__(self) -> None:
        self.names: list[str] = []
        self.kinds: list[str] = []
        self.owners: list[str] = []
        self._positions: dict[str, int] = {}

    def __len__(self) -> int:
        return len(self.names)

    def add(self, names: Iterable[str], kind: str, owner: str = "", alias: str = "") -> Integers:
        """Append parameters and return their positions. `alias` also names the last of them."""
        start = len(self)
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
        check_limit("parameters", len(self), "Use fewer regressors, levels or equations.")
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
        return np.array([kind in kinds for kind in self.kinds], dtype=bool)

    def natural(self, working: Floats) -> Floats:
        values = working.copy()
        deviations, correlations = self.of_kind(*DEVIATIONS), self.of_kind(*CORRELATIONS)
        values[..., deviations] = np.exp(working[..., deviations])
        values[..., correlations] = np.tanh(working[..., correlations])
        return values

    def working(self, natural: Floats) -> Floats:
        values = natural.copy()
        deviations, correlations = self.of_kind(*DEVIATIONS), self.of_kind(*CORRELATIONS)
        with np.errstate(all="ignore"):
            values[deviations] = np.log(natural[deviations])
            values[correlations] = np.arctanh(natural[correlations])
        return values

    def slopes(self, natural: Floats) -> Floats:
        """The derivative of each natural value by its working one."""
        slopes = np.where(self.of_kind(*DEVIATIONS), natural, 1.0)
        return np.where(self.of_kind(*CORRELATIONS), 1 - natural**2, slopes)


@dataclass(frozen=True, eq=False)
class Covariance:
    """Where a covariance matrix's entries are found among the parameters; -1 is nowhere.

    Attributes
    ----------
    names : the errors or random effects.
    fixed_sd : each one's standard deviation, where that is not a parameter.
    known : false for two errors that never meet on a row, and so have no correlation at all.
    blocks : the largest sets that do meet; each must be positive definite.
    """

    names: Sequence[str]
    fixed_sd: Floats
    sd_positions: Integers
    rho_positions: Integers
    known: Mask
    blocks: Sequence[Integers]

    @property
    def pairs(self) -> Integers:
        """Shape (2, correlations that are parameters)."""
        return np.array(np.nonzero(np.triu(self.rho_positions >= 0)))

    def sd(self, natural: Floats) -> Floats:
        return np.where(
            self.sd_positions >= 0, np.append(natural, 0)[self.sd_positions], self.fixed_sd
        )

    def correlation(self, natural: Floats) -> Floats:
        """With 0 for a pair that is not `known`."""
        return correlation_matrix(natural, self.rho_positions)

    def matrix(self, natural: Floats) -> Floats:
        sd = self.sd(natural)
        return self.correlation(natural) * np.outer(sd, sd)

    def completed_correlation(self, natural: Floats) -> Floats:
        """The correlation matrix in which each unknown pair is independent given the rest.

        It has the greatest determinant among all completions; iterative scaling finds it.
        """
        target = self.correlation(natural)
        if self.known.all():
            return target
        precision = np.eye(len(target))
        blocks = [*self.blocks, *np.argwhere(np.triu(self.known & (self.rho_positions < 0)))]
        for _ in range(2000):
            for block in map(np.unique, blocks):
                part = np.ix_(block, block)
                precision[part] += np.linalg.inv(target[part]) - np.linalg.inv(
                    np.linalg.inv(precision)[part]
                )
            completed = np.linalg.inv(precision)
            if np.abs(completed - target)[self.known].max() < 1e-9:
                return completed
        raise ValueError(
            "No single normal distribution has all the fitted correlations, which come from "
            "different rows. Constrain some of them."
        )
