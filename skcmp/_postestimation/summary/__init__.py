"""The table of results. `content` decides what it says; `text`, `html` and `latex` lay that out."""

from __future__ import annotations

import pandas as pd

from skcmp._estimation.results import Results
from skcmp._postestimation.summary.content import describe
from skcmp._postestimation.summary.html import as_html
from skcmp._postestimation.summary.latex import as_latex
from skcmp._postestimation.summary.text import as_text
from skcmp._postestimation.tables import parameter_table


class Summary:
    """The results of a fit, which print as text in a terminal and as HTML in a notebook."""

    def __init__(self, title: str, results: Results, alpha: float = 0.05) -> None:
        self._frame = parameter_table(results.reported, alpha)
        self._content = describe(title, results, alpha)

    def to_frame(self) -> pd.DataFrame:
        """The estimates at full precision.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``z``, ``p_value``, ``ci_lower`` and ``ci_upper``, indexed
            like ``params_``. A flagged parameter has only its estimate.
        """
        return self._frame.copy()

    def to_latex(self) -> str:
        """The whole summary as a LaTeX table as wide as the text.

        Returns
        -------
        str
            A ``tabular*`` environment, which needs the ``booktabs`` package.
        """
        return as_latex(self._content)

    def __repr__(self) -> str:
        return as_text(self._content)

    def _repr_html_(self) -> str:
        return as_html(self._content)
