"""Coefficients with the latent() terms solved out.

For y* = G y* + B x + e, with A = (I - G)^-1, they are P = A B, and dP = A (dB + dG P).

Equations share a column of B where they have the same term. A name does not settle that: in two
equations with different rows, ``scale(x)`` has two means and ``bs(x)`` two sets of knots. Such a
term is rewritten in those of the equation that is reported, or else gets a row of its own.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from skcmp._common import Floats
from skcmp._data.design import Design
from skcmp._estimation.estimates import Estimates
from skcmp._model.dependence import reachable
from skcmp._model.system import LinearPredictor, System
from skcmp._postestimation.features import Feature
from skcmp._postestimation.linearised import ParameterDirections
from skcmp._postestimation.probing import varied_rows
from skcmp._postestimation.tables import estimate_table

_INTERCEPT = ".Intercept"
#: One term is a combination of others if this part of its variation, at most, is left over.
_EXACT = 1e-9
#: Made-up rows for that regression: enough that some fall in every level, and between all knots.
_ROWS_PER_TERM = 100


def reduced_form(
    system: System, estimates: Estimates, features: Mapping[str, Feature]
) -> pd.DataFrame:
    predictors, values = system.predictors, estimates.values
    structural = system.structural_terms()
    solved = structural.solve(values[structural.positions])
    labels, estimate, gradient = [], [], []
    for i, predictor in enumerate(predictors):
        sources = sorted(reachable([i], lambda j: predictors[j].structural_coefs) - {i})
        columns = _Columns(system.layout.names, features)
        entries = [(j, *entry) for j in (i, *sources) for entry in columns.add(predictors[j])]
        direct = np.zeros((len(predictors), len(columns.labels)))
        by_parameter = np.zeros((len(columns.labels), len(values)))
        for j, position, column, weight in entries:
            direct[j, column] += weight * values[position]
            by_parameter[column, position] += weight * solved[i, j]
        reduced = solved @ direct
        for j in (i, *sources):
            for source, position in predictors[j].structural_coefs.items():
                by_parameter[:, position] += solved[i, j] * reduced[source]
        labels += [predictor.name + label for label in columns.labels]
        estimate.append(reduced[i])
        gradient.append(by_parameter)
    directions = ParameterDirections(estimates)
    result = directions.project(np.concatenate(estimate), np.vstack(gradient))
    std_err = directions.standard_errors(result)
    return estimate_table(result.value, std_err, pd.Index(labels), df=estimates.df)


@dataclass
class _Columns:
    """The columns of B for one reported equation, gathered from it and then from its sources.

    `labels` are parameters' names without the equation's. `_terms` has each column's design and
    position in it, unless it is the intercept.
    """

    names: list[str]
    features: Mapping[str, Feature]
    labels: list[str] = field(default_factory=list)
    _terms: dict[int, tuple[Design, int]] = field(default_factory=dict)
    _by_definition: dict[Hashable, int] = field(default_factory=dict)

    def add(self, predictor: LinearPredictor) -> list[tuple[int, int, float]]:
        """Each (position, column, weight) says that the weighted parameter adds to the column."""
        design, entries = predictor.design, []
        if predictor.intercept >= 0:
            entries.append((predictor.intercept, self._intercept(), 1.0))
        earlier = list(self._terms)
        for term, position in enumerate(predictor.slopes.tolist()):
            name = self.names[position]
            is_shared = not name.startswith((f"{predictor.name}.", f"{predictor.name}["))
            label = f".{design.names[term]}" if is_shared else name.removeprefix(predictor.name)
            weights = self._express(label, design, term, earlier)
            if weights is None:
                label += f" (of {predictor.name})" if label in self.labels else ""
                weights = {self._new(label, design, term): 1.0}
            entries += [(position, column, weight) for column, weight in weights.items()]
        return entries

    def _intercept(self) -> int:
        if _INTERCEPT not in self.labels:
            self.labels.append(_INTERCEPT)
        return self.labels.index(_INTERCEPT)

    def _new(self, label: str, design: Design, term: int) -> int:
        column = len(self.labels)
        self.labels.append(label)
        self._terms[column] = design, term
        self._by_definition[label, design.term_definition(term)] = column
        return column

    def _express(
        self, label: str, design: Design, term: int, earlier: list[int]
    ) -> dict[int, float] | None:
        """A term as a combination of the `earlier` columns, if it bears the name of one."""
        if (same := self._by_definition.get((label, design.term_definition(term)))) is not None:
            return {same: 1.0}
        if label not in self.labels:
            return None
        reads = design.terms[term].reads
        columns = [c for c in earlier if self._terms[c][0].terms[self._terms[c][1]].reads <= reads]
        weights = _combination((design, term), [self._terms[c] for c in columns], self.features)
        if weights is None:
            return None
        found = {
            column: weight for column, weight in zip(columns, weights[1:], strict=True) if weight
        }
        return found | {self._intercept(): weights[0]} if weights[0] else found


def _combination(
    wanted: tuple[Design, int], others: list[tuple[Design, int]], features: Mapping[str, Feature]
) -> Floats | None:
    """The weights of a constant and of the other terms that give a term; None if there are none."""
    designs = list(dict.fromkeys(design for design, _ in (wanted, *others)))
    table = varied_rows(designs, features, _ROWS_PER_TERM * (len(others) + 1))
    try:
        values = np.vstack([design.matrix_with_gaps(table, [i]) for design, i in (wanted, *others)])
    except ValueError:  # A term that refuses some values, as a spline with bounds may.
        return None
    values = values[:, np.isfinite(values).all(axis=0)]
    if not others or values.shape[1] < 2 * len(values):
        return None
    means, sds = values.mean(axis=1), values.std(axis=1)
    target, *terms = (values - means[:, None]) / np.where(sds > 0, sds, 1.0)[:, None]
    standardised = np.linalg.lstsq(np.transpose(terms), target, rcond=None)[0]
    if np.abs(target - standardised @ terms).max() > _EXACT:
        return None
    standardised[np.abs(standardised) < _EXACT] = 0.0
    slopes = standardised * sds[0] / np.where(sds[1:] > 0, sds[1:], 1.0)
    constant = means[0] - slopes @ means[1:]
    return np.append(constant if abs(constant) > _EXACT * sds[0] else 0.0, slopes)
