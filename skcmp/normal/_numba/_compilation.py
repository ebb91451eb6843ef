"""Compiling a kernel, through a disk cache that is not trusted to be whole."""

import threading
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.extending import register_jitable

from .._elementwise import SHARED_FORMULAS
from .._interrupts import interrupt_deferred

OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}

_lock = threading.Lock()


def register_formulas() -> None:
    """Let kernels call the formulas that have been marked as shared."""
    for formula in SHARED_FORMULAS:
        register_jitable(no_cpython_wrapper=True, **OPTIONS)(formula)


def compile_kernel(kernel: Any, name: str, signature: Any) -> Callable[..., Any]:
    """Compile a kernel, or load it from the disk cache if there is a usable one.

    numba notices edits only to the kernel's own file, so the name under which it is cached
    carries a checksum of the whole package.
    """
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    kernel.__qualname__ = f"{name}_{_checksum(*sources)}"
    with interrupt_deferred(), _lock:
        try:
            return _compile_with_cache(kernel, signature)
        except Exception:  # A fault that is not the cache's is raised again by the next line.
            return numba.njit(signature, nogil=True, **OPTIONS)(kernel)


def _compile_with_cache(kernel: Any, signature: Any) -> Callable[..., Any]:
    """Keep a checksum beside each of numba's files, and discard a file that does not match it.

    numba fails on a truncated file, and would run whatever a file of the right length holds.
    """
    dispatcher = numba.njit(nogil=True, cache=True, **OPTIONS)(kernel)
    folder = Path(dispatcher.stats.cache_path)
    for file, record in _cached_files(folder, kernel):
        if not record.exists() or record.read_bytes() != _checksum(file).encode():
            file.unlink(missing_ok=True)
    dispatcher.compile(signature)
    dispatcher.disable_compile()
    if dispatcher.stats.cache_misses:
        for file, record in _cached_files(folder, kernel):
            record.write_bytes(_checksum(file).encode())
    return dispatcher


def _cached_files(folder: Path, kernel: Any) -> Iterator[tuple[Path, Path]]:
    """The kernel's index and data files, each with the file for its checksum."""
    for file in sorted(folder.glob(f"*.{kernel.__qualname__}-*.nb[ic]")):
        yield file, file.with_name(file.name + ".crc")


def _checksum(*files: Path) -> str:
    return f"{zlib.crc32(b''.join(file.read_bytes() for file in files)):08x}"
