"""Signs that a column does not hold what its type says, because its file was misread."""

from __future__ import annotations

import numbers
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skcmp._common import listing

if TYPE_CHECKING:
    from skcmp._data.column import Column

_NUMBER_AS_TEXT = re.compile(
    r"\s*[-+\u2212(]?[$€£]?\s*[.,]?\d[\d\s.,'\u2019]*([eE][-+]?\d+)?\s*[%$€£)]?\s*"
)
_DATE_AS_TEXT = re.compile(
    r"\s*(\d{1,4}[-/]\d{1,2}[-/]\d{1,4}|\d{1,2}[- ]?(jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)"
    r"[- ]?\d{2,4})([ T][\d:.]+(Z|[-+][\d:]+)?)?\s*",
    re.IGNORECASE,
)
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d.*)?")
_DIGITS = re.compile(r"[-+]?\d[\d.,]*")
#: What Stata (also .a to .z), pandas and spreadsheets write for a missing value.
_MISSING_AS_TEXT = re.compile(r"\s*(\.?|\.[a-z]|nan|NaN|<NA>|#[A-Z/0]+[!?]|#N/A)\s*")
#: Text with more labels than this, most of which occur only once, is no category.
_MANY_LABELS = 50

VALUE_LABELS_ADVICE = (
    "For the codes behind value labels, read the file with convert_categoricals=False."
)


def looks_like_date(value: Any) -> bool:
    """Whether it is a date written from the year down, which sorts as text does."""
    return isinstance(value, str) and _ISO_DATE.fullmatch(value) is not None


def _texts(column: Column) -> list[str]:
    """The labels of plain text. Those of a category are taken at their word."""
    return column.distinct().tolist() if column.kind == "text" else []


def marks_missing(text: str) -> bool:
    """Whether programs write this text for a missing value."""
    return bool(_MISSING_AS_TEXT.fullmatch(text))


def missing_marks(column: Column) -> list[str]:
    """Text labels such as "" and ".", which programs write for a missing value."""
    return [text for text in _texts(column) if marks_missing(text)]


def refuse_missing_marks(column: Column) -> None:
    if marks := missing_marks(column):
        raise ValueError(
            f"Column {column.name!r} has the text {listing(marks)}, which looks like a missing "
            "value. Replace it with NaN, or use astype('category') if it is a category."
        )


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().casefold()


def other_spellings(column: Column, labels: Sequence[Any]) -> list[str]:
    """The column's texts that differ from one of these only in case, spaces or encoding."""
    plain = {_plain(label) for label in labels if isinstance(label, str)}
    return [text for text in _texts(column) if text not in labels and _plain(text) in plain]


def refuse_variant_spellings(column: Column) -> None:
    """Refuse text labels that differ only in case, surrounding spaces or encoding."""
    spellings = defaultdict(list)
    for text in _texts(column):
        spellings[_plain(text)].append(text)
    if variants := [text for texts in spellings.values() if len(texts) > 1 for text in texts]:
        raise ValueError(
            f"Column {column.name!r} has values that differ only in case, spaces or encoding: "
            f"{listing(variants, 12)}. Clean them, as with str.strip().str.lower(), or use "
            "astype('category') if they do differ."
        )


def refuse_as_numbers(column: Column) -> None:
    """Say why a column of labels cannot serve as numbers."""
    _refuse_dates_and_numbers_as_text(column)
    labels = column.distinct()
    words = [label for label in labels if not isinstance(label, numbers.Real)]
    remedy = "Convert it with pandas.to_numeric." if column.kind == "text" else VALUE_LABELS_ADVICE
    if isinstance(labels[0], pd.Interval):
        remedy = "Use the column that was cut, or the ends of the intervals."
    raise ValueError(
        f"Column {column.name!r} must hold numbers, but has values such as "
        f"{listing(words or labels, 3)}. {remedy}"
    )


def refuse_as_regressor(column: Column) -> None:
    """Refuse a column that would become dummies only because it was misread."""
    _refuse_dates_and_numbers_as_text(column)
    column.refuse_unclean_labels()
    texts = _texts(column)
    if len(texts) <= _MANY_LABELS:
        return
    counts = np.bincount(column.codes()[~column.missing])
    if 2 * np.count_nonzero(counts == 1) > len(texts):
        raise ValueError(
            f"Column {column.name!r} is text with {len(texts):,} different values, such as "
            f"{listing(texts, 3)}, most of them on a single row. Convert it to numbers, or leave "
            "it out. If these are categories, use astype('category')."
        )
    if len({_DIGITS.sub("", text) for text in texts}) == 1:
        raise ValueError(
            f"Column {column.name!r} is text with {len(texts):,} values that differ only in a "
            f"number, such as {listing(texts, 3)}. Convert it to numbers. If these are categories, "
            "use astype('category')."
        )


def partly_labelled(column: Column) -> list[str]:
    """A doubt about a number that became a category because some of its values have labels."""
    labels = column.distinct()
    words = [label for label in labels if isinstance(label, str)]
    n_numbers = sum(isinstance(label, numbers.Real) for label in labels)
    if not words or n_numbers < len(words):
        return []
    return [
        f"Column {column.name!r} has {n_numbers:,} numbers beside the value labels "
        f"{listing(words, 3)}, and each gets a dummy. {VALUE_LABELS_ADVICE} If dummies are meant, "
        f"write C({column.name})."
    ]


def _refuse_dates_and_numbers_as_text(column: Column) -> None:
    if column.kind == "identifier":
        raise ValueError(f"Column {column.name!r} holds very long integers. Convert it to float.")
    texts = _texts(column)
    if column.kind == "date" or any(_DATE_AS_TEXT.fullmatch(text) for text in texts):
        raise ValueError(
            f"Column {column.name!r} holds dates or times. Convert them to numbers, such as days "
            "since a start. For a dummy for each date, use C() or astype('category')."
        )
    numeric = [text for text in texts if _NUMBER_AS_TEXT.fullmatch(text)]
    if numeric and 2 * len(numeric) >= len(texts):
        # The text that spoilt the column may be on a row that the equation does not use.
        every = pd.Series(column.labels, dtype=object)
        odd = every[pd.to_numeric(every, errors="coerce").isna()].tolist()
        odd.sort(key=lambda text: bool(_NUMBER_AS_TEXT.fullmatch(text)))
        raise ValueError(
            f"Column {column.name!r} holds numbers as text, such as {listing(odd or numeric, 3)}. "
            "Read the file with the right decimal=, thousands= and na_values=, or use "
            "pandas.to_numeric. If these are categories, use astype('category')."
        )
