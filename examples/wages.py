"""Does it bias the return to schooling that wages are seen only for women who work?

Mroz's 753 married women, by least squares on the 428 who worked and by a selection model.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

from skcmp import GeneralCMP
from skcmp.datasets import load_mroz
from skcmp.equations import Linear, Probit
from skcmp.plotting import PredictionDisplay

EQUATIONS = [
    Probit("inlf ~ educ + exper + I(exper**2) + nwifeinc + age + kidslt6 + kidsge6"),
    Linear("lwage ~ educ + exper + I(exper**2)", where="inlf == 1"),
]


def report(corrected, uncorrected):
    print("Rise in the log wage for a year of schooling:")
    for name, model in (("least squares", uncorrected), ("selection model", corrected)):
        estimate, std_err = model.params_["lwage.educ"], model.bse_["lwage.educ"]
        print(f"  {name:16} {estimate:.4f} (standard error {std_err:.4f})")
    lower, upper = corrected.conf_int().loc["rho.inlf.lwage"]
    print(
        f"The errors of work and wage have correlation {corrected.params_['rho.inlf.lwage']:.3f} "
        f"(95% interval {lower:.2f} to {upper:.2f}).\n"
        f"Likelihood-ratio test of no selection: p = {corrected.lr_test(uncorrected).pvalue:.2f}.\n"
        "Given normal errors, and that children, age and other income do not move wages, these "
        "data show no bias."
    )


def draw(model, women, points):
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    PredictionDisplay.from_estimator(
        model,
        women,
        "age",
        equation="inlf",
        at={"kidslt6": [0, 1]},
        grid_resolution=points,
        ax=left,
    )
    left.set(title="Who works", xlabel="Age", ylabel="Probability of working")
    left.legend(left.lines, ["No child under 6", "One"], frameon=False)
    PredictionDisplay.from_estimator(
        model, women, "exper", equation="lwage", grid_resolution=points, ax=right
    )
    right.set(title="What all would earn", xlabel="Years of experience", ylabel="Mean log wage")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--output", type=Path, help="a folder for the plot; by default, none is saved"
    )
    parser.add_argument("--quick", action="store_true", help="draw coarser curves")
    arguments = parser.parse_args()

    women = load_mroz()
    corrected = GeneralCMP(EQUATIONS).fit(women)
    report(corrected, GeneralCMP(EQUATIONS, covariance="independent").fit(women))
    figure = draw(corrected, women, points=4 if arguments.quick else 25)
    if arguments.output:
        arguments.output.mkdir(parents=True, exist_ok=True)
        figure.savefig(arguments.output / "wages.png", dpi=110)
        print(f"Saved {arguments.output / 'wages.png'}")
    plt.close(figure)


if __name__ == "__main__":
    main()
