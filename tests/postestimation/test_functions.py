"""Tests and functions of the parameters, and reduced forms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from skcmp import GeneralCMP
from skcmp.equations import Linear, Probit

N_ROWS = 500


@pytest.fixture(scope="module")
def data():
    generator = np.random.default_rng(0)
    x, z, e, u = generator.standard_normal((4, N_ROWS))
    frame = pd.DataFrame({"x": x, "z": z, "g": generator.integers(0, 4, N_ROWS), "w": x + z + u})
    frame["h"] = generator.choice(["p", "q"], N_ROWS)
    return frame.assign(b=1 * (x + 0.2 * frame.g + e > 0), y=(frame.w + x + e).where(x > -0.3))


def test_a_terms_name_tests_all_its_columns(data):
    formula = "b ~ x + C(g) + C(g):z"
    model = GeneralCMP([Probit(formula)]).fit(data)
    expected = smf.probit(formula, data).fit(disp=0).wald_test_terms(scalar=True).table
    for term in ("C(g)", "C(g):z"):
        test = model.wald_test(f"b.{term}")
        assert test == pytest.approx(
            tuple(expected.loc[term, ["statistic", "df_constraint", "pvalue"]]), rel=1e-5
        )
    assert model.wald_test(["b.C(g) = 0", "b.x = 1"]).df == 4
    with pytest.raises(ValueError, match="no parameter"):
        model.wald_test("b.C(h)")


@pytest.mark.filterwarnings("ignore::skcmp.exceptions.CollinearityWarning")
def test_a_terms_dropped_columns_are_not_tested(data):
    model = GeneralCMP([Probit("b ~ C(g) * h")]).fit(data.query("g != 3 or h == 'p'"))
    assert model.wald_test("b.C(g):h").df == 2
    identity = model.delta_method(lambda p: p)
    np.testing.assert_allclose(identity.std_err, model.bse_, rtol=1e-7)


def test_a_function_of_one_number(data):
    model = GeneralCMP([Linear("w ~ x")]).fit(data)
    table = model.delta_method(lambda p: np.log(p["sigma.w"]), alpha=0.1)
    assert table.std_err.item() == pytest.approx(1 / np.sqrt(2 * N_ROWS))
    interval = np.exp(table[["ci_lower", "ci_upper"]].iloc[0])
    np.testing.assert_allclose(interval, model.conf_int(0.1).loc["sigma.w"])
    for function in ("w.x / 2", lambda p: "text", lambda p: None, lambda p: np.eye(2)):
        with pytest.raises(ValueError, match="function must"):
            model.delta_method(function)


def reduced_index(table, columns):
    return sum(table.estimate[f"y.{name}"] * values for name, values in columns.items())


def test_a_reduced_form_rewrites_a_transform_learned_on_other_rows(data):
    equations = [Linear("w ~ center(x) + z"), Linear("y ~ center(x) + latent(w)")]
    model = GeneralCMP(equations).fit(data)
    table, mean = model.reduced_form(), data.x[data.y.notna()].mean()
    index = reduced_index(table, {"Intercept": 1, "center(x)": data.x - mean, "z": data.z})
    np.testing.assert_allclose(index, model.predict(data, equation="y", kind="linear"), atol=1e-9)
    at_origin = pd.DataFrame({"x": [mean], "z": 0.0})
    std_err = model.predict(at_origin, equation="y", kind="linear_se").item()
    assert table.std_err["y.Intercept"] == pytest.approx(std_err, rel=1e-4)


def test_a_reduced_form_keeps_splines_with_other_knots_apart(data):
    equations = [Linear("w ~ bs(x, df=4) + z"), Linear("y ~ bs(x, df=4) + latent(w)")]
    model = GeneralCMP(equations).fit(data)
    table, p = model.reduced_form(), model.params_
    for name in p.filter(like="y.bs").index:
        assert table.estimate[name] == pytest.approx(p[name])
        through_w = p["y.latent(w)"] * p[f"w{name[1:]}"]
        assert table.estimate[f"{name} (of w)"] == pytest.approx(through_w)
