"""Standard errors after the fit do not depend on a column's origin or units."""

import numpy as np
import pandas as pd
import pytest

from skcmp import GeneralCMP
from skcmp.equations import Linear, MultinomialProbit, OrderedProbit, Probit, Tobit

N_ROWS = 500
SQUARE = "year + I(year**2)"
CUBE = f"{SQUARE} + I(year**3)"


@pytest.fixture(scope="module")
def centred():
    generator = np.random.default_rng(0)
    x, z, u, v = generator.standard_normal((4, N_ROWS))
    year, e = generator.integers(-4, 5, N_ROWS), 0.5 * u + 0.85 * v
    data = pd.DataFrame({"x": x, "z": z, "year": year, "t": generator.random(N_ROWS) < 0.4})
    data["w"] = z + 0.1 * year + u
    latent = 0.5 * x + 0.4 * data.w + 0.1 * year + 0.3 * data.t + e
    data["o"], data["b"] = np.digitize(latent, [-0.4, 0.8]), 1 * (latent > 0)
    data["grade"], data["top"] = np.digitize(data.w, [-0.5, 0.6]), latent.clip(0)
    data["choice"] = np.argmax([0 * x, x + 0.1 * year + u, v - 0.1 * year], axis=0)
    return data


SYSTEMS = {
    "cuts and a cube": [OrderedProbit(f"o ~ x + t + {CUBE}")],
    "a cube": [Tobit(f"top ~ x + t + {CUBE}", left=0)],
    "a probit's scale": [Probit("b ~ x + z + t", scale="year")],
    "a tobit's scale": [Tobit("top ~ x + z + t", left=0, scale="year")],
    "cuts and a scale": [OrderedProbit("o ~ x + t + year", scale="z")],
    "a latent term": [Linear(f"w ~ z + {SQUARE}"), Probit("b ~ x + t + latent(w)")],
    "an ordered latent term": [
        OrderedProbit(f"grade ~ z + {SQUARE}"),
        Probit("b ~ x + t + latent(grade)"),
    ],
    "an ordered regressor": [
        OrderedProbit(f"grade ~ z + {SQUARE}"),
        Probit("b ~ x + t + grade + year"),
    ],
    "a choice": [MultinomialProbit(f"choice ~ x + t + {SQUARE}", iia=True)],
}


def results(equations, data, origin, unit):
    data = data.assign(year=data.year + origin, x=data.x * unit)
    model = GeneralCMP(equations).fit(data)
    tables = [
        model.margins(data),
        model.margins(data, at="mean", features=["x"]),
        model.margins(data, at={"year": [origin - 1]}, effect="level"),
    ]
    units = [np.where(table.index.get_level_values(-1) == "x", unit, 1) for table in tables]
    values = np.vstack([table[["estimate", "std_err"]] for table in tables])
    return values * np.concatenate(units)[:, None]


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_calendar_year_and_other_units(centred, name):
    expected = results(SYSTEMS[name], centred, 0, 1.0)
    found = results(SYSTEMS[name], centred, 2015, 1e6)
    assert np.isfinite(expected).all()
    np.testing.assert_array_less(np.abs(found - expected) / (expected[:, 1:] + 1e-12), 3e-3)


def test_an_integrated_regressor_far_from_zero(centred):
    equations = [Linear("w ~ z"), Probit("b ~ x + w + w:x")]
    X, tables = centred[["x", "z"]].iloc[:5], []
    for origin in (0, 2000):
        tables.append(
            GeneralCMP(equations).fit(centred.assign(w=centred.w + origin)).margins(X, features="z")
        )
    pd.testing.assert_frame_equal(*tables, rtol=2e-3)


def test_tests_and_functions_of_a_cubic(centred):
    found = []
    for origin in (0, 2015):
        data = centred.assign(year=centred.year + origin)
        model = GeneralCMP([Probit(f"b ~ x + {CUBE}")]).fit(data)
        names = list(model.params_.index[2:])
        slope = model.delta_method(lambda p: p[names] @ [1, 2 * origin, 3 * origin**2])  # noqa: B023
        test = model.wald_test(names)
        found.append([*slope.iloc[0, :2], test.statistic, test.df])
    np.testing.assert_allclose(*found, rtol=1e-4)


def test_a_reduced_form(centred):
    equations = [Linear(f"w ~ z + {SQUARE}"), Probit("b ~ x + year + latent(w)")]
    rows = ["b.x", "b.z", "b.I(year ** 2)"]
    first, second = (
        GeneralCMP(equations).fit(centred.assign(year=centred.year + origin)).reduced_form()
        for origin in (0, 2015)
    )
    pd.testing.assert_frame_equal(first.loc[rows], second.loc[rows], rtol=1e-4)
