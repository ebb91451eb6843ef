"""A tour of skcmp on real data: selection, an IV tobit, a multivariate probit, a mixed system."""

import argparse

from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skcmp import GeneralCMP, HeckmanSelection, IVTobit, MultivariateProbit
from skcmp.datasets import load_botswana, load_catholic, load_mroz
from skcmp.equations import Linear, Probit

WAGE = ["educ", "exper", "expersq"]
WORK = [*WAGE, "nwifeinc", "age", "kidslt6", "kidsge6"]


def heckman_wages():
    heading("1. Wages are seen only for women who work: a Heckman selection model")
    women = load_mroz()
    X, y = women[WORK], women["lwage"]  # y is NaN for those who do not work
    model = HeckmanSelection(outcome_features=WAGE, selection_features=WORK).fit(X, y)
    print(model.summary())

    predictions = women[["educ", "exper", "kidslt6", "lwage"]].assign(
        predicted_lwage=model.predict(X), chance_of_work=model.predict_proba(X)[:, 1]
    )
    print("\nThree women who work, and three who do not:")
    print(predictions.iloc[[0, 1, 2, -3, -2, -1]].round(3))


def iv_tobit_in_a_pipeline():
    heading("2. Hours are censored at 0, and other income is endogenous: an IV tobit in a Pipeline")
    women = load_mroz()
    pipeline = make_pipeline(
        StandardScaler().set_output(transform="pandas"),  # keeps the columns' names
        IVTobit(endogenous=["nwifeinc"], instruments=["huseduc"], left=0),
    )
    folds = KFold(5, shuffle=True, random_state=0)  # the rows are sorted by whether she works
    X, y = women[[*WORK, "huseduc"]], women["hours"]
    scores = cross_val_score(pipeline, X, y, cv=folds, scoring="r2")
    print(f"Held-out R-squared by fold: {scores.round(3)}, mean {scores.mean():.3f}")


def search_over_draws(quick):
    heading("3. Four correlated binary outcomes: a grid search over simulation draws")
    households = load_botswana().iloc[:: 3 if quick else 1]
    X, y = households[["age", "educ", "urban"]], households[["electric", "radio", "tv", "bicycle"]]
    search = GridSearchCV(
        MultivariateProbit(),
        {"n_draws": [4, 16] if quick else [4, 16, 64]},
        cv=KFold(2 if quick else 3, shuffle=True, random_state=0),
    ).fit(X, y)

    print("draws   held-out log likelihood per row")
    results = search.cv_results_
    for draws, score in zip(results["param_n_draws"], results["mean_test_score"], strict=True):
        print(f"{draws:5d}   {score:.5f}")
    print("Scores this close mean that simulation error hardly matters here.")
    print(f"\nCorrelations of the errors, with {search.best_params_['n_draws']} draws:")
    print(search.best_estimator_.params_.filter(like="rho").round(3).to_string())


def endogenous_treatment():
    heading("4. Families choose Catholic schools: a probit and a linear equation in GeneralCMP")
    pupils = load_catholic()
    background = "motheduc + fatheduc + lfaminc + female + asian + hispan + black"
    model = GeneralCMP(
        [Probit(f"cathhs ~ parcath + {background}"), Linear(f"math12 ~ cathhs + {background}")]
    ).fit(pupils)

    chance = model.predict_proba(pupils, equation="cathhs")[:, 1]
    print("Mean probability of treatment (a Catholic school), by whether a parent is Catholic:")
    by_parent = pupils.assign(predicted=chance).groupby("parcath")[["predicted", "cathhs"]].mean()
    print(by_parent.rename(columns={"cathhs": "observed"}).round(3))
    print("\nMean mathematics scores without and with treatment, and its average effects:")
    print(model.treatment_effects(pupils, "cathhs", equation="math12").round(3))


def heading(text):
    print(f"\n{text}\n", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="search a smaller grid on fewer rows")
    arguments = parser.parse_args()
    heckman_wages()
    iv_tobit_in_a_pipeline()
    search_over_draws(arguments.quick)
    endogenous_treatment()


if __name__ == "__main__":
    main()
