"""numba's import, compiler and cache, under an interrupt and a damaged disk."""

import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from skcmp.normal._elementwise import ignoring_float_errors
from skcmp.normal._interrupts import interrupt_deferred
from support.scripts import ROOT

INTERRUPTED_IMPORT = """
import signal, sys
from skcmp.normal import box_logprob

class Interrupter:
    def find_spec(self, name, path=None, target=None):
        if name == "numba.core.typing":
            sys.meta_path.remove(self)
            signal.raise_signal(signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Interrupter())
for _ in range(2):
    try:
        print(box_logprob(0, [float("inf")], [[1]]).round(3))
    except KeyboardInterrupt:
        print("interrupted")
"""


def test_numba_still_works_after_an_interrupted_import():
    pytest.importorskip("numba")
    command = [sys.executable, "-W", "error::UserWarning", "-c", INTERRUPTED_IMPORT]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert run.stdout.startswith("interrupted"), run.stderr
    assert "-0.693" in run.stdout, run.stderr


def test_an_interrupt_waits_for_the_end_of_the_block():
    events = []

    def handler(*_):
        events.append("interrupt")

    original = signal.signal(signal.SIGINT, handler)
    try:
        with interrupt_deferred():
            signal.raise_signal(signal.SIGINT)
            events.append("work")
        assert signal.getsignal(signal.SIGINT) is handler
    finally:
        signal.signal(signal.SIGINT, original)
    assert events == ["work", "interrupt"]


def zero_the_middle(content):
    quarter = len(content) // 4
    return content[:quarter] + bytes(quarter) + content[2 * quarter :]


@pytest.mark.parametrize(
    ("pattern", "damage"),
    [
        ("*.nbi", lambda content: b""),
        ("*.nbc", zero_the_middle),
        ("*.crc", lambda content: b"\xff"),
    ],
)
def test_a_damaged_cache_is_compiled_again_and_repaired(tmp_path, monkeypatch, pattern, damage):
    numba = pytest.importorskip("numba")
    from skcmp.normal._numba._compilation import compile_kernel

    def load():
        def double(x):
            return 2 * x

        kernel = compile_kernel(double, "double", numba.float64(numba.float64))
        assert kernel(1.5) == 3
        return "loaded" if kernel.stats.cache_hits else "compiled"

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert [load(), load()] == ["compiled", "loaded"]
    (file,) = sorted(tmp_path.rglob(pattern))[:1]
    file.write_bytes(damage(file.read_bytes()))
    assert [load(), load()] == ["compiled", "loaded"]


def test_threads_keep_their_error_states():
    meeting = threading.Barrier(2, timeout=30)
    meet = ignoring_float_errors(meeting.wait)

    def state_after(state):
        with np.errstate(all=state):
            meet()
            return np.geterr()["divide"]

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(state_after, ["raise", "warn"])) == ["raise", "warn"]
