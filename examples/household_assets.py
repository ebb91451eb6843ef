"""Do household assets go together, beyond what age, schooling and living in a town explain?

Electricity, radios, televisions and bicycles among 4,361 women in Botswana in 1988, by a
multivariate probit and by four separate probits.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

from skcmp import MultivariateProbit
from skcmp.datasets import load_botswana
from skcmp.plotting import CorrelationDisplay, PredictionDisplay

FEATURES, ASSETS = ["age", "educ", "urban"], ["electric", "tv", "radio", "bicycle"]


def report(joint, separate, X, y):
    test = joint.lr_test(separate)
    print(f"Likelihood-ratio test of independence: chi2({test.df}) = {test.statistic:.1f}")
    print(f"\n{'Share who own':14}{'observed':>10}{'joint':>10}{'separate':>10}")
    for name, value in (("all four", 1), ("none", 0)):
        event = dict.fromkeys(ASSETS, value)
        shares = [(y.dropna() == value).all(axis=1).mean()]
        shares += [model.predict_event_proba(X, event).mean() for model in (joint, separate)]
        print(f"{name:14}" + "".join(f"{share:10.1%}" for share in shares))
    print("\nSeparate probits miss how often the assets come together, and how often none does.")


def draw(model, X, points):
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(9, 3.4), width_ratios=(2, 3), layout="constrained"
    )
    CorrelationDisplay.from_estimator(model, colorbar=False, ax=left)
    left.set_title("Error correlations (standard errors)")
    display = PredictionDisplay.from_estimator(
        model,
        X,
        "educ",
        event={"electric": 1, "tv": 1},
        at={"urban": [1, 0]},
        grid_resolution=points,
        ax=right,
    )
    right.set(title="Has both electricity and a television", ylim=(0, None))
    right.set(xlabel="Years of schooling", ylabel="Probability (95% interval)")
    right.legend(display.lines_, ["Urban", "Rural"], frameon=False, loc="upper left")
    right.spines[["top", "right"]].set_visible(False)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--output", type=Path, help="a folder for the plot; by default, none is saved"
    )
    parser.add_argument("--quick", action="store_true", help="use every fourth row")
    arguments = parser.parse_args()

    women = load_botswana().iloc[:: 4 if arguments.quick else 1]
    X, y = women[FEATURES], women[ASSETS]
    joint = MultivariateProbit().fit(X, y)
    report(joint, MultivariateProbit(covariance="independent").fit(X, y), X, y)
    figure = draw(joint, X, points=4 if arguments.quick else 20)
    if arguments.output:
        arguments.output.mkdir(parents=True, exist_ok=True)
        figure.savefig(arguments.output / "household_assets.png", dpi=110)
        print(f"Saved {arguments.output / 'household_assets.png'}")
    plt.close(figure)


if __name__ == "__main__":
    main()
