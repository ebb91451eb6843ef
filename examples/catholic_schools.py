"""Do Catholic high schools raise mathematics scores, or do their pupils differ to begin with?

Altonji, Elder and Taber's 7,430 pupils. The effect is estimated under each of several assumed
correlations between what leads to a Catholic school and what raises scores, and then with that
correlation free, which relies on a Catholic parent having no effect on scores of its own.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skcmp import GeneralCMP
from skcmp.datasets import load_catholic
from skcmp.equations import Linear, Probit
from skcmp.plotting import PredictionDisplay

BACKGROUND = "motheduc + fatheduc + lfaminc + female + asian + hispan + black"
EQUATIONS = [Probit(f"cathhs ~ parcath + {BACKGROUND}"), Linear(f"math12 ~ cathhs + {BACKGROUND}")]
EFFECT, RHO = "math12.cathhs", "rho.cathhs.math12"


def effect_by_correlation(pupils, correlations):
    fits = [GeneralCMP(EQUATIONS, constraints=f"{RHO} = {rho}").fit(pupils) for rho in correlations]
    rows = [fit.summary().to_frame().loc[EFFECT] for fit in fits]
    return pd.DataFrame(rows, index=pd.Index(correlations, name="assumed rho"))


def report(assumed, free):
    print("Effect of a Catholic school on the score, by the assumed correlation of the errors:")
    print(assumed[["estimate", "ci_lower", "ci_upper"]].round(2))
    print("\nWith the correlation estimated:")
    print(free[["estimate", "ci_lower", "ci_upper"]].round(2))
    vanishes = np.interp(0, -assumed["estimate"], assumed.index)
    print(
        f"\nA correlation of only {vanishes:.2f} would explain the whole effect away, and the "
        "estimated one\nis too imprecise to rule that out."
    )


def draw(assumed, free):
    display = PredictionDisplay(assumed).plot(label="Correlation assumed")
    ax, (effect, rho) = display.ax_, free["estimate"]
    ax.plot(rho, effect, "o", color="C1", label="Correlation estimated")
    ax.vlines(rho, *free.loc[EFFECT, ["ci_lower", "ci_upper"]], color="C1")
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.set(xlabel="Correlation of the errors", ylabel="Effect on the score (95% interval)")
    ax.set_title("Catholic schooling and mathematics")
    ax.legend(frameon=False)
    return display.figure_


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--output", type=Path, help="a folder for the plot; by default, none is saved"
    )
    parser.add_argument("--quick", action="store_true", help="try fewer correlations")
    arguments = parser.parse_args()

    pupils = load_catholic()
    correlations = np.linspace(-0.3, 0.3, 3 if arguments.quick else 7).round(1) + 0.0
    assumed = effect_by_correlation(pupils, correlations)
    free = GeneralCMP(EQUATIONS).fit(pupils).summary().to_frame().loc[[EFFECT, RHO]]
    report(assumed, free)
    figure = draw(assumed, free)
    if arguments.output:
        arguments.output.mkdir(parents=True, exist_ok=True)
        figure.savefig(arguments.output / "catholic_schools.png", dpi=110)
        print(f"Saved {arguments.output / 'catholic_schools.png'}")
    plt.close(figure)


if __name__ == "__main__":
    main()
