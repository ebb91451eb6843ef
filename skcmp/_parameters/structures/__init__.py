"""The covariance structures. A file in this folder adds a value of ``covariance=``."""

from __future__ import annotations

import importlib
import pkgutil
from collections.abc import Iterator
from typing import Any

from skcmp._parameters.covariance import CovarianceStructure

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")


def structures() -> dict[str, type[CovarianceStructure]]:
    """Every subclass that has a `keyword`, by it."""

    def descendants(parent: Any) -> Iterator[Any]:
        for child in parent.__subclasses__():
            yield child
            yield from descendants(child)

    found = descendants(CovarianceStructure)
    return {vars(cls)["keyword"]: cls for cls in found if "keyword" in vars(cls)}
