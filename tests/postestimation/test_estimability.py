"""A prediction warns exactly where another choice of the dropped column would change it."""

import warnings

import numpy as np
import pandas as pd
import pytest

from skcmp import GeneralCMP
from skcmp.equations import Linear, OrderedProbit, Probit
from skcmp.exceptions import CollinearityWarning

OUTCOMES = [(Linear, "y"), (Probit, "high"), (OrderedProbit, "grade")]


@pytest.fixture(scope="module")
def data():
    """No row is both in the west and urban."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "region": rng.choice(["east", "north", "west"], 600),
            "urban": rng.integers(2, size=600),
            "year": rng.integers(1990, 2020, 600),
        }
    ).query("not (region == 'west' and urban == 1)")
    y = (frame.region == "east") * frame.urban + rng.normal(size=len(frame))
    return frame.assign(y=y, high=y > 0.5, grade=np.digitize(y, [0, 1]), rural=1 - frame.urban)


def fit(equation, data, **options):
    with pytest.warns(CollinearityWarning):
        return GeneralCMP([equation], **options).fit(data)


def predict(model, rows):
    discrete = not isinstance(model.equations[0], Linear)
    return model.predict_proba(rows) if discrete else model.predict(rows)


@pytest.mark.parametrize("cov_type", ["oim", None])
@pytest.mark.parametrize(("kind", "outcome"), OUTCOMES)
def test_one_row_in_an_empty_cell_warns(data, kind, outcome, cov_type):
    rows = pd.concat([data, data.iloc[:1].assign(region="west", urban=1)])
    predictions = []
    for base in ["east", "north"]:
        formula = f"{outcome} ~ year + C(region, Treatment('{base}')) * urban"
        model = fit(kind(formula), data, cov_type=cov_type)
        with pytest.warns(CollinearityWarning, match="not estimable"):
            predictions.append(predict(model, rows))
        with warnings.catch_warnings(action="error"):
            predict(model, data)
    np.testing.assert_allclose(predictions[0][:-1], predictions[1][:-1], atol=1e-5)
    assert np.abs(predictions[0][-1] - predictions[1][-1]).max() > 0.05


@pytest.mark.parametrize(("kind", "outcome"), OUTCOMES)
def test_a_full_set_of_dummies_warns_only_where_they_do_not_sum_to_one(data, kind, outcome):
    model = fit(kind(f"{outcome} ~ year + urban + rural"), data)
    with warnings.catch_warnings(action="error"):
        predict(model, data)
    opposite = data.iloc[:2].assign(year=2000, urban=[0, 1], rural=[0, 1])
    with pytest.warns(CollinearityWarning, match="not estimable"):
        predict(model, opposite)
