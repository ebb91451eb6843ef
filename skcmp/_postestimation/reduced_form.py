"""Coefficients with the latent() terms solved out."""

from __future__ import annotations

import numpy as np
import pandas as pd

from skcmp._estimation.results import Estimates
from skcmp._model.dependence import reachable
from skcmp._model.system import System
from skcmp._postestimation.delta import Delta, Linearised
from skcmp._postestimation.tables import estimate_table


def reduced_form(system: System, estimates: Estimates) -> pd.DataFrame:
    """For y* = G y* + B x + e and A = (I - G)^-1, tabulate P = A B; dP = A (dB + dG P)."""
    names, predictors, values = system.layout.names, system.predictors, estimates.values
    own = [
        {names[p][len(index.name) :]: p for p in index.positions if p >= 0} for index in predictors
    ]
    terms = list(dict.fromkeys(term for by_term in own for term in by_term))
    direct = np.zeros((len(predictors), len(terms)))
    for j in range(len(predictors)):
        direct[j, [terms.index(term) for term in own[j]]] = values[list(own[j].values())]
    structural = system.structural_terms()
    solve = structural.solve(values[structural.positions])
    reduced = solve @ direct
    labels, estimate, gradient = [], [], []
    for i, index in enumerate(predictors):
        sources = sorted(
            reachable([i], lambda j: predictors[j].structural_coefs), key=lambda j: j != i
        )
        for term in dict.fromkeys(term for j in sources for term in own[j]):
            row = np.zeros(len(values))
            for j in sources:
                if term in own[j]:
                    row[own[j][term]] = solve[i, j]
                row[list(predictors[j].structural_coefs.values())] = (
                    solve[i, j] * reduced[list(predictors[j].structural_coefs), terms.index(term)]
                )
            labels.append(index.name + term)
            estimate.append(reduced[i, terms.index(term)])
            gradient.append(row)
    result = Linearised(np.array(estimate), np.array(gradient).reshape(len(labels), len(values)))
    return estimate_table(result.value, Delta(estimates).standard_errors(result), pd.Index(labels))
