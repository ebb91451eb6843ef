"""The file itself: its version, its checksum, and writing it whole or not at all."""

from __future__ import annotations

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

from skcmp._common import check_flag, is_integer
from skcmp._data.vetting import undocumented_part
from skcmp._estimators.base import SystemEstimator
from skcmp._estimators.saving.estimator import read_estimator, write_estimator, written_code
from skcmp.normal._rule import resolve_engine

FORMAT = "skcmp fit"
FORMAT_VERSION = 1


def save_fit(estimator: SystemEstimator, path: str | os.PathLike[str]) -> None:
    try:
        fit = write_estimator(estimator)
        read_estimator(fit)  # Better to fail now, while the fit is still at hand, than on loading.
    except ValueError as error:
        raise ValueError(f"This fit cannot be saved: {error}. Use pickle for it.") from error
    content = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": _release(),
        "sha256": checksum(fit),
        "fit": fit,
    }
    _replace(Path(path), json.dumps(content, allow_nan=False) + "\n")


def load(path: str | os.PathLike[str], *, trusted: bool = False) -> Any:
    """Read a fitted estimator from a file that its ``save`` wrote.

    Loading runs nothing that is in the file, and nor do predictions, margins or tests. But
    formulas are code, which fitting the loaded estimator again would run.

    Parameters
    ----------
    path : str or path-like
        A file from this release of skcmp, or from an earlier one.
    trusted : bool, default=False
        Unless true, a formula or query that has more than columns, operators, literals and the
        documented functions is refused.

    Returns
    -------
    estimator
        It does all that the original did.

    Raises
    ------
    ValueError
        If the file is damaged, is from a later release, or has a formula that is refused.

    Examples
    --------
    >>> import tempfile
    >>> import skcmp
    >>> X, y, _ = skcmp.datasets.make_selection(200, random_state=0)
    >>> model = skcmp.HeckmanSelection(["x"]).fit(X, y)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model.save(f"{folder}/wages.json")
    ...     loaded = skcmp.load(f"{folder}/wages.json")
    >>> loaded.params_.equals(model.params_)
    True
    """
    check_flag("trusted", trusted)
    name = os.fspath(path)
    fit = _verified(Path(path).read_bytes(), name)
    if not trusted:
        _refuse_undocumented_code(fit, name)
    with _as_damage(name):
        needs_numba = fit["options"]["engine"] == "numba"
    resolve_engine("numba" if needs_numba else "numpy")  # Its absence is no fault of the file's.
    with _as_damage(name):
        return read_estimator(fit)


def _release() -> str:
    try:
        return f"skcmp {metadata.version('skcmp')}"
    except metadata.PackageNotFoundError:
        return "skcmp"


def checksum(fit: Any) -> str:
    """Of the content, so that other spacing or line endings do not change it."""
    return hashlib.sha256(json.dumps(fit, separators=(",", ":")).encode("ascii")).hexdigest()


def _verified(data: bytes, name: str) -> dict[str, Any]:
    """The fit in a file that is whole, and of a version that this release knows."""
    try:
        content = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{name!r} is not JSON: it is damaged or cut short, or is no file of skcmp's ({error})."
        ) from error
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{name!r} is not a fit that skcmp saved.")
    version = content.get("format_version")
    if is_integer(version) and content["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{name!r} has format version {version}, from a newer release. This one "
            f"reads up to version {FORMAT_VERSION}: upgrade skcmp."
        )
    with _as_damage(name):
        if not is_integer(version) or version != FORMAT_VERSION:
            raise ValueError(f"its format version is {version!r}")
        if checksum(content["fit"]) != content["sha256"]:
            raise ValueError("its content does not match its checksum")
        return dict(content["fit"])


def _refuse_undocumented_code(fit: dict[str, Any], name: str) -> None:
    with _as_damage(name):
        columns = [*fit["data"]["columns"], *fit["model"]["columns"]]
        parts = {code: undocumented_part(*code, columns) for code in written_code(fit)}
    for (text, _), part in parts.items():
        if part is not None:
            raise ValueError(
                f"In {name!r}, {text!r} has {part!r}, which is not a column, an operator, a "
                "literal or a documented function. Formulas are code: if you trust whoever wrote "
                "the file, pass trusted=True."
            )


@contextmanager
def _as_damage(name: str) -> Iterator[None]:
    """Content that makes no sense can fail in any way."""
    try:
        yield
    except Exception as error:
        reason = f"it lacks, or does not know, {error}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"Cannot load {name!r}, which is damaged or was edited: {str(reason).rstrip('.')}. "
            "Save the fit again, or restore the file from a copy."
        ) from error


def _replace(path: Path, text: str) -> None:
    """Write beside the file and then rename, so that a failure leaves the old one whole."""
    target = path.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {str(path)!r}: its folder does not exist.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("x", encoding="ascii") as file:
            if target.is_file():
                shutil.copymode(target, draft)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
