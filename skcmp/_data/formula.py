"""The terms of a formula's right side, and which of their factors lose a base level."""

from __future__ import annotations

import itertools
from collections.abc import Container, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

from skcmp._data.expression import Expression

#: The code of each factor that a term multiplies. The intercept has none.
Product: TypeAlias = tuple[str, ...]

_OTHER_PARTS = "Random effects go in random=, and instruments in an equation of their own."


class Coded(NamedTuple):
    """A factor in a term, and whether it is `reduced` by leaving its base level out."""

    factor: str
    reduced: bool


def read_terms(expression: Expression, force_intercept: bool = False) -> list[Product]:
    """The terms in the order of their columns, without the ``latent()`` ones."""
    items = expression.code.replace(" ", "").replace("-1", "+0").split("+")
    if not all(expression.is_alias(x) or expression.is_latent(x) or x in ("0", "1") for x in items):
        return _parse(expression, force_intercept)
    # A plain sum needs no parser, which would take longer than a small fit.
    switches = [item for item in items if item in ("0", "1")]
    intercept: list[Product] = [()] if force_intercept or switches[-1:] != ["0"] else []
    return intercept + [(item,) for item in dict.fromkeys(items) if expression.is_alias(item)]


def _parse(expression: Expression, force_intercept: bool) -> list[Product]:
    from formulaic import Formula, SimpleFormula

    problem = f"Cannot read the formula {expression.text!r}"
    try:
        _refuse_misleading_tokens(expression)
        parsed = Formula(f"{expression.code} + 1" if force_intercept else expression.code)
    except Exception as error:
        reason = expression.restore(str(error).splitlines()[0])
        advice = f" {_OTHER_PARTS}" if "|" in reason else ""
        raise ValueError(f"{problem}: {reason}{advice}") from error
    if not isinstance(parsed, SimpleFormula):
        raise ValueError(f"{problem}: it has a '|' or a second '~'. {_OTHER_PARTS}")
    terms = [_product(term) for term in parsed]
    latent = [term for term in terms if any(map(expression.mentions_latent, term))]
    alone = all(len(term) == 1 and expression.is_latent(term[0]) for term in latent)
    if len(latent) != len(expression.latent) or not alone:
        raise ValueError(
            f"In {expression.text!r}, latent() cannot be interacted, transformed or subtracted, "
            "and nor can an outcome that is part of a cycle. Add it as a term of its own."
        )
    return [term for term in terms if term not in latent]


def is_multiplier(code: str) -> bool:
    """Whether a factor is a number, as in ``2:x``. It scales its term, and is not in its name."""
    return code.replace(".", "", 1).isdigit()


def _product(term: Any) -> Product:
    return tuple(factor.expr for factor in term.factors if factor.expr != "1")


def _refuse_misleading_tokens(expression: Expression) -> None:
    """formulaic reads ``x**2`` as x interacted with itself, which is x."""
    from formulaic.parser.algos import tokenize

    tokens = [str(token) for token in tokenize(expression.code)]
    if "." in tokens:
        raise ValueError(
            "a dot is not taken for all other columns, among which may be outcomes and weights. "
            "Name the regressors, as with ' + '.join(columns)."
        )
    for base, operator in itertools.pairwise(tokens):
        if operator in ("**", "^") and base != ")":
            name = expression.restore(base)
            raise ValueError(
                f"a power of {name!r} is only that term itself. For its square, write I({name}**2)."
            )


def full_rank_codings(
    terms: Sequence[Product], spanning: Container[str]
) -> Iterator[list[tuple[Coded, ...]]]:
    """For each term, the products of coded factors that span what earlier terms do not.

    This is the rule of R, patsy and formulaic. A `spanning` factor, whose columns add up to one, is
    written as 1 + its reduced columns, and the term is multiplied out. The products that are new
    are kept, and joined again where they can be.
    """
    spanned: set[frozenset[Coded]] = set()
    for term in terms:
        choices = [
            [(Coded(factor, True),), ()] if factor in spanning else [(Coded(factor, False),)]
            for factor in term
            if not is_multiplier(factor)
        ]
        products = [tuple(itertools.chain(*choice)) for choice in itertools.product(*choices)]
        new = [product for product in products if frozenset(product) not in spanned]
        spanned.update(map(frozenset, new))
        yield _joined(new)


def _joined(products: list[tuple[Coded, ...]]) -> list[tuple[Coded, ...]]:
    """Replace each pair ``a`` and ``a : reduced b`` by ``a : b``."""
    kept: list[tuple[Coded, ...]] = []
    for product in sorted(products, key=len):
        for smaller in kept:
            extra = set(product) - set(smaller)
            if len(product) - len(smaller) == len(extra) == 1 and all(x.reduced for x in extra):
                whole = tuple(Coded(x.factor, x.reduced and x not in extra) for x in product)
                kept = _joined([*(other for other in kept if other != smaller), whole])
                break
        else:
            kept.append(product)
    return kept
