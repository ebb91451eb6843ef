"""The arguments of `box_logprob`, and the choice of engine."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import skcmp
from skcmp.normal import _rule, box_logprob
from skcmp.normal._rule import MAX_DIMENSIONS, MAX_DRAWS, Rule, resolve_engine

VALID = {"lower": np.zeros((3, 2)), "upper": np.ones((3, 2)), "cov": np.eye(2)}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lower": [0, np.nan]}, "lower contains NaN"),
        ({"upper": [["a", "b"]]}, "upper must be an array of real numbers"),
        ({"upper": [1j, 1]}, "upper must be an array of real numbers"),
        ({"lower": [0, 2]}, "lower exceeds upper in row 0, dimension 1"),
        ({"lower": np.zeros((2, 3))}, r"must have shape \(n, d\)"),
        ({"lower": np.zeros((1, 3, 2))}, r"must have shape \(n, d\)"),
        ({"lower": 0, "upper": np.ones(MAX_DIMENSIONS + 1)}, f"1 to {MAX_DIMENSIONS} dimensions"),
        ({"cov": np.eye(3)}, r"cov must have shape \(2, 2\) or \(3, 2, 2\)"),
        ({"cov": [[1, np.nan], [np.nan, 1]]}, "cov contains NaN"),
        ({"cov": [[np.inf, 0], [0, 1]]}, "cov contains infinite"),
        ({"cov": [[1, 0.5], [0.2, 1]]}, "cov is not symmetric"),
        ({"cov": [[1, 2], [2, 1]]}, "cov is not positive definite.*-1"),
        ({"cov": [np.eye(2), np.ones((2, 2)), np.eye(2)]}, r"cov\[1\] is not positive definite"),
        ({"n_draws": 0}, "n_draws must be"),
        ({"n_draws": 2.5}, "n_draws must be"),
        ({"n_draws": True}, "n_draws must be"),
        ({"n_draws": MAX_DRAWS + 1}, f"1 to {MAX_DRAWS}"),
        ({"sequence": "sobel"}, "'sobol', 'halton', 'hammersley', 'random'; got 'sobel'"),
        ({"integration": "GHK"}, "'auto', 'ghk'"),
        ({"engine": "c"}, "'auto', 'numba', 'numpy'"),
        ({"antithetic": "no"}, "antithetic must be True or False"),
        ({"random_state": -1}, "random_state must be"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        box_logprob(**VALID | change)


@pytest.mark.parametrize("n", [0, 1, 3])
@pytest.mark.parametrize("d", [1, 2, 5])
def test_shapes(n, d):
    result = box_logprob(np.zeros((n, d), dtype=int), 1, np.eye(d), gradient=True)
    assert [field.shape for field in result] == [(n,), (n, d), (n, d), (n, d, d)]
    assert result._fields == ("logp", "d_lower", "d_upper", "d_cov")


def test_a_generator_advances():
    box, rng = (0, np.ones(4), 0.5 + np.eye(4)), np.random.default_rng(0)
    assert box_logprob(*box, random_state=rng) != box_logprob(*box, random_state=rng)


def test_a_rule_survives_pickling():
    rule = Rule(n_draws=10, sequence="halton")
    assert pickle.loads(pickle.dumps(rule)) == rule


def test_engine_without_numba(monkeypatch):
    monkeypatch.setattr(_rule, "find_spec", lambda name: None)
    assert resolve_engine("auto") == "numpy"
    with pytest.raises(ValueError, match="not installed"):
        resolve_engine("numba")


def test_numba_is_imported_late_and_a_broken_one_is_survived():
    pytest.importorskip("numba")
    script = (
        "import sys; from skcmp.normal import box_logprob; assert 'numba' not in sys.modules;"
        "sys.modules['numba.extending'] = None; print(box_logprob(0, [float('inf')], [[1]]))"
    )
    root = Path(skcmp.__file__).parents[1]
    run = subprocess.run([sys.executable, "-c", script], cwd=root, capture_output=True, text=True)
    assert "-0.693" in run.stdout
    assert "NumPy engine is running instead" in run.stderr
