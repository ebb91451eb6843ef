"""The plug-in protocol of `maketables`, by which its ``ETable`` reads a fit.

The protocol is a set of attribute names, so nothing of that package is imported.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skcmp._estimators.base import SystemEstimator
from skcmp._parameters.layout import POSITIVE, Layout
from skcmp._postestimation.tables import parameter_table

#: For each column of a parameter table, the name that a format string of maketables uses.
_COLUMNS = {
    "estimate": "b",
    "std_err": "se",
    "z": "t",
    "p_value": "p",
    "ci_lower": "ci95l",
    "ci_upper": "ci95u",
}
#: For each of its statistics, the fitted attribute.
_STATISTICS = {"N": "n_obs_", "ll": "log_likelihood_", "aic": "aic_", "bic": "bic_"}


class TabulatedEstimator(SystemEstimator):
    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        """Every parameter. The outcome's terms come first, under the names that they have in a
        single-equation model, so that they share its rows."""
        check_is_fitted(self, "params_")
        reported = self._results.reported
        table = parameter_table(reported)[list(_COLUMNS)].rename(columns=_COLUMNS)
        table.loc[reported.layout.of_kind(*POSITIVE), ["t", "p"]] = np.nan  # 0 is not a hypothesis.
        predicted = self._inputs.predicted(self._results.system)
        outcome = predicted[0].name if len(predicted) == 1 else None
        labels, is_bare = _row_labels(reported.layout, outcome)
        table.index = pd.Index(labels, name="Coefficient")
        return table.iloc[np.argsort(~is_bare, kind="stable")]

    @property
    def __maketables_depvar__(self) -> str:
        predicted = self._inputs.predicted(self._results.system)
        return ", ".join(variable.name for variable in predicted)

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self._results.cov_type, "clustervar": None}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N"] if np.isnan(self._results.log_likelihood) else ["N", "ll"]

    def __maketables_stat__(self, key: str) -> Any:
        if key == "n_clusters":
            counts = self._results.survey.n_clusters if self._results.survey else ()
            return " and ".join(f"{count:,}" for count in counts) or None
        return getattr(self, _STATISTICS[key], None) if key in _STATISTICS else None


def _row_labels(layout: Layout, outcome: str | None) -> tuple[list[str], np.ndarray]:
    """A label for each parameter, and whether it is a bare term of the outcome's equation.

    maketables takes square brackets for a category's level, so those of an equation, as in
    ``mode[bus].income``, become round.
    """
    labels, is_bare = [], []
    for name, owner in zip(layout.names, layout.owners, strict=True):
        equation, term = _split(name, owner)
        bare = equation == outcome and term not in layout.spellings
        rounded = equation.replace("[", "(").replace("]", ")")
        labels.append(term if bare or not equation else f"{rounded}.{term}")
        is_bare.append(bare)
    return labels, np.array(is_bare, dtype=bool)


def _split(name: str, owner: str) -> tuple[str, str]:
    """A coefficient's equation, with any level of a treatment, and its term; else "" and all."""
    if owner and name.startswith(f"{owner}."):
        return owner, name[len(owner) + 1 :]
    if owner and name.startswith(f"{owner}["):
        equation, _, term = name.partition("].")
        return f"{equation}]", term
    return "", name
