"""What the summary says, read back from its text, HTML and LaTeX."""

import re
import warnings
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from scipy.stats import t as student

from skcmp import ExtendedProbit, GeneralCMP, HeckmanSelection, IVTobit, MultivariateProbit
from skcmp._postestimation.summary.formatting import number
from skcmp.datasets import load_mroz
from skcmp.equations import (
    FractionalProbit,
    Latent,
    Linear,
    MultinomialProbit,
    OrderedProbit,
    Probit,
    Tobit,
)

WAGE = ["educ", "exper", "expersq"]
WORK = [*WAGE, "nwifeinc", "age", "kidslt6", "kidsge6"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, z, v, u, e, a, b = rng.normal(size=(7, 240))
    group, t = np.arange(240) // 6, 1 * (z + u > 0)
    y = x + t + 0.5 * u + e + rng.normal(size=40)[group]
    columns = {"x": x, "z": z, "v": v, "g": group, "t": t, "y": y, "b": 1 * (y > 0.5)}
    columns |= {"y2": y + a, "y3": y + b, "o": np.digitize(y, [0, 1]), "w": v + u + a}
    columns["r"] = b + rng.normal(size=40)[group]
    return pd.DataFrame(columns | {"c": np.argmax([u, x + e, z + a], axis=0), "f": norm.cdf(y)})


@pytest.fixture(scope="module")
def heckman():
    women = load_mroz()
    return HeckmanSelection(WAGE, WORK).fit(women[WORK], women["lwage"])


def line(summary, label):
    """What follows a label on the last line that it opens."""
    found = re.findall(rf"^ *{re.escape(label)}(?:  +(.*))?$", str(summary), re.MULTILINE)
    assert found, f"{label!r} is not in\n{summary}"
    return found[-1]


def numbers(summary, label):
    return [float(cell.lstrip("<")) for cell in line(summary, label).split()]


def unwrapped(summary):
    return " ".join(str(summary).split())


def test_the_frame_is_indexed_like_the_parameters(heckman):
    summary = heckman.summary()
    frame = summary.to_frame()
    assert list(frame) == ["estimate", "std_err", "z", "p_value", "ci_lower", "ci_upper"]
    assert frame.index.equals(heckman.params_.index)
    assert_allclose(frame[["estimate", "std_err"]].T, [heckman.params_, heckman.bse_])
    frame.iloc[:] = 0
    assert summary.to_frame()["estimate"].all()
    assert [name for name in dir(summary) if name[0] != "_"] == ["to_frame", "to_latex"]


def test_a_row_and_the_counts(heckman):
    summary = heckman.summary()
    estimate, std_err = heckman.params_["lwage.exper"], heckman.bse_["lwage.exper"]
    printed = numbers(summary, "exper")
    ends = estimate + norm.ppf([0.025, 0.975]) * std_err
    assert_allclose([*printed[:2], *printed[4:]], [estimate, std_err, *ends], atol=1e-6)
    assert printed[2] == pytest.approx(estimate / std_err, abs=0.005)
    assert printed[3] == pytest.approx(2 * norm.sf(estimate / std_err), abs=0.0005)
    assert "428 rows; 325 not selected" in str(summary)
    assert line(summary, "Log likelihood").startswith("-832.885")
    assert str(summary) == repr(summary)
    assert max(map(len, str(summary).splitlines())) <= 100


def test_lambda_and_the_wald_tests_follow_their_formulas(data):
    model = HeckmanSelection(["x"], ["x", "z"]).fit(data[["x", "z"]], data["y"].where(data.t == 1))
    summary, names = model.summary(), ["rho.selection.y", "sigma.y"]
    (rho, sigma), cov = model.params_[names], model.cov_params_.loc[names, names].to_numpy()
    variance = sigma**2 * cov[0, 0] + 2 * rho * sigma * cov[0, 1] + rho**2 * cov[1, 1]
    assert_allclose(numbers(summary, "lambda.y")[:2], [rho * sigma, variance**0.5], atol=1e-6)
    through_atanh = (np.arctanh(rho) * (1 - rho**2)) ** 2 / cov[0, 0]
    assert_allclose(numbers(summary, "No selection (rho = 0)")[:2], [through_atanh, 1], atol=0.005)
    names = ["selection.x", "selection.z", "y.x"]
    slopes = model.params_[names]
    statistic = slopes @ np.linalg.solve(model.cov_params_.loc[names, names], slopes)
    assert_allclose(numbers(summary, "All slopes are zero")[:2], [statistic, 3], atol=0.005)


@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        ([Probit("t ~ z"), Probit("b ~ x")], {"Independent equations": 1}),
        ([Probit("t ~ z"), Linear("y ~ x + t")], {"Exogeneity": 1}),
        (
            [Probit("t ~ z"), Linear("w ~ v"), Linear("y ~ x + w", where="t == 1")],
            {"No selection": 1, "Exogeneity": 1, "Independent equations": 3},
        ),
        (
            [Linear("y2 ~ x", random={"g": "1"}), Linear("r ~ x", random={"g": "1"})],
            {"Independent equations": 2},
        ),
    ],
)
def test_the_test_of_correlations_is_named_for_the_model(data, equations, expected):
    text = str(GeneralCMP(equations).fit(data).summary())
    found = re.findall(r"^  (.*) \((?:rho|correlations) = 0\) +\S+ +(\d+)", text, re.MULTILINE)
    assert {name: int(df) for name, df in found} == expected


def test_correlations_within_a_choice_are_not_tested(data):
    model = GeneralCMP([MultinomialProbit("c ~ x + z")], max_iter=0).fit(data)
    assert line(model.summary(), "rho.c[1].c[2]")
    assert "= 0)" not in str(model.summary())


@pytest.mark.parametrize(
    ("equations", "options", "phrases"),
    [
        ([OrderedProbit("o ~ x", scale="z")], {}, ["ordered probit", "cut.o.2", "scale.o.z"]),
        ([MultinomialProbit("c ~ x", iia=True)], {}, ["base c[0]", "c[2].x"]),
        ([Linear("y ~ x", errors_by="t", offset="v")], {}, ["sigma.y[1]", "offset v"]),
        ([Linear("y ~ x", truncation=(-9, None))], {}, ["truncated to (-9, inf)"]),
        ([FractionalProbit("f ~ x")], {}, ["Log pseudolikelihood", "Standard errors robust"]),
        (
            [Latent("a ~ x"), *(Linear(f"{name} ~ latent(a)") for name in ("y2", "y3"))],
            {"covariance": "independent"},
            ["a (latent)", "latent(a)", "Covariance independent"],
        ),
        (
            [Probit("b ~ x", random={"g": "1"})],
            {"quadrature_points": 7},
            ["40 (g)", "quadrature, 7 points", "sd.g.b.Intercept"],
        ),
        ([Probit("b ~ x", random={"g": "1"})], {"re_draws": 32}, ["simulated, 32 draws"]),
        (
            [Probit("b ~ x"), Probit("t ~ z")],
            {"integration": "ghk", "n_draws": 16, "sequence": "halton"},
            ["GHK, 16 draws (halton)"],
        ),
        ([Probit("b ~ x")], {"alpha": 2.5}, ["alpha = 2.5", "penalised covariance"]),
    ],
)
def test_every_estimate_is_shown_with_how_it_was_made(data, equations, options, phrases):
    model = GeneralCMP(equations, **options).fit(data)
    summary = model.summary()
    for phrase in [*phrases, *map(number, model.params_)]:
        assert phrase in unwrapped(summary)
    assert max(map(len, str(summary).splitlines())) <= 100


def test_censored_rows_are_counted_with_their_frequencies(data):
    weights, y = 1 + data["t"], data["y"]
    summary = (
        GeneralCMP([Tobit("y ~ x", left=0, right=2)]).fit(data, sample_weight=weights).summary()
    )
    assert f"{weights[y <= 0].sum()} left-censored" in unwrapped(summary)
    assert f"{weights[y >= 2].sum()} right-censored" in unwrapped(summary)
    assert numbers(summary, "Observations") == [weights.sum()]


def test_a_survey_design_and_split_coefficients(data):
    model = ExtendedProbit(["x"], treatment=Probit("t ~ z"), weight_type="probability")
    design = {"sample_weight": 1 + data.g % 3, "clusters": data.g, "strata": data.g // 10}
    summary = model.fit(data[["x", "z", "t"]], data["b"], **design).summary()
    assert line(summary, "Standard errors") == "linearised, 40 clusters in 4 strata"
    assert line(summary, "Weights") == "probability"
    assert numbers(summary, "b[1].x")[0] == pytest.approx(model.params_["b[1].x"], abs=1e-6)


def test_without_a_covariance_there_are_only_estimates(data):
    summary = MultivariateProbit(cov_type=None).fit(data[["x"]], data["b"]).summary()
    assert "cov_type=None" in line(summary, "Standard errors")
    assert len(numbers(summary, "x")) == 1
    assert "Wald" not in str(summary) + summary._repr_html_() + summary.to_latex()


@pytest.mark.parametrize("cov_type", ["oim", None])
def test_constrained_parameters_are_marked(data, cov_type):
    constraints = ["y.v + y.w = 0.5", "y.v - y.w = 0.1", "y.x = 2 * y.t"]
    model = GeneralCMP(
        [Linear("y ~ x + t + v + w + z")], constraints=constraints, cov_type=cov_type
    )
    summary = model.fit(data).summary()
    assert line(summary, "v").split() == ["0.300000", "(constrained)"]
    assert numbers(summary, "x (c)")[0] == pytest.approx(2 * numbers(summary, "t (c)")[0], abs=1e-5)
    assert all(text in unwrapped(summary) for text in constraints)
    if cov_type:
        assert numbers(summary, "All slopes are zero, fixed ones aside")[1] == 2


def test_warnings_come_again_and_their_parameters_are_flagged(data):
    awkward = data.assign(rare=data["t"] * (data.index < 30), twice=2 * data["x"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        summary = (
            GeneralCMP([Probit("t ~ z + rare"), Linear("y ~ x + twice")]).fit(awkward).summary()
        )
    assert len(caught) >= 2
    page = "".join(ElementTree.fromstring(summary._repr_html_()).itertext())
    for warning in caught:
        assert str(warning.message) in unwrapped(summary)
        assert str(warning.message) in page
    assert summary.to_latex().count("Warning:") == len(caught)
    assert line(summary, "rare").split()[1:] == ["(separated)"]
    assert line(summary, "twice").split() == ["0", "(dropped)"]
    assert line(summary, "All slopes are zero") == "(not available: separated)"
    assert numbers(summary, "Slopes of y are zero")[1] == 1
    assert summary.to_frame().loc["t.rare"].iloc[1:].isna().all()


def test_lambda_shares_the_flag_of_a_correlation_at_its_boundary(data):
    y = (data["x"] + data["v"]).where(data["z"] + data["v"] > 0)
    with pytest.warns(UserWarning, match="correlation"):
        summary = HeckmanSelection(["x"], ["x", "z"]).fit(data[["x", "z"]], y).summary()
    assert line(summary, "lambda.y").split()[1:] == ["(boundary)"]
    assert line(summary, "No selection (rho = 0)") == "(not available: boundary)"


def test_a_sandwich_test_of_too_many_restrictions_is_doubted():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(120, 1)), rng.integers(2, size=(120, 12))
    many = MultivariateProbit(method="pairwise").fit(X, y).summary()
    # The outcomes are independent, and the test says otherwise.
    assert numbers(many, "Independent equations (correlations = 0)")[2] < 0.01
    assert "Do not rely on the p-value of 'Independent equations" in unwrapped(many)
    few = MultivariateProbit(method="pairwise").fit(X, y[:, :3]).summary()
    assert "Do not rely" not in unwrapped(few)


def test_a_fit_that_did_not_converge_says_so_first(data):
    with pytest.warns(UserWarning, match="did not converge"):
        summary = IVTobit(max_iter=1).fit(data[["x", "t"]], data["y"].clip(0)).summary()
    assert str(summary).splitlines()[1].startswith("NOT CONVERGED")
    assert "NOT CONVERGED" in summary._repr_html_()
    assert "NOT CONVERGED" in summary.to_latex()


def test_awkward_names_stay_text(data):
    name, outcome = "[a]<i>&$_#{\\^~\x07", "<b>y%"
    model = IVTobit().fit(data[["x"]].set_axis([name], axis=1), data["y"].clip(0).rename(outcome))
    summary = model.summary()
    assert "\x07" not in str(summary)
    page = ElementTree.fromstring(summary._repr_html_().replace("\x07", ""))
    assert not {"i", "b"} & {element.tag for element in page.iter()}
    assert name[:-1] in "".join(page.itertext())
    latex = summary.to_latex()
    assert r"{[}a{]}\textless{}i\textgreater{}\&\$\_\#\{\textbackslash{}" in latex
    bare = re.sub(r"\\[{}&%$]", "", latex)
    assert bare.count("{") == bare.count("}")
    assert "%" not in bare
    for row in (row for row in bare.splitlines() if row.endswith(r"\\")):
        spans = [int(span) - 1 for span in re.findall(r"\\multicolumn\{(\d)\}", row)]
        assert row.count("&") + sum(spans) == 6


@pytest.mark.parametrize("value", [-1e-300, -3.21e-5, 1.234e-4, -0.5, 9.9999999, -98765432.1, 7e12])
def test_numbers_of_any_size_fit_their_column(value):
    assert len(number(value)) <= 11
    assert float(number(value)) == pytest.approx(value, rel=5e-3, abs=0)


def test_a_two_step_fit_shows_its_method_and_tests_its_lambda():
    women = load_mroz()
    model = HeckmanSelection(WAGE, WORK, method="twostep").fit(women[WORK], women["lwage"])
    summary = model.summary()
    assert "two-step" in str(summary).splitlines()[0]
    assert "Log likelihood" not in str(summary)
    assert str(summary).count("lambda.lwage") == 1
    expected = [model.params_["lambda.lwage"], model.bse_["lambda.lwage"]]
    assert_allclose(numbers(summary, "lambda.lwage")[:2], expected, atol=1e-6)
    square = (expected[0] / expected[1]) ** 2
    assert_allclose(numbers(summary, "No selection (lambda = 0)")[:2], [square, 1], atol=0.005)
    assert summary.to_frame().index.equals(model.params_.index)


def test_a_two_step_fit_can_constrain_its_lambda(data):
    model = HeckmanSelection(["x"], ["x", "z"], method="twostep", constraints="lambda.y = 0.1")
    summary = model.fit(data[["x", "z"]], data["y"].where(data["t"] == 1)).summary()
    assert line(summary, "lambda.y").split() == ["0.100000", "(constrained)"]
    assert "No selection" not in str(summary)


@pytest.mark.parametrize("missing", ["drop", "listwise"])
def test_rows_that_were_dropped_are_counted(data, missing):
    gaps = data.assign(x=data.x.mask(data.index < 17), z=data.z.mask(data.index < 5))
    model = GeneralCMP([Probit("t ~ z"), Linear("y2 ~ x")], missing=missing)
    summary = model.fit(gaps, sample_weight=np.full(240, 2)).summary()
    assert line(summary, "Dropped").startswith("10 rows" if missing == "drop" else "34 rows")
    assert "y2 (linear; 446 rows; 34 dropped)" in unwrapped(summary)


def test_the_success_is_named_where_it_is_not_one(data):
    answers = pd.Categorical.from_codes(data.t, ["Yes", "No"])
    summary = GeneralCMP([Probit("t ~ z")]).fit(data.assign(t=answers)).summary()
    assert "t (probit; success = No; 240 rows" in unwrapped(summary)


def test_another_coverage_with_few_clusters(data):
    model = HeckmanSelection(["x"], ["x", "z"], small_sample=True)
    model.fit(data, data.y2.where(data.t == 1), clusters=data.index % 12)
    summary = model.summary(alpha=0.1)
    assert line(summary, "Degrees of freedom") == "11"
    for label in ("z", "lambda.y2"):
        estimate, std_err, _, p_value, lower, _ = numbers(summary, label)
        assert estimate - lower == pytest.approx(student.ppf(0.95, 11) * std_err, rel=1e-4)
        assert p_value == pytest.approx(2 * student.sf(abs(estimate) / std_err, 11), abs=1e-3)
    assert "t P>|t| [90% conf. interval]" in unwrapped(summary)
    assert "Wald tests F df p" in unwrapped(summary)
    assert "[90% conf" in summary._repr_html_()
    assert r"90\% conf" in summary.to_latex()
