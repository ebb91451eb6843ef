"""Column names inside formulas and queries: quoting them, and hiding them from evaluation.

Every name is swapped for a harmless alias before the text is parsed, so a name is
never run as code, whatever it contains.
"""

from __future__ import annotations

import keyword
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

from skcmp._data.table import Table

_QUOTED = r"`(?:[^`]|``)*`"
_TEXT = r"""\"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_TOKEN = re.compile(
    rf"\blatent\(\s*(?P<latent>{_QUOTED}|{_TEXT}|[^()`]+?)\s*\)"
    rf"|\bQ\(\s*(?P<called>{_TEXT})\s*\)"
    rf"|(?P<quoted>{_QUOTED})|{_TEXT}"
    r"|(?<![\w.])(?P<bare>[^\W\d][\w.]*)(?P<next>\s*(?:\(|=(?!=)))?"
)
_ALIAS = re.compile(r"skcmp_(\d+)_")
_LATENT_ALIAS = re.compile(r"skcmp_latent_(\d+)_")
_ANY_ALIAS = re.compile(r"skcmp_(?:latent_)?\d+_")
BUILT_IN = {"np", "contr", "Treatment", "Poly", "Sum", "Helmert", "Diff", "inf"}
BUILT_IN |= {"int", "float", "bool", "str"}


def quote(name: str) -> str:
    """`name` as it is written in a formula or query; a backtick inside it is doubled."""
    plain = re.fullmatch(r"[^\W\d]\w*", name) and not keyword.iskeyword(name)
    return name if plain else "`" + name.replace("`", "``") + "`"


def _unquote(token: str) -> str:
    if token[0] == "`":
        return token[1:-1].replace("``", "`")
    return token[1:-1] if token[0] in "'\"" else token


def sum_of(columns: Iterable[str], intercept: bool = True) -> str:
    """The right side of a formula that adds up these columns."""
    return " + ".join(["1" if intercept else "0", *map(quote, columns)])


def split_formula(formula: object) -> tuple[tuple[str, ...], str]:
    """The outcome columns and the right side of ``"a ~ x"`` or ``"lo + hi ~ x"``."""
    name = rf"{_QUOTED}|[^\W\d][\w.]*"
    pattern = rf"\s*({name})\s*(?:\+\s*({name})\s*)?~(.*\S.*)"
    found = re.fullmatch(pattern, formula, re.DOTALL) if isinstance(formula, str) else None
    if found is None:
        raise ValueError(
            f"Cannot read the formula {formula!r}. Write 'outcome ~ regressors', where the outcome "
            "is a column's name, in `backticks` if it has spaces or symbols; 'y ~ 1' has none. "
            "For a transformed outcome, add it to the data as a column."
        )
    return tuple(_unquote(token) for token in found.groups()[:2] if token), found[3].strip()


@dataclass(frozen=True)
class Expression:
    """`code` is the text with ``skcmp_3_`` for ``columns[3]``, and likewise for `latent` names.

    With `ignore_unknown`, its design gives no dummy to a level that the fit did not see.
    """

    text: str
    code: str
    columns: tuple[str, ...]
    latent: tuple[str, ...]
    ignore_unknown: bool = False

    @classmethod
    def parse(cls, text: str, table: Table, user: str, ignore_unknown: bool = False) -> Expression:
        columns: dict[str, int] = {}
        latent: dict[str, int] = {}

        def alias(name: str) -> str:
            table.require(name, user)
            return f"skcmp_{columns.setdefault(name, len(columns))}_"

        def swap(token: re.Match[str]) -> str:
            if token["latent"]:
                return f"skcmp_latent_{latent.setdefault(_unquote(token['latent']), len(latent))}_"
            if token["quoted"] or token["called"]:
                return alias(_unquote(token["quoted"] or token["called"]))
            if not (name := token["bare"]):
                return token[0]
            if name in table and not token["next"]:
                return alias(name)
            head, dot, attribute = name.partition(".")
            if dot and head in table and head not in BUILT_IN:
                return alias(head) + dot + attribute + (token["next"] or "")
            known = token["next"] or head in BUILT_IN or keyword.iskeyword(name)
            return token[0] if known else alias(name)

        code = _TOKEN.sub(swap, text)
        return cls(text, " ".join(code.splitlines()), tuple(columns), tuple(latent), ignore_unknown)

    def alias(self, column: str) -> str:
        return f"skcmp_{self.columns.index(column)}_"

    def is_alias(self, code: str) -> bool:
        return _ALIAS.fullmatch(code) is not None

    def column_of(self, alias: str) -> str:
        return self.columns[int(alias.split("_")[1])]

    def is_latent(self, code: str) -> bool:
        return _LATENT_ALIAS.fullmatch(code) is not None

    def mentions_latent(self, code: str) -> bool:
        return _LATENT_ALIAS.search(code) is not None

    def restore(self, code: str) -> str:
        """`code` with the columns' own names."""
        return _ANY_ALIAS.sub(lambda found: self._names.get(found[0], found[0]), code)

    @cached_property
    def _names(self) -> dict[str, str]:
        """What each alias stands for."""
        columns = {f"skcmp_{k}_": column for k, column in enumerate(self.columns)}
        latent = {f"skcmp_latent_{k}_": f"latent({name})" for k, name in enumerate(self.latent)}
        return columns | latent

    def as_latent(self, column: str, name: str) -> Expression:
        """The expression with ``latent(name)`` in place of a column."""
        if column not in self.columns:
            return self
        columns = tuple(other for other in self.columns if other != column)
        latent = tuple(dict.fromkeys([*self.latent, name]))

        def swap(found: re.Match[str]) -> str:
            other = self.columns[int(found[1])]
            if other == column:
                return f"skcmp_latent_{latent.index(name)}_"
            return f"skcmp_{columns.index(other)}_"

        return replace(self, code=_ALIAS.sub(swap, self.code), columns=columns, latent=latent)
