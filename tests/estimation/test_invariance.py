"""A fit does not depend on the data's units, or on the order of the rows or the equations."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skcmp import GeneralCMP
from skcmp.equations import Linear, OrderedProbit, Probit, Tobit
from support.samples import correlated_normals

pytestmark = pytest.mark.filterwarnings("error")
seeded = settings(max_examples=12, derandomize=True, database=None, deadline=None)

TYPES = {
    "linear": (Linear, {}, lambda latent: latent),
    "tobit": (Tobit, {"left": 0}, lambda latent: latent.clip(0)),
    "probit": (Probit, {}, lambda latent: 1 * (latent > 0)),
    "ordered": (OrderedProbit, {}, lambda latent: np.digitize(latent, [-0.5, 0.7])),
}


@st.composite
def systems(draw):
    """Equations and 500 rows. Each has its own regressor; the last may depend on the first."""
    kinds = draw(st.lists(st.sampled_from(sorted(TYPES)), min_size=2, max_size=3))
    generator, recursive = np.random.default_rng(draw(st.integers(0, 999))), draw(st.booleans())
    errors = correlated_normals(generator, 500, 0.4 + 0.6 * np.eye(len(kinds)))
    data, equations = pd.DataFrame({"x": generator.standard_normal(500)}), []
    for k, (kind, error) in enumerate(zip(kinds, errors, strict=True)):
        equation, options, observe = TYPES[kind]
        data[f"z{k}"] = generator.standard_normal(500)
        columns = ["x", f"z{k}", *(["y0"] if recursive and k == len(kinds) - 1 else [])]
        data[f"y{k}"] = observe(data[columns] @ [0.3, 1.0, 0.3][: len(columns)] + error)
        equations.append(equation(f"y{k} ~ {' + '.join(columns)}", **options))
    return equations, data


def assert_same(model, expected, units=1.0):
    """Equal to a thousandth of a standard error, once divided by `units`."""
    names = expected.index
    np.testing.assert_allclose(model.bse_[names] / units, expected["std_err"], rtol=1e-3)
    gaps = (model.params_[names] / units - expected["estimate"]) / expected["std_err"]
    assert gaps.abs().max() < 1e-3


@seeded
@given(systems(), st.integers(-6, 8), st.integers(-4, 6), st.sampled_from([0, 2000]))
def test_units(system, x_power, y_power, origin):
    equations, data = system
    continuous = isinstance(equations[-1], Linear | Tobit)
    last, x_unit, y_unit = f"y{len(equations) - 1}", 10.0**x_power, 10.0 ** (y_power * continuous)
    scaled = data.assign(x=(data["x"] + origin) * x_unit, **{last: data[last] * y_unit})
    plain, model = GeneralCMP(equations).fit(data), GeneralCMP(equations).fit(scaled)

    expected = plain.summary().to_frame().filter(regex="^(?!cut)(?!.*Intercept)", axis=0)
    units = np.where(expected.index.str.match(rf"{last}\.|sigma\.{last}"), y_unit, 1.0)
    assert_same(model, expected, units / np.where(expected.index.str.endswith(".x"), x_unit, 1.0))
    n_exact = len(data) if isinstance(equations[-1], Linear) else (data[last] > 0).sum()
    jacobian = n_exact * np.log(y_unit)
    assert model.log_likelihood_ + jacobian == pytest.approx(plain.log_likelihood_, abs=1e-5)


@seeded
@given(systems(), st.integers(0, 999))
def test_order_of_the_rows(system, seed):
    equations, data = system
    expected = GeneralCMP(equations).fit(data).summary().to_frame()
    assert_same(GeneralCMP(equations).fit(data.sample(frac=1, random_state=seed)), expected)


@seeded
@given(systems())
def test_order_of_the_equations(system):
    equations, data = system
    plain, model = GeneralCMP(equations).fit(data), GeneralCMP(equations[::-1]).fit(data)
    expected = plain.summary().to_frame()
    expected.index = expected.index.str.replace(r"rho\.(\w+)\.(\w+)", r"rho.\2.\1", regex=True)
    assert_same(model, expected)
    assert model.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=1e-5)
