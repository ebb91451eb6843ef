"""scikit-learn's ``option__keyword`` for options that hold an equation, which is immutable."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import fields, replace
from typing import Any

from skcmp._common import nearest
from skcmp.equations._equation import Equation


def with_nested_keywords(params: dict[str, Any], current: dict[str, Any]) -> dict[str, Any]:
    """`params` with whole new equations in place of their keywords."""
    whole: dict[str, Any] = {}
    nested: dict[str, dict[str, Any]] = defaultdict(dict)
    for key, value in params.items():
        option, separator, keyword = key.partition("__")
        if separator and option in current:
            nested[option][keyword] = value
        else:
            whole[key] = value
    for option, keywords in nested.items():
        whole[option] = _changed(option, whole.get(option, current[option]), keywords)
    return whole


def _changed(option: str, equation: Any, keywords: dict[str, Any]) -> Equation:
    if not isinstance(equation, Equation):
        raise ValueError(
            f"Cannot set {option}__{next(iter(keywords))}: {option} is {equation!r}, not one "
            f"equation. Set {option} as a whole."
        )
    valid = [item.name for item in fields(equation)]
    for keyword in keywords:
        if keyword not in valid:
            raise ValueError(
                f"Cannot set {option}__{keyword}: {type(equation).__name__} has no such keyword. "
                f"{nearest(keyword, valid)}"
            )
    return replace(equation, **keywords)
