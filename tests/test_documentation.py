"""The code in the README, the docs, the docstrings and the examples runs, and the site builds."""

import doctest
import importlib
import pkgutil
import re
import runpy
import subprocess
import sys

import matplotlib.pyplot as plt
import pytest

import skcmp
from support.scripts import ROOT

BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)
PAGES = [
    path
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if BLOCK.search(path.read_text(encoding="utf-8"))
]
SCRIPTS = [
    path
    for path in sorted((ROOT / "examples").rglob("*.py"))
    if "__main__" in path.read_text(encoding="utf-8")
]


@pytest.fixture(autouse=True)
def elsewhere_and_without_windows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_a_page_runs_and_prints_what_it_shows(page, capsys):
    """A `text` block that follows a `python` block is its output."""
    names = {}
    for code, shown in BLOCK.findall(page.read_text(encoding="utf-8")):
        exec(compile(code, str(page), "exec"), names)
        printed = capsys.readouterr().out
        assert not shown or printed.split() == shown.split()


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_an_example_runs_at_a_small_size(script, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(script), "--quick"])
    monkeypatch.syspath_prepend(script.parent)
    runpy.run_path(str(script), run_name="__main__")
    assert re.search(r"\d", capsys.readouterr().out)


def test_the_examples_in_docstrings():
    names = [found.name for found in pkgutil.walk_packages(skcmp.__path__, "skcmp.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 20
    assert sum(result.failed for result in results) == 0


def test_the_site_builds_without_warnings(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", str(tmp_path)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "n_draws" in (tmp_path / "api" / "estimators" / "index.html").read_text(encoding="utf-8")
