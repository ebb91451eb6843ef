"""Effects, collected into one frame with its covariance."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcmp._common import Floats, Mask, check_flag, label_text, listing
from skcmp._postestimation.linearised import Linearised, ParameterDirections
from skcmp._postestimation.population import Population
from skcmp._postestimation.tables import check_alpha, estimate_table
from skcmp._postestimation.titles import with_title
from skcmp._reporting.findings import Finding, announce
from skcmp.exceptions import CollinearityWarning

#: The covariance of this many effects takes 800 MB.
_MOST_COVARIED = 10_000
_MOST_TITLES = 3

#: Effects by their keys: the values that were set, and then the effect's own label.
Keyed = Mapping[tuple[Any, ...], Linearised]


class _Block(NamedTuple):
    """Some rows of the frame. `loadings` is (rows, errors): their covariance is its square."""

    outer: tuple[Any, ...]
    outcomes: pd.Index | None
    inner: list[pd.Index]
    value: Floats
    std_err: Floats
    inestimable: Mask
    loadings: Floats | None


class Subject(NamedTuple):
    """One prediction whose effects are wanted. `outcomes` labels its parts, if it has several.

    `compute` gives the effects in some rows, each of shape (outcomes or 1, rows or 1); and for each
    average that it took, whether any row had a prediction.
    """

    name: str
    title: str
    outcomes: np.ndarray | None
    compute: Callable[[Population], tuple[Keyed, list[bool]]]


@dataclass(frozen=True, eq=False)
class EffectFrame:
    """The shape of a frame. The levels of its index, as far as they apply, are the group, the
    equation, the outcome, the row of X and the parts of an effect's key.

    Attributes
    ----------
    keys : the names of those parts.
    by_equation : whether there is a level for the equation.
    rows : the index of X, if each row has its own effects.
    """

    directions: ParameterDirections
    keys: Sequence[str]
    by_equation: bool
    rows: pd.Index | None
    alpha: float
    return_cov: bool

    def __post_init__(self) -> None:
        check_alpha(self.alpha)
        check_flag("return_cov", self.return_cov)

    def tabulate(
        self, subjects: Sequence[Subject], population: Population, prefix: str = ""
    ) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]:
        """The frame, headed by `prefix` and the subjects' titles; and its covariance."""
        blocks = self._blocks(subjects, population)
        outer = [] if population.over is None else [population.over]
        index = self._index(blocks, outer + ["equation"] * self.by_equation)
        value = np.concatenate([block.value for block in blocks])
        std_err = np.concatenate([block.std_err for block in blocks])
        if (inestimable := np.concatenate([block.inestimable for block in blocks])).any():
            _warn_of_inestimable(index[inestimable])
            value[inestimable] = std_err[inestimable] = np.nan
        table = estimate_table(value, std_err, index, self.alpha, self.directions.estimates.df)
        table = with_title(table, prefix + _joined([subject.title for subject in subjects]))
        return (table, _covariance(blocks, index, std_err)) if self.return_cov else table

    def _blocks(self, subjects: Sequence[Subject], population: Population) -> list[_Block]:
        blocks, had_rows = [], []
        for group, members in population.groups():
            for subject in subjects:
                effects, found = subject.compute(members)
                had_rows += found
                outer = (*group, subject.name) if self.by_equation else group
                if effects:
                    blocks.append(self._block(outer, subject.outcomes, effects))
        if not blocks:
            raise ValueError("There is no feature whose margin could be taken. Use effect='level'.")
        if not any(had_rows):
            raise ValueError("No row of X has all the columns that the prediction needs.")
        if count := had_rows.count(False):
            message = f"In {count:,} of the averages no row has a prediction, so they are NaN."
            announce([Finding(UserWarning, message)])
        return blocks

    def _block(self, outer: tuple[Any, ...], outcomes: np.ndarray | None, effects: Keyed) -> _Block:
        results, directions = list(effects.values()), self.directions
        value = np.stack([result.value for result in results], axis=-1)
        outcome, row, key = (axis.ravel() for axis in np.indices(value.shape))
        inner = [] if self.rows is None else [self.rows.to_flat_index()[row]]
        inner += [pd.Index(list(labels))[key] for labels in zip(*effects, strict=True)]
        loadings = None
        if self.return_cov:
            gradients = [result.gradient[..., directions.errors] for result in results]
            loadings = np.stack(gradients, axis=2).reshape(value.size, gradients[0].shape[-1])
        return _Block(
            outer,
            None if outcomes is None else pd.Index(outcomes)[outcome],
            inner,
            value.ravel(),
            np.stack(list(map(directions.standard_errors, results)), axis=-1).ravel(),
            np.stack(list(map(directions.inestimable, results)), axis=-1).ravel(),
            loadings,
        )

    def _index(self, blocks: list[_Block], outer: list[str]) -> pd.Index:
        has_outcomes = any(block.outcomes is not None for block in blocks)
        names = [*outer, *["outcome"] * has_outcomes]
        names += [*["row"] * (self.rows is not None), *self.keys]
        if not names:
            return pd.Index(["level"])
        parts = []
        for block in blocks:
            levels = [pd.Index([label]).repeat(len(block.value)) for label in block.outer]
            if has_outcomes:
                blank = pd.Index([""]).repeat(len(block.value))
                levels.append(blank if block.outcomes is None else block.outcomes)
            parts.append([*levels, *block.inner])
        arrays = [first.append(others) for first, *others in zip(*parts, strict=True)]
        index = pd.MultiIndex.from_arrays(arrays, names=names)
        return index if len(names) > 1 else index.get_level_values(0)


def _covariance(blocks: list[_Block], index: pd.Index, std_err: Floats) -> pd.DataFrame:
    if len(index) > _MOST_COVARIED:
        raise ValueError(
            f"return_cov is limited to {_MOST_COVARIED:,} effects, but there are {len(index):,}. "
            "Ask for fewer rows or features."
        )
    loadings = np.vstack([block.loadings for block in blocks if block.loadings is not None])
    known = np.outer(~np.isnan(std_err), ~np.isnan(std_err))
    return pd.DataFrame(np.where(known, loadings @ loadings.T, np.nan), index, index)


def _joined(titles: list[str]) -> str:
    """The index names each equation, so a long list of titles is cut short."""
    return ", ".join(titles if len(titles) <= _MOST_TITLES else [titles[0], "..."])


def _warn_of_inestimable(index: pd.Index) -> None:
    labels = [", ".join(map(label_text, key)) if isinstance(key, tuple) else key for key in index]
    message = (
        f"These results are not estimable, and are NaN: {listing(labels)}. They would "
        "differ had another of the collinear columns been dropped. Remove the redundant column, or "
        "merge levels so that no combination of them is empty."
    )
    announce([Finding(CollinearityWarning, message)])
