"""Fits beside statsmodels' in a table of the real `maketables`."""

import pytest
import statsmodels.formula.api as smf
from maketables import ETable

from skcmp import ExtendedProbit, GeneralCMP, HeckmanSelection, MultivariateProbit
from skcmp.datasets import load_mroz
from skcmp.equations import Probit

WOMEN = load_mroz().assign(kids=lambda data: data.kidslt6.clip(upper=1))
WAGE, WORK = "educ + exper", "educ + exper + age + C(kids)"


def cells(models, **options):
    return ETable(models, **options).df.droplevel(0).astype(str)


def test_a_probit_fills_its_column_as_statsmodels_does():
    peer = smf.probit(f"inlf ~ {WORK} + educ:city", WOMEN).fit(disp=0)
    fit = MultivariateProbit(f"{WORK} + educ:city").fit(WOMEN, "inlf")
    form, stats = "b:.3f* (se:.3f) t:.1f [ci95l:.2f, ci95u:.2f] p:.2f", ["N", "ll", "aic", "bic"]
    table = cells([peer, fit], coef_fmt=form, model_stats=stats)
    assert table.columns.tolist() == [("inlf", "(1)"), ("inlf", "(2)")]
    assert len(table) == len(peer.params) + len(stats)
    assert table.iloc[:, 1].tolist() == table.iloc[:, 0].tolist()


@pytest.mark.parametrize("method", ["ml", "twostep"])
def test_the_outcomes_terms_share_the_rows_of_a_regression(method):
    peer = smf.ols(f"lwage ~ {WAGE}", WOMEN).fit()
    fit = HeckmanSelection(WAGE, WORK, method=method).fit(WOMEN, "lwage")
    table = cells([peer, fit], coef_fmt="b:.4f*", model_stats=["N", "ll", "se_type"])
    assert table.loc["educ"].tolist() == [
        f"{peer.params['educ']:.4f}***",
        f"{fit.params_['lwage.educ']:.4f}***",
    ]
    assert table.loc["selection.age"].tolist() == ["", f"{fit.params_['selection.age']:.4f}***"]
    assert table.loc["sigma.lwage"].iloc[1] == f"{fit.params_['sigma.lwage']:.4f}"
    assert table.loc["Observations"].tolist() == ["428", "753"]
    assert (table.loc["Log-likelihood"].iloc[1] == "-") == (method == "twostep")
    assert len(table) == len(fit.params_) + 3


def test_several_outcomes_and_potential_outcomes_keep_their_names():
    pair = MultivariateProbit("educ").fit(WOMEN, ["inlf", "city"], clusters="age")
    treated = ExtendedProbit("C(kids)", treatment="city").fit(WOMEN, "inlf")
    table = cells([pair, treated], model_stats=["n_clusters", "se_type"])
    assert table.columns.get_level_values(0).tolist() == ["inlf, city", "inlf"]
    assert {"inlf.educ", "city.educ", "rho.inlf.city", "inlf(1).C(kids)=1"} <= set(table.index)
    assert table.loc["Clusters"].tolist() == [str(WOMEN.age.nunique()), "-"]
    assert table.loc["S.E. type"].tolist() == ["cluster", "oim"]


def test_html_latex_and_word(tmp_path):
    fit = GeneralCMP([Probit("inlf ~ educ")], cov_type=None).fit(WOMEN)
    table, slope = ETable([fit]), f"{fit.params_['inlf.educ']:.3f}"
    assert slope in table.make(type="tex")
    assert slope in table.make(type="gt").as_raw_html()
    word = table.make(type="docx").tables[0]
    assert any(slope in cell.text for row in word.rows for cell in row.cells)
