"""Work past a stated limit is refused by name, before anything large is allocated."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from skcmp import GeneralCMP
from skcmp.equations import (
    FractionalProbit,
    Linear,
    MultinomialProbit,
    OrderedProbit,
    Probit,
    RankOrderedProbit,
)

_MOST_BYTES = 60e6


def columns(n_rows, n_columns):
    """Columns c0, c1, ... of uniform numbers."""
    return pd.DataFrame(np.random.default_rng(0).random((n_rows, n_columns))).add_prefix("c")


def one_each(kind, frame):
    return GeneralCMP([kind(f"{name} ~ 1") for name in frame]), frame


def categories(right_side):
    frame = columns(20_000, 3)
    frame[["c1", "c2"]] = (2000 * frame[["c1", "c2"]]).astype(int)
    return GeneralCMP([Linear(f"c0 ~ {right_side}")]), frame


def ties():
    frame = (0 * columns(10, 9)).assign(c0=-1)
    return GeneralCMP([RankOrderedProbit(alternatives={c: f"{c} ~ 1" for c in frame})]), frame


def patterns():
    frame = columns(30_000, 18)
    return one_each(Linear, frame.mask(frame > 0.5))


def binary_panel(**options):
    frame = (4 * columns(200, 3)).astype(int).assign(c0=lambda f: f.c0 > 1)
    return GeneralCMP([Probit("c0 ~ 1", random={"c1": "1", "c2": "1"})], **options), frame


def choice_among(count):
    frame = columns(500, 1).assign(choice=np.arange(500) % count)
    return GeneralCMP([MultinomialProbit("choice ~ c0")]), frame


def single(equation):
    return GeneralCMP([equation]), columns(20_000, 2)


CASES = {
    "equations": ("100 equations", lambda: one_each(Linear, columns(50, 101))),
    "correlations": ("3,000 parameters", lambda: one_each(Linear, columns(50, 80))),
    "regressors": (
        "3,000 parameters",
        lambda: (GeneralCMP(), columns(20, 3001), np.arange(20.0)),
    ),
    "categories": ("3,000 parameters", lambda: categories("C(c1) + C(c2)")),
    "interaction": ("3,000 parameters", lambda: categories("C(c1):C(c2)")),
    "ordered": ("100 levels", lambda: single(OrderedProbit("c0 ~ c1"))),
    "choice": ("100 levels", lambda: single(MultinomialProbit("c0 ~ c1"))),
    "correlated alternatives": ("35 alternatives", lambda: choice_among(50)),
    "errors_by": ("100 levels", lambda: single(Linear("c0 ~ 1", errors_by="c1"))),
    "ties": ("720 terms", ties),
    "fractions": ("720 terms", lambda: one_each(FractionalProbit, columns(50, 10))),
    "patterns": ("20,000 patterns", patterns),
    "nodes": ("100,000 integration nodes", lambda: binary_panel(re_draws=1000)),
    "points": ("limit of 200", lambda: binary_panel(quadrature_points=201)),
    "draws": ("limit of 1,048,576", lambda: binary_panel(n_draws=10**9)),
}


@pytest.mark.parametrize("case", CASES)
def test_the_refusal_names_the_limit(case):
    limit, make = CASES[case]
    model, *data = make()
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=limit):
            model.fit(*data)
        assert tracemalloc.get_traced_memory()[1] < _MOST_BYTES
    finally:
        tracemalloc.stop()
