"""Separated rows and their columns, against samples in which they are known by construction."""

import warnings

import numpy as np
import pandas as pd
import pytest

from skcmp import GeneralCMP
from skcmp._diagnostics import optimum, separation
from skcmp.equations import MultinomialProbit, OrderedProbit, Probit, Tobit
from skcmp.exceptions import SeparationWarning


def sample(n_rows=600):
    rng = np.random.default_rng(0)
    x, z, error = rng.standard_normal((3, n_rows))
    year = rng.integers(2000, 2020, n_rows)
    return pd.DataFrame({"x": x, "z": z, "year": year, "latent": 0.5 * x + error})


def found(equation, data):
    """The slopes that are blamed and the rows that are counted, as a fit's diagnosis asks."""
    answers = []

    def record(system, *arguments):
        positions, rows = separation.separated(system, *arguments)
        slopes = positions[system.layout.of_kind("slope")[positions]]
        answers.append(({system.layout.names[position] for position in slopes}, len(rows)))
        return positions, rows

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(optimum, "separated", record)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            GeneralCMP([equation], tol=1e-3, cov_type=None).fit(data)
    (message,) = (str(w.message) for w in caught if w.category is SeparationWarning)
    assert f"on {answers[-1][1]:,} rows" in message
    return answers[-1]


@pytest.mark.parametrize("pure_reference", [False, True])
def test_every_level_with_one_outcome_is_counted(pure_reference):
    data = sample().assign(g=np.minimum(np.arange(600) // 3, 60))
    data["y"] = data.latent > 0
    data.loc[:2, "y"] = [True, True, pure_reference]
    pure = data.groupby("g").y.transform("nunique") == 1
    names, count = found(Probit("y ~ x + year + C(g)"), data)
    assert count == pure.sum() > 40
    levels = range(1, 61) if pure_reference else data.g[pure]
    assert names == {f"y.C(g)[T.{level}]" for level in levels}


@pytest.mark.parametrize("where", [None, "z > -1"])
def test_a_base_level_that_separates_is_pointed_out(where):
    data = sample().assign(g=np.minimum(np.arange(600) // 20, 5))
    data["y"] = (data.latent > 0) | (data.g < 2)
    in_base = (data.query(where) if where else data).g.eq(0).sum()
    with pytest.warns(SeparationWarning, match=f"all zero on {in_base} of those rows"):
        GeneralCMP([Probit("y ~ year + C(g)", where=where)]).fit(data)
    with pytest.warns(SeparationWarning) as caught:
        model = GeneralCMP([Probit("y ~ year + C(g, Treatment(5))", where=where)]).fit(data)
    assert not any("base level" in str(warning.message) for warning in caught)
    assert model.bse_.isna().sum() == 2


def test_a_threshold_in_a_year_leaves_the_rows_on_it():
    data = sample()
    data["y"] = np.where(data.year == 2012, data.latent > 0, data.year < 2012)
    assert found(Probit("y ~ x + year"), data) == ({"y.year"}, (data.year != 2012).sum())


def test_two_columns_together():
    data = sample().assign(w=lambda d: d.z + (d.index < 30))
    data["y"] = (data.latent > 0) | (data.index < 30)
    assert found(Probit("y ~ x + z + w"), data) == ({"y.z", "y.w"}, 30)


def test_more_combinations_than_are_sought_one_at_a_time():
    data = sample().assign(g=np.where(np.arange(600) < 200, 1 + np.arange(600) // 5, 0))
    above = data.x > data.groupby("g").x.transform("median")
    data["y"] = np.where(data.g > 0, above, data.latent > 0)
    assert found(Probit("y ~ x * C(g)"), data)[1] == 200


@pytest.mark.parametrize(
    "equation",
    [Tobit("censored ~ x + d", left=0), OrderedProbit("level ~ x + d"), Probit("y ~ 0 + x + d")],
    ids=["tobit", "ordered", "no constant"],
)
def test_a_dummy_of_the_lowest_outcome(equation):
    data = sample().assign(d=lambda d: 1 * ((d.latent < 0) & (d.z > 1)), y=lambda d: d.latent > 0)
    data["censored"], data["level"] = data.latent.clip(0), np.digitize(data.latent, [0, 1])
    (name,), count = found(equation, data)
    assert name.endswith(".d")
    assert count == data.d.sum()


def test_a_group_that_never_takes_an_alternative():
    data = sample(300).assign(mode=lambda d: np.digitize(d.latent, [-0.5, 0.5]))
    data["d"] = 1 * ((data["mode"] < 2) & (data.z > 1))
    (name,), count = found(MultinomialProbit("mode ~ x + d", iia=True), data)
    assert "2" in name
    assert count == data.d.sum()
