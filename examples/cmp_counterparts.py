"""Run a counterpart of every single-level example in the help file of Stata's cmp.

The help file's data ship with Stata, so these use Mroz's women, or simulated choices and markets.
Each function's docstring names the Stata command that the example mimics.
"""

import argparse

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from skcmp import ExtendedProbit, GeneralCMP
from skcmp.datasets import load_mroz
from skcmp.equations import (
    FractionalProbit,
    Interval,
    Linear,
    Mixed,
    MultinomialProbit,
    OrderedProbit,
    Probit,
    RankOrderedProbit,
    Tobit,
)

WORK = "inlf ~ educ + exper + age + kidslt6"
INCOME = "nwifeinc ~ educ + kidslt6 + huseduc"
MODES = ["air", "train", "bus", "car"]


def women():
    """Mroz's data, with outcomes of every type made from it."""
    data = load_mroz()
    bracket = 2 * np.floor(data.wage / 2)
    return data.assign(
        anykids=data.kidslt6 + data.kidsge6 > 0,
        kids=data.kidsge6.clip(upper=3),
        toddlers=data.kidslt6.clip(upper=2),
        effort=np.digitize(data.hours, [1, 1500]),
        share=data.hours / (data.hours + data.hushrs),
        wage_lo=bracket.clip(upper=8),
        wage_hi=(bracket + 2).where(bracket < 8),
        well_paid=(data.wage > 3.5).where(data.inlf == 1),
        pay_grade=pd.cut(data.wage, [0, 2.5, 5, np.inf], labels=["low", "middle", "high"]),
        college=data.educ > 12,
    )


def travellers(n_rows):
    """Each has a choice among four modes, and a ranking of them in which 1 is best."""
    generator = np.random.default_rng(0)
    income, shared = generator.standard_normal((2, n_rows))
    cost, time, error = generator.standard_normal((3, 4, n_rows))
    error[2:] += 0.5 * shared
    ranks = rankdata(cost + 0.5 * time - np.outer([0, -0.3, -0.6, 0.2], income) - error, axis=0)
    data = {"income": income, "mode": np.array(MODES)[ranks.argmin(axis=0)]}
    for j, mode in enumerate(MODES):
        data |= {f"cost_{mode}": cost[j], f"time_{mode}": time[j]}
        data |= {f"rank_{mode}": ranks[j], f"chose_{mode}": ranks[j] == 1}
    return pd.DataFrame(data)


def markets(n_rows):
    """Price and quantity, each of which moves the other."""
    income, materials, first, second = np.random.default_rng(0).standard_normal((4, n_rows))
    price, quantity = np.linalg.solve([[1, 0.6], [-0.8, 1]], [income + first, second - materials])
    data = pd.DataFrame({"income": income, "materials": materials})
    data = data.assign(price=price, price_class=np.digitize(price, [-1, 0, 1]))
    return data.assign(quantity=quantity, quantity_class=np.digitize(quantity, [-1, 0, 1]))


def fit(data, *equations, **options):
    return GeneralCMP(list(equations), **options).fit(data)


def regression(data):
    """regress"""
    return fit(data, Linear(INCOME)), None


def seemingly_unrelated(data):
    """sureg, isure and mvreg"""
    return fit(data, Linear(INCOME), Linear("hushrs ~ husage + huseduc")), None


def instrumented(data):
    """ivregress liml"""
    return fit(data, Linear("hours ~ nwifeinc + educ + kidslt6"), Linear(INCOME)), None


def probit(data):
    """probit, with margins"""
    model = fit(data, Probit(WORK))
    return model, model.margins(data)


def ordered_probit(data):
    """oprobit, with margins on each level"""
    model = fit(data, OrderedProbit("kids ~ educ + age"))
    return model, model.margins(data, features=["educ"])


def bivariate_probit(data):
    """biprobit, with the margin on the probability of two successes"""
    model = fit(data, Probit("anykids ~ age + huseduc"), Probit("inlf ~ huseduc"))
    return model, model.margins(data, event={"anykids": True, "inlf": 1}, features=["age"])


def tetrachoric(data):
    """tetrachoric"""
    return fit(data, Probit("anykids ~ 1"), Probit("inlf ~ 1")), None


def instrumented_probit(data):
    """ivprobit, with cmp's margins"""
    model = fit(data, Probit("inlf ~ nwifeinc + educ + kidslt6"), Linear(INCOME))
    return model, model.margins(data, equation="inlf", given=())


def treatment_regression(data):
    """treatreg"""
    return fit(data, Linear("nwifeinc ~ educ + inlf"), Probit(WORK)), None


def tobit(data):
    """tobit, with margins on the probability of more than 1,000 hours"""
    model = fit(data, Tobit("hours ~ educ + kidslt6", left=0))
    return model, model.margins(data, event={"hours": (1000, None)})


def instrumented_tobit(data):
    """ivtobit"""
    return fit(data, Tobit("hours ~ nwifeinc + educ + kidslt6", left=0), Linear(INCOME)), None


def interval_regression(data):
    """intreg"""
    return fit(data, Interval("wage_lo + wage_hi ~ educ + exper")), None


def truncated_regression(data):
    """truncreg"""
    hours = Linear("hours ~ kidslt6 + age + exper", where="hours > 0", truncation=(0, None))
    return fit(data, hours), None


def fractional_probit(data):
    """fracreg probit, with margins"""
    model = fit(data, FractionalProbit("share ~ educ + exper + C(city)"))
    return model, model.margins(data, features=["educ"])


def extended_probit(data):
    """eprobit, with an endogenous covariate and an endogenous treatment"""
    model = ExtendedProbit(
        ["age", "kidslt6"],
        endogenous=[Linear("nwifeinc ~ age + kidslt6 + huswage")],
        treatment=Probit("college ~ motheduc + fatheduc"),
        cov_type="robust",
    )
    X = data.drop(columns="inlf")
    return model.fit(X, data.inlf), model.treatment_effects(X, "college")


def heckman(data):
    """heckman, with margins given selection and on the expected wage, and the Mills ratio"""
    model, works = fit(data, Linear("lwage ~ educ + exper"), Probit(WORK)), {"inlf": 1}
    options = {"equation": "lwage", "features": ["educ"]}
    margins = {
        "ycond": model.margins(data, given=works, **options),
        "yexpected": model.margins(data, kind="expected", given=works, **options),
    }
    mills = model.predict(data, equation="inlf", kind="truncated", bounds=(0, None))
    mills -= model.predict(data, equation="inlf", kind="linear")
    return model, f"{pd.concat(margins)}\nMean Mills ratio: {mills.mean():.4f}"


def probit_with_selection(data):
    """heckprobit, with margins given selection"""
    model = fit(data, Probit("well_paid ~ educ + exper"), Probit(WORK))
    return model, model.margins(data, equation="well_paid", given={"inlf": 1})


def ordered_with_selection(data):
    """heckoprobit"""
    return fit(data, OrderedProbit("pay_grade ~ educ + exper"), Probit(WORK)), None


def latent_linear_regressor(data):
    """A regressor with #, and predictions from the reduced form"""
    model = fit(data, Linear("hours ~ latent(nwifeinc) + educ + kidslt6"), Linear(INCOME))
    return model, model.predict(data.head(3), equation="hours", kind="linear")


def latent_probit_regressor(data):
    """The latent outcome of a probit as a regressor, even where its own outcome is missing"""
    data = data.assign(city=data.city.mask(data.index < 20))
    return fit(data, Linear("nwifeinc ~ latent(city)"), Probit("city ~ huseduc")), None


def trivariate_ordered(data):
    """Three seemingly unrelated ordered probits"""
    equations = [OrderedProbit(f"{name} ~ educ") for name in ("kids", "toddlers", "effort")]
    return fit(data, *equations), None


def binary_regressor(data):
    """A continuous outcome on an instrumented binary one, with robust errors"""
    equations = Linear("hushrs ~ inlf"), Probit("inlf ~ exper + kidslt6")
    return fit(data, *equations, cov_type="robust"), None


def censored_regressor(data):
    """A left-censored regressor that is modelled on some rows only, by cmp's indicator codes"""
    data = data.assign(code=np.where(data.inlf == 1, np.where(data.repwage > 0, 1, 2), 0))
    equations = Linear("nwifeinc ~ repwage + kids"), Mixed("repwage ~ educ", indicator="code")
    return fit(data, *equations), None


def predictions(data):
    """predict after a bivariate ordered probit: indices, scores, likelihoods and probabilities"""
    model = fit(data, OrderedProbit("kids ~ educ"), OrderedProbit("effort ~ educ"))
    rows = data.head(3)
    columns = {
        "xb": pd.DataFrame(model.predict(rows, kind="linear"), columns=["kids", "effort"]),
        "score": model.gradients(rows)[["kids.educ"]],
        "lnl": pd.DataFrame({"joint": model.log_likelihoods(rows)}),
        "pr kids": pd.DataFrame(model.predict_proba(rows)),
        "pr effort": pd.DataFrame(model.predict_proba(rows, equation="effort")),
    }
    return model, pd.concat(columns, axis=1).T


def multinomial_probit(data):
    """mprobit, with margins on each choice"""
    model = fit(data, MultinomialProbit("mode ~ income", iia=True))
    return model, model.margins(data)


def alternatives(outcome):
    return {
        mode: f"{outcome}_{mode} ~ cost_{mode} + time_{mode}" + " + income" * (mode != MODES[0])
        for mode in MODES
    }


SHARED_SLOPES = [f"air.{x}_air = {m}.{x}_{m}" for x in ("cost", "time") for m in MODES[1:]]


def alternative_specific_probit(data):
    """asmprobit, structural, with each choice's probability"""
    choice = MultinomialProbit(alternatives=alternatives("chose"), structural=True)
    model = fit(data, choice, constraints=SHARED_SLOPES)
    return model, pd.DataFrame(model.predict_proba(data.head(3)), columns=MODES)


def rank_ordered_probit(data):
    """asroprobit, reverse, with each alternative's probability of first place"""
    ranking = RankOrderedProbit(alternatives=alternatives("rank"), reverse=True)
    model = fit(data, ranking, constraints=SHARED_SLOPES, n_draws=50, sequence="hammersley")
    return model, pd.DataFrame(model.predict_proba(data.head(3)), columns=MODES)


def simultaneous(data):
    """reg3, ireg3, with the reduced form and margins"""
    demand = Linear("price ~ latent(quantity) + income")
    model = fit(data, demand, Linear("quantity ~ latent(price) + materials"))
    margins = model.margins(data[["income", "materials"]], equation="quantity")
    return model, f"{model.reduced_form()}\n{margins}"


def simultaneous_ordered(data):
    """The same system, seen only in classes"""
    demand = OrderedProbit("price_class ~ latent(quantity) + income", name="price")
    supply = OrderedProbit("quantity_class ~ latent(price) + materials", name="quantity")
    model = fit(data, demand, supply)
    return model, model.reduced_form()


ON_WOMEN = [
    regression,
    seemingly_unrelated,
    instrumented,
    probit,
    ordered_probit,
    bivariate_probit,
    tetrachoric,
    instrumented_probit,
    treatment_regression,
    tobit,
    instrumented_tobit,
    interval_regression,
    truncated_regression,
    fractional_probit,
    extended_probit,
    heckman,
    probit_with_selection,
    ordered_with_selection,
    latent_linear_regressor,
    latent_probit_regressor,
    trivariate_ordered,
    binary_regressor,
    censored_regressor,
    predictions,
]
ON_TRAVELLERS = [multinomial_probit, alternative_specific_probit, rank_ordered_probit]
ON_MARKETS = [simultaneous, simultaneous_ordered]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer rows, and no summaries")
    quick = parser.parse_args(arguments).quick
    n_rows = 400 if quick else 2000
    groups = (ON_WOMEN, women()), (ON_TRAVELLERS, travellers(n_rows)), (ON_MARKETS, markets(n_rows))
    for examples, data in groups:
        for example in examples:
            model, further = example(data)
            print(f"{model.log_likelihood_:10.3f}  {example.__doc__}")
            if not quick:
                print(model.summary(), "" if further is None else further, "", sep="\n")


if __name__ == "__main__":
    main()
