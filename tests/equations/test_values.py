"""Equations are values: immutable, comparable, hashable, picklable and readable."""

import dataclasses
import pickle

import numpy as np
import pytest
from sklearn.base import clone

from skcmp import GeneralCMP, equations
from skcmp.equations import (
    FractionalProbit,
    Interval,
    Latent,
    Linear,
    Mixed,
    MultinomialProbit,
    OrderedProbit,
    Probit,
    RankOrderedProbit,
    Tobit,
)
from support.assertions import naming

MODES = {"air": "a ~ x", "bus": "b ~ z"}
EXAMPLES = [
    Linear("y ~ x", name="wage", where="s == 1", truncation=[0, "top"], errors_by=["s", "t"]),
    Probit("y ~ x", random={"a": "1", "b": "1 + x"}, random_covariance={"b": "independent"}),
    FractionalProbit("y ~ x", offset="o", exposure="e", scale="z"),
    OrderedProbit("`my y` ~ C(x)"),
    Tobit("y ~ x", left=0, right="top"),
    Interval("lo + hi ~ x"),
    MultinomialProbit("y ~ x", iia=True),
    MultinomialProbit(alternatives=MODES, available={"bus": "has_bus"}, structural=True),
    RankOrderedProbit(alternatives=MODES, reverse=True),
    Mixed("y ~ x", indicator="code"),
    Latent("f ~ x"),
]


@pytest.mark.parametrize("equation", EXAMPLES, ids=lambda equation: type(equation).__name__)
class TestEveryType:
    def test_copies_are_equal(self, equation):
        copies = [
            pickle.loads(pickle.dumps(equation)),
            clone(GeneralCMP([equation])).equations[0],
            eval(repr(equation), vars(equations).copy()),
            dataclasses.replace(equation),
        ]
        assert {equation, *copies} == {equation}
        assert EXAMPLES.count(equation) == 1

    def test_nothing_can_be_set(self, equation):
        for name in ("formula", "where", "other"):
            with pytest.raises(AttributeError):
                setattr(equation, name, "y ~ z")

    def test_the_docstring_is_complete(self, equation):
        assert "{shared}" not in equation.__doc__
        assert "errors_by" in equation.__doc__


def test_a_dict_is_copied_and_cannot_change():
    random = {"school": "1"}
    equation = Linear("y ~ x", random=random)
    random["room"] = "1"
    assert equation.random == {"school": "1"}
    with pytest.raises(TypeError):
        equation.random["room"] = "1"


def test_type_and_order_count():
    assert Linear("y ~ x") != Probit("y ~ x")
    assert Linear("y ~ x", random={"a": "1", "b": "1"}) != Linear(
        "y ~ x", random={"b": "1", "a": "1"}
    )


@pytest.mark.parametrize(
    ("kind", "formula", "keywords", "word"),
    [
        (Linear, "y", {}, "formula"),
        (Linear, "y ~ ", {}, "formula"),
        (Linear, "log(y) ~ x", {}, "column"),
        (Linear, None, {}, "formula"),
        (Linear, "a + b ~ x", {}, "Linear"),
        (Interval, "y ~ x", {}, "hi"),
        (Linear, "y ~ x", {"where": np.ones(3, bool)}, "where"),
        (Linear, "y ~ x", {"truncation": 0}, "truncation"),
        (Linear, "y ~ x", {"truncation": (1, 0)}, "truncation"),
        (Linear, "y ~ x", {"truncation": (np.nan, 0)}, "truncation"),
        (Linear, "y ~ x", {"random": "school"}, "random"),
        (Linear, "y ~ x", {"random": {"school": 1}}, "random"),
        (Linear, "y ~ x", {"random_covariance": "independent"}, "random"),
        (Linear, "y ~ x", {"random": {"a": "1"}, "random_covariance": "diagonal"}, "exchangeable"),
        (Linear, "y ~ x", {"errors_by": 3}, "errors_by"),
        (Tobit, "y ~ x", {}, "left"),
        (Mixed, "y ~ x", {"indicator": None}, "indicator"),
        (Latent, "f ~ x", {"where": "x > 0"}, "where"),
        (MultinomialProbit, "y ~ x", {"alternatives": MODES}, "alternatives"),
        (MultinomialProbit, "y ~ x", {"iia": True, "structural": True}, "structural"),
        (MultinomialProbit, "y ~ x", {"offset": "o"}, "offset"),
        (MultinomialProbit, "", {"alternatives": {"a": "y ~ x", "b": "y ~ z"}}, "own"),
        (RankOrderedProbit, "y ~ x", {}, "alternatives"),
    ],
)
def test_a_bad_argument_is_refused_at_once(kind, formula, keywords, word):
    with pytest.raises(ValueError, match=naming(word)):
        kind(formula, **keywords)
