"""A summary for a paper."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from skcmp._postestimation.summary.content import Content

# A bracket or a star that opens a row would be read as an argument of the \\ before it.
_ESCAPES = str.maketrans(
    {letter: f"\\{letter}" for letter in "&%$#_{}"}
    | {letter: f"{{{letter}}}" for letter in "[]*"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': "''",
        "\n": " ",
    }
)


def as_latex(content: Content) -> str:
    lines = [
        r"{\footnotesize\setlength{\tabcolsep}{3pt}\noindent",
        r"\begin{tabular*}{\linewidth}{@{\extracolsep{\fill}}lrrrrrr@{}}",
        r"\toprule",
        *(_paragraph(_bold(text)) for text in (content.title, content.alert) if text),
        *(_paragraph(_escape(f"{label}: {value}")) for label, value in content.facts.items()),
        *_table(content),
        *_tests(content),
        r"\bottomrule",
        *(_paragraph(f"{_bold('Warning:')} {_escape(text)}") for text in content.warnings),
        *(_paragraph(f"{_bold('Note:')} {_escape(text)}") for text in content.notes),
        r"\end{tabular*}}",
    ]
    return "\n".join(lines) + "\n"


def _table(content: Content) -> Iterator[str]:
    yield r"\midrule"
    interval = rf"\multicolumn{{2}}{{r@{{}}}}{{{_escape(content.coverage)} conf.\ interval}}"
    yield rf" & Estimate & Std.\ err. & ${content.statistic}$ & $p$ & {interval} \\"
    for number, panel in enumerate(content.panels):
        yield r"\addlinespace" if number else r"\midrule"
        detail = f" ({_escape(panel.detail)})" if panel.detail else ""
        yield _paragraph(_bold(panel.heading) + detail)
        for row in panel.rows:
            rest = _words(row.remark, 5) if row.remark else _numbers(row.inference)
            yield rf"\quad {_escape(row.label)} & {_numbers([row.estimate])} & {rest} \\"


def _tests(content: Content) -> Iterator[str]:
    if not content.tests:
        return
    yield r"\midrule"
    statistic = "F" if content.small_sample else r"\chi^2"
    yield rf"\multicolumn{{4}}{{@{{}}l}}{{{_bold('Wald tests')}}} & ${statistic}$ & df & $p$ \\"
    for test in content.tests:
        rest = _words(test.remark, 3) if test.remark else _numbers(test.result)
        yield rf"\multicolumn{{4}}{{@{{}}l}}{{\quad {_escape(test.hypothesis)}}} & {rest} \\"


def _escape(text: str) -> str:
    return text.translate(_ESCAPES)


def _bold(text: str) -> str:
    return rf"\textbf{{{_escape(text)}}}"


def _paragraph(latex: str) -> str:
    """A row of running text. It claims no width, or the last column would take up all the slack."""
    box = rf"\rlap{{\parbox[t]{{\linewidth}}{{\raggedright {latex}\strut}}}}"
    return rf"\multicolumn{{7}}{{@{{}}l@{{}}}}{{{box}}} \\"


def _words(text: str, span: int) -> str:
    return rf"\multicolumn{{{span}}}{{l}}{{{_escape(text)}}}"


def _numbers(cells: Sequence[str]) -> str:
    return " & ".join(f"${_mathematics(cell)}$" if cell else "" for cell in cells)


def _mathematics(cell: str) -> str:
    cell = re.sub(r"e([-+]\d+)$", lambda found: rf"{{\times}}10^{{{int(found[1])}}}", cell)
    return cell.replace("inf", r"\infty").replace("<", "{<}")
