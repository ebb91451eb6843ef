"""The repository's own files, for tests that run them."""

import runpy
from pathlib import Path

ROOT = Path(__file__).parents[2]


def load_example(name):
    """Return the names that an example defines, without running its `main`."""
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
