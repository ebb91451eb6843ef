"""What becomes of a row that lacks a regressor: each option against a frame made by hand."""

import numpy as np
import pandas as pd
import pytest

from skcmp import ExtendedProbit, GeneralCMP, HeckmanSelection, IVTobit
from skcmp.equations import Linear, Probit
from support.assertions import assert_same_fit

pytestmark = pytest.mark.filterwarnings("error")

N_ROWS = 400


def sample():
    x, z, v, first, second, third = np.random.default_rng(0).standard_normal((6, N_ROWS))
    s = 0.5 + x + z + first > 0
    w = x + v + 0.5 * second + third
    y = 1 + x + 0.5 * w + 0.5 * first + second
    return pd.DataFrame({"x": x, "z": z, "v": v, "s": 1 * s, "w": w, "y": np.where(s, y, np.nan)})


FRAME, GAPS = sample(), np.arange(N_ROWS) % 7 == 0


def test_listwise_takes_a_row_from_every_equation():
    equations = [Probit("s ~ x + z"), Linear("w ~ x + v")]
    model = GeneralCMP(equations, missing="listwise").fit(FRAME.assign(z=FRAME.z.mask(GAPS)))
    assert_same_fit(model, GeneralCMP(equations).fit(FRAME[~GAPS]))


def test_listwise_keeps_a_row_that_none_of_its_equations_needs_the_column_on():
    equations = [Probit("s ~ x + z"), Linear("y ~ x + v", where="s == 1")]
    model = GeneralCMP(equations, missing="listwise").fit(FRAME.assign(v=FRAME.v.mask(GAPS)))
    assert_same_fit(model, GeneralCMP(equations).fit(FRAME[~GAPS | (FRAME.s == 0)]))


def test_a_row_that_leaves_a_selection_leaves_its_outcome():
    X = FRAME[["x", "z"]]
    model = HeckmanSelection(["x"], missing="drop").fit(X.assign(z=X.z.mask(GAPS)), FRAME.y)
    assert_same_fit(model, HeckmanSelection(["x"]).fit(X[~GAPS], FRAME.y[~GAPS]))


def test_a_row_that_leaves_a_first_stage_leaves_the_main_equation():
    X, y = FRAME[["x", "v", "w"]], (FRAME.w + FRAME.z).clip(lower=0).rename("y")
    model = IVTobit(["w"], ["v"], missing="drop").fit(X.assign(v=X.v.mask(GAPS)), y)
    assert_same_fit(model, IVTobit(["w"], ["v"]).fit(X[~GAPS], y[~GAPS]))


def test_a_row_stays_in_the_equations_that_do_not_depend_on_the_one_it_left():
    X, y = FRAME.drop(columns="y"), (FRAME.y > 1).where(FRAME.s == 1).astype(float)
    selection, first_stage = Probit("s ~ x + z"), Linear("w ~ x + v")
    model = ExtendedProbit(["x", "w"], endogenous=[first_stage], selection=selection)
    model.set_params(missing="drop").fit(X.assign(z=X.z.mask(GAPS)), y)
    by_hand = X.assign(s=X.s.mask(GAPS), y=y.mask(GAPS))
    expected = GeneralCMP([selection, first_stage, Probit("y ~ x + w", where="s == 1")])
    assert model.log_likelihood_ == pytest.approx(expected.fit(by_hand).log_likelihood_)
