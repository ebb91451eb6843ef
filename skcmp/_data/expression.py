"""Column names inside formulas and queries: quoting them, and hiding them from evaluation.

Every name is swapped for a harmless alias before formulaic or pandas sees the text, so a name is
never run as code, whatever it contains.
"""

from __future__ import annotations

import keyword
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skcmp._common import Mask, listing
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
LATENT_ALIAS = re.compile(r"skcmp_latent_(\d+)_")
_BUILT_IN = {"np", "contr", "Treatment", "Poly", "Sum", "Helmert", "Diff", "inf", "int", "float"}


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
    """`code` is the text with ``skcmp_3_`` for ``columns[3]``, and likewise for `latent` names."""

    text: str
    code: str
    columns: tuple[str, ...]
    latent: tuple[str, ...]

    @classmethod
    def parse(cls, text: str, table: Table, user: str) -> Expression:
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
            if dot and head in table and head not in _BUILT_IN:
                return alias(head) + dot + attribute + (token["next"] or "")
            known = token["next"] or head in _BUILT_IN or keyword.iskeyword(name)
            return token[0] if known else alias(name)

        code = _TOKEN.sub(swap, text)
        return cls(text, " ".join(code.splitlines()), tuple(columns), tuple(latent))

    def alias(self, column: str) -> str:
        return f"skcmp_{self.columns.index(column)}_"

    def reads(self, code: str) -> frozenset[str]:
        """The columns in a part of the code."""
        return frozenset(self.columns[int(index)] for index in _ALIAS.findall(code))

    def thresholds(self, column: str) -> list[float]:
        """The numbers with which the column is compared."""
        if column not in self.columns:
            return []
        name, code = self.alias(column), self.code.replace(" ", "")
        number = r"(-?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
        patterns = (f"{name}[<>]=?{number}", f"{number}[<>]=?{name}")
        return [float(found) for pattern in patterns for found in re.findall(pattern, code)]

    def restore(self, code: str) -> str:
        """`code` with the columns' own names."""
        code = LATENT_ALIAS.sub(lambda found: f"latent({self.latent[int(found[1])]})", code)
        return _ALIAS.sub(lambda found: self.columns[int(found[1])], code)

    def as_latent(self, column: str, name: str) -> Expression:
        """The expression with ``latent(name)`` in place of a column."""
        if column not in self.columns:
            return self
        columns = tuple(other for other in self.columns if other != column)
        latent = tuple(dict.fromkeys([*self.latent, name]))

        def swap(found: re.Match[str]) -> str:
            own = self.columns[int(found[1])]
            if own == column:
                return f"skcmp_latent_{latent.index(name)}_"
            return f"skcmp_{columns.index(own)}_"

        return Expression(self.text, _ALIAS.sub(swap, self.code), columns, latent)

    def holds(self, table: Table) -> Mask:
        """Evaluate as a pandas query; false on a row where a column that it reads is missing."""
        self._refuse_unquoted_text(table)
        complete = ~table.incomplete(self.columns)
        rows = table.select(complete)
        frame = pd.DataFrame({self.alias(name): rows[name].to_pandas() for name in self.columns})
        holds = complete.copy()
        holds[complete] = self._query(frame) if complete.any() else False
        return holds

    def _refuse_unquoted_text(self, table: Table) -> None:
        """Text equals no number, so ``c != 1`` would hold on every row."""
        labelled = [table[name] for name in self.columns if table[name].labels is not None]
        quotes_or_calls = re.search(rf"{_TEXT}|_\.\w", self.code)
        if len(labelled) == 1 and labelled[0].kind == "text" and not quotes_or_calls:
            raise ValueError(
                f"Column {labelled[0].name!r} is text, but where={self.text!r} compares it with "
                f"a number. Quote one of its labels, {listing(labelled[0].distinct(), 4)}, or use "
                "pandas.to_numeric."
            )

    def _query(self, frame: pd.DataFrame) -> Mask:
        problem = f"Cannot evaluate where={self.text!r}"
        if re.search(r"^[^(]*(?<![=!<>])=(?!=)", re.sub(_TEXT, "", self.code)):
            raise ValueError(f"{problem}: write == to compare.")
        try:
            answer = np.asarray(
                frame.eval(self.code, engine="python", local_dict={}, global_dict={})
            )
        except Exception as error:
            raise ValueError(f"{problem}: {self.restore(str(error))}") from error
        one_per_row = answer.shape in ((), (len(frame),))
        if not one_per_row or (answer.dtype != bool and not np.isin(answer, (0, 1)).all()):
            raise ValueError(f"where={self.text!r} must be true or false on each row.")
        return answer.astype(bool)
