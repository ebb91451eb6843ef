"""The table of results."""

from __future__ import annotations

import pandas as pd

from skcmp._inference.results import Results
from skcmp._inference.tables import parameter_table


class Summary:
    def __init__(self, title: str, results: Results) -> None:
        self._title, self._results = title, results

    def to_frame(self) -> pd.DataFrame:
        return parameter_table(self._results.reported)

    def __repr__(self) -> str:
        notes = [finding.message for finding in self._results.findings]
        return "\n".join([self._title, self.to_frame().to_string(), *notes])
