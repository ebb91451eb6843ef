"""A summary for a notebook. It takes its colours from the page, so it suits light and dark."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from html import escape

from skcmp._postestimation.summary.content import Content

_STYLE = """<style>
div.skcmp-summary { max-width: 56em; line-height: 1.35; overflow-x: auto; }
div.skcmp-summary table { border: 0; border-collapse: collapse; margin: 0 0 0.9em;
  table-layout: auto; color: inherit; font-size: inherit; font-variant-numeric: tabular-nums; }
div.skcmp-summary table tbody tr:nth-child(n) { background: none; border: 0; }
div.skcmp-summary table :is(th, td) { border: 0; padding: 0.15em 0.7em; text-align: right;
  vertical-align: top; white-space: nowrap; }
div.skcmp-summary table :is(th:first-child, .words) { text-align: left; }
div.skcmp-summary table .words { white-space: normal; }
div.skcmp-summary table th[scope=row] { font-weight: normal; padding-left: 1.5em; }
div.skcmp-summary table.facts th[scope=row] { padding-left: 0.7em; opacity: 0.75; }
div.skcmp-summary table.estimates { width: 100%; }
div.skcmp-summary table.ruled { border-top: 1.5px solid; border-bottom: 1.5px solid; }
div.skcmp-summary table tr.block > * { border-top: 1px solid #8888; background: #8882; }
div.skcmp-summary table.tests thead { border-bottom: 1px solid #8888; }
div.skcmp-summary .detail { font-weight: normal; opacity: 0.75; margin-left: 0.5em; }
div.skcmp-summary p { margin: 0 0 0.5em; padding: 0.2em 0.7em; text-align: left; }
div.skcmp-summary .title { font-size: 1.1em; font-weight: bold; padding-left: 0.64em; }
div.skcmp-summary .warning { background: #e69f0030; }
div.skcmp-summary p.warning { border-left: 3px solid #e69f00; }
</style>"""


def as_html(content: Content) -> str:
    # The last two classes keep MathJax from reading dollar signs in names as mathematics.
    lines = ['<div class="skcmp-summary tex2jax_ignore mathjax_ignore">', _STYLE]
    lines.append(f'<p class="title">{escape(content.title)}</p>')
    if content.alert:
        lines.append(f'<p class="warning"><strong>{escape(content.alert)}</strong></p>')
    lines += [*_facts(content), *_table(content), *_tests(content)]
    lines += [
        f'<p class="warning"><strong>Warning:</strong> {escape(message)}</p>'
        for message in content.warnings
    ]
    lines += [f"<p><strong>Note:</strong> {escape(message)}</p>" for message in content.notes]
    return "\n".join([*lines, "</div>"])


def _facts(content: Content) -> Iterator[str]:
    yield '<table class="facts">'
    for label, value in content.facts.items():
        yield _row(label, _words(value))
    yield "</table>"


def _table(content: Content) -> Iterator[str]:
    yield '<table class="estimates ruled">'
    letter = content.statistic
    titles = _cells(("", "Estimate", "Std. err.", letter, f"P>|{letter}|"), "th")
    interval = f'<th colspan="2">[{content.coverage} conf. interval]</th>'
    yield f"<thead><tr>{titles}{interval}</tr></thead>"
    for panel in content.panels:
        heading = f'{escape(panel.heading)} <span class="detail">{escape(panel.detail)}</span>'
        yield f'<tbody><tr class="block"><th class="words" colspan="7">{heading}</th></tr>'
        for row in panel.rows:
            rest = _words(row.remark, 5, row.doubtful) if row.remark else _cells(row.inference)
            yield _row(row.label, _cells([row.estimate]) + rest)
        yield "</tbody>"
    yield "</table>"


def _tests(content: Content) -> Iterator[str]:
    if not content.tests:
        return
    yield '<table class="tests ruled">'
    titles = _cells(("Wald tests", "F" if content.small_sample else "χ²", "df", "p"), "th")
    yield f"<thead><tr>{titles}</tr></thead>"
    for test in content.tests:
        yield _row(test.hypothesis, _words(test.remark, 3) if test.remark else _cells(test.result))
    yield "</table>"


def _row(label: str, cells: str) -> str:
    return f'<tr><th scope="row">{escape(label)}</th>{cells}</tr>'


def _cells(texts: Iterable[str], tag: str = "td") -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _words(text: str, span: int = 1, warning: bool = False) -> str:
    classes = "words warning" if warning else "words"
    return f'<td class="{classes}" colspan="{span}">{escape(text)}</td>'
