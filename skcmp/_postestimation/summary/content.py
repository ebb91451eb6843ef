"""What a summary says, as plain strings."""

from __future__ import annotations

from typing import NamedTuple

from skcmp._estimation.results import Results
from skcmp._postestimation.summary.facts import facts_of
from skcmp._postestimation.summary.panels import Panel, panels_of
from skcmp._postestimation.summary.restrictions import TIED_MARK, Restrictions
from skcmp._postestimation.summary.standard_tests import (
    StandardTest,
    doubt_large_tests,
    standard_tests,
)


class Content(NamedTuple):
    """`alert` stands above everything else, and is empty for a fit that converged.

    `coverage` is that of the intervals, such as "95%". Under `small_sample`, the statistics are t
    and F in place of z and chi-squared.
    """

    title: str
    alert: str
    coverage: str
    small_sample: bool
    facts: dict[str, str]
    panels: list[Panel]
    tests: list[StandardTest]
    warnings: list[str]
    notes: list[str]

    @property
    def statistic(self) -> str:
        return "t" if self.small_sample else "z"


def describe(title: str, results: Results, alpha: float) -> Content:
    restrictions = Restrictions.of(results)
    remarks = [finding.message for finding in results.findings if finding.category is None]
    tests = standard_tests(results, restrictions)
    return Content(
        title=f"{title}: {results.method}",
        alert="" if results.converged else "NOT CONVERGED: these are not the model's estimates.",
        coverage=f"{100 * (1 - alpha):.10g}%",
        small_sample=results.options.small_sample,
        facts=facts_of(results),
        panels=panels_of(results, restrictions, alpha),
        tests=tests,
        warnings=[finding.message for finding in results.findings if finding.category is not None],
        notes=[*_notes(results, restrictions), *doubt_large_tests(results, tests), *remarks],
    )


def _notes(results: Results, restrictions: Restrictions) -> list[str]:
    notes = []
    if restrictions.texts:
        mark = f", marked {TIED_MARK} where they fix no value" if restrictions.tied else ""
        notes.append(f"Constraints{mark}: {'; '.join(restrictions.texts)}.")
    penalties = {
        "The ridge penalty shrinks the slopes.": results.options.alpha,
        "The correlation penalty shrinks the correlations.": results.options.correlation_alpha,
    }
    if shrinks := " ".join(sentence for sentence, weight in penalties.items() if weight > 0):
        notes.append(
            f"{shrinks} Standard errors and tests come from the penalised covariance and ignore "
            "that bias; the log likelihood leaves the penalty out."
        )
    return notes
