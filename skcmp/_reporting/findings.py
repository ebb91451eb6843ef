"""Things that the user must hear about a fit: as warnings, and again in its summary."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterable
from dataclasses import dataclass

_LIBRARIES = ("skcmp", "sklearn", "joblib", "contextlib")


@dataclass(frozen=True)
class Finding:
    """`category` is None for a note that is not worth a warning. The parameters in `flagged` have
    no ordinary standard error, for the reason in the word `flag`."""

    category: type[Warning] | None
    message: str
    flagged: tuple[str, ...] = ()
    flag: str = ""


def announce(findings: Iterable[Finding]) -> None:
    """Raise the warnings, pointing at the first line outside skcmp and scikit-learn."""
    level, frame = 1, inspect.currentframe()
    while (
        frame and frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES
    ):
        level, frame = level + 1, frame.f_back
    for finding in findings:
        if finding.category is not None:
            warnings.warn(finding.message, finding.category, stacklevel=level)
