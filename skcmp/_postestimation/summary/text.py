"""A summary for a terminal."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence

from skcmp._postestimation.summary.content import Content

#: In characters: of the estimate and the five columns after it, and of a test's three columns.
_WIDTHS = (13, 12, 9, 8, 12, 12)
_TEST_WIDTHS = (12, 9, 8)
_LEAST_LABEL_WIDTH = 22


def as_text(content: Content) -> str:
    labels = [row.label for panel in content.panels for row in panel.rows]
    label_width = max([_LEAST_LABEL_WIDTH, *(len(_printable(label)) + 2 for label in labels)])
    width = label_width + sum(_WIDTHS)
    lines = [content.title, *([content.alert] if content.alert else []), "=" * width]
    lines += [*_facts(content, width), *_table(content, label_width), *_tests(content, width)]
    lines.append("=" * width)
    for kind, messages in (("Warning", content.warnings), ("Note", content.notes)):
        for message in messages:
            lines += _wrap(f"{kind}: {message}", width, 2)
    return "\n".join(line.rstrip() for line in lines)


def _facts(content: Content, width: int) -> Iterator[str]:
    indent = max(map(len, content.facts)) + 2
    for label, value in content.facts.items():
        yield from _wrap(label.ljust(indent) + value, width, indent)


def _table(content: Content, label_width: int) -> Iterator[str]:
    width = label_width + sum(_WIDTHS)
    yield "-" * width
    letter, interval = content.statistic, f"[{content.coverage} conf. interval]"
    titles = _aligned(("Estimate", "Std. err.", letter, f"P>|{letter}|"), _WIDTHS[:4])
    yield " " * label_width + titles + interval.rjust(sum(_WIDTHS[4:]))
    for number, panel in enumerate(content.panels):
        yield "" if number else "-" * width
        yield from _wrap(panel.heading + (f" ({panel.detail})" if panel.detail else ""), width, 4)
        for row in panel.rows:
            start = f"  {_printable(row.label)}".ljust(label_width) + row.estimate.rjust(_WIDTHS[0])
            yield start + (
                f"   {row.remark}" if row.remark else _aligned(row.inference, _WIDTHS[1:])
            )


def _tests(content: Content, width: int) -> Iterator[str]:
    if not content.tests:
        return
    hypotheses = [f"  {_printable(test.hypothesis)}" for test in content.tests]
    label_width = max(map(len, hypotheses))
    yield "-" * width
    titles = ("F" if content.small_sample else "chi2", "df", "p")
    yield "Wald tests".ljust(label_width) + _aligned(titles, _TEST_WIDTHS)
    for hypothesis, test in zip(hypotheses, content.tests, strict=True):
        result = f"   {test.remark}" if test.remark else _aligned(test.result, _TEST_WIDTHS)
        yield hypothesis.ljust(label_width) + result


def _aligned(cells: Sequence[str], widths: Sequence[int]) -> str:
    return "".join(f" {cell}".rjust(width) for cell, width in zip(cells, widths, strict=True))


def _wrap(text: str, width: int, indent: int) -> list[str]:
    return textwrap.wrap(
        _printable(text),
        width,
        subsequent_indent=" " * indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def _printable(text: str) -> str:
    """A control character in a column's name must not reach the terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
