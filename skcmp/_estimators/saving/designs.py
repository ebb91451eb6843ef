"""What formulas and queries learned, in a file: levels, knots, means, and how terms are made."""

from __future__ import annotations

from typing import Any

from skcmp._data.computation import (
    Among,
    Application,
    Constant,
    Labels,
    Node,
    Numbers,
    Rank,
    Unlisted,
)
from skcmp._data.condition import Condition
from skcmp._data.design import Design, Term
from skcmp._data.expression import Expression
from skcmp._data.factor import Factor, Selector
from skcmp._data.functions import FUNCTIONS
from skcmp._estimators.saving.codec import (
    FLAG,
    INTEGER,
    NUMBER,
    TEXT,
    Codec,
    by_name,
    listed,
    one_of,
    optional,
    record,
    together,
)
from skcmp._estimators.saving.values import ARRAY, VALUE


def _read_function(stored: Any) -> str:
    if stored not in FUNCTIONS:
        raise ValueError(f"it applies the function {stored!r}, which is not known")
    return str(stored)


def _write_node(node: Node) -> Any:
    if isinstance(node, Unlisted):
        raise ValueError(
            f"{node.text!r} is run as Python, and a file holds nothing that runs: it would have to "
            "be a column of the data, or be made of the documented functions"
        )
    return _NODES.write(node)


_NODE = Codec(_write_node, lambda stored: _NODES.read(stored))
_NODES: Codec = one_of(
    {
        "constant": (Constant, record(Constant, value=VALUE)),
        "numbers": (Numbers, record(Numbers, column=TEXT, stored_precision=("as_stored", FLAG))),
        "labels": (Labels, record(Labels, column=TEXT)),
        "among": (Among, record(Among, column=TEXT, labels=ARRAY)),
        "rank": (Rank, record(Rank, column=TEXT, labels=ARRAY)),
        "call": (
            Application,
            record(
                Application,
                function=Codec(str, _read_function),
                arguments=listed(_NODE, tuple),
                keywords=by_name(_NODE),
                learned=("state", VALUE),
            ),
        ),
    }
)

CONDITION = record(
    Condition,
    text=TEXT,
    parts=listed(together(TEXT, _NODE), tuple),
    column_types=("contents", by_name(TEXT)),
)

_CONTRAST = listed(NUMBER, tuple)


def _write_selector(selector: Selector) -> Any:
    return selector if isinstance(selector, int) else _CONTRAST.write(selector)


def _read_selector(stored: Any) -> Selector:
    selector: Selector = (_CONTRAST if isinstance(stored, list) else INTEGER).read(stored)
    return selector


_FACTOR = record(
    Factor,
    name=TEXT,
    computation=("node", _NODE),
    levels=optional(ARRAY),
    training_levels=optional(ARRAY),
    ignore_unknown=FLAG,
)
_TERM = record(
    Term,
    name=("base_name", TEXT),
    columns=("reads", listed(TEXT, frozenset)),
    formula_term=TEXT,
    product=("parts", listed(together(INTEGER, Codec(_write_selector, _read_selector)), tuple)),
    plain=FLAG,
    level=VALUE,
    is_intercept=FLAG,
)
_DESIGN = record(
    dict,
    intercept=FLAG,
    split_by=("split", optional(TEXT)),
    factors=listed(_FACTOR, tuple),
    terms=listed(_TERM, tuple),
)


def write_design(design: Design) -> Any:
    """Without its formula, which its equation has."""
    return _DESIGN.write(design)


def read_design(stored: Any, expression: Expression) -> Design:
    design = Design(expression, **_DESIGN.read(stored))
    for term in design.terms:
        if not term.parts or not all(0 <= factor < len(design.factors) for factor, _ in term.parts):
            raise ValueError(f"its term {term.name!r} is not a product of its formula's factors")
    return design
