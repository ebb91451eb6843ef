"""Options that mean something else beside a choice, or beside random effects."""

import numpy as np
import pandas as pd
import pytest

from skcmp import ExtendedProbit, GeneralCMP
from skcmp.equations import Linear, MultinomialProbit
from support.assertions import naming, warns_naming


def test_independence_from_a_choice_does_not_depend_on_its_base():
    cost, error = np.random.default_rng(0).standard_normal((2, 600, 4))
    data = pd.DataFrame(cost[:, :3], columns=list("abc")).assign(y=error[:, 3])
    data[["is_a", "is_b", "is_c"]] = np.eye(3)[(error - cost)[:, :3].argmax(axis=1)]
    tests = []
    for order in ("abc", "bca"):
        choice = MultinomialProbit(alternatives={k: f"is_{k} ~ {k}" for k in order})
        full, apart = (
            GeneralCMP([choice, Linear("y ~ 1")], covariance=structure).fit(data)
            for structure in ("unstructured", "independent")
        )
        tests.append(full.lr_test(apart))
    assert [test.df for test in tests] == [2, 2]
    assert tests[0].statistic == pytest.approx(tests[1].statistic, abs=1e-5)
    with pytest.raises(ValueError, match=naming("covariance", "iia")):
        GeneralCMP([choice], covariance="independent").fit(data)


@pytest.fixture
def panel():
    generator, person = np.random.default_rng(0), np.arange(400) // 5
    x, error = generator.standard_normal((2, 400))
    y = x + generator.standard_normal(80)[person] + error > 0
    model = ExtendedProbit(["x"], random_effects="id", weight_type="probability")
    return model, pd.DataFrame({"x": x, "id": person}), y


def test_a_score_ignores_the_units_of_probability_weights(panel):
    model, X, y = panel
    weights = np.resize([1.0, 2.0, 5.0], len(X))
    model.fit(X, y, sample_weight=weights)
    assert model.score(X, y, 1000 * weights) == pytest.approx(model.score(X, y, weights))


def test_weights_that_rescaling_would_erase_get_a_warning(panel):
    model, X, y = panel
    with warns_naming(UserWarning, "sample_weight", "level_weights"):
        model.fit(X, y, sample_weight=1 + X["id"] % 3)
