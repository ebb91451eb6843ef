"""How often the two-step's 95% intervals cover the truth, with three selected outcomes.

python examples/twostep_coverage.py [--quick] [--samples 1000] [--rows 2000] [--cov-type auto]
"""

import argparse
import itertools

import numpy as np
import pandas as pd

from skcmp import HeckmanSelection

OUTCOMES = ["a", "b", "c"]
SELECTIONS = [f"selection_{name}" for name in OUTCOMES]
SELECTION_FEATURES = {name: ["x", f"z{name}"] for name in OUTCOMES}
SD = np.array([1.0, 1.0, 1.0, 1.0, 2.0, 0.5])
CORRELATION = np.array(
    [
        [1.0, 0.4, -0.2, 0.6, 0.2, 0.0],
        [0.4, 1.0, 0.1, 0.3, 0.5, -0.1],
        [-0.2, 0.1, 1.0, -0.2, 0.0, -0.4],
        [0.6, 0.3, -0.2, 1.0, 0.5, 0.2],
        [0.2, 0.5, 0.0, 0.5, 1.0, -0.3],
        [0.0, -0.1, -0.4, 0.2, -0.3, 1.0],
    ]
)


def true_parameters():
    truth, errors = {}, SELECTIONS + OUTCOMES
    for i, (name, selection) in enumerate(zip(OUTCOMES, SELECTIONS, strict=True)):
        truth |= {f"{selection}.Intercept": 0.3, f"{selection}.x": 0.5, f"{selection}.z{name}": 1.0}
        truth |= {f"{name}.Intercept": 1.0, f"{name}.x": 2.0, f"sigma.{name}": SD[3 + i]}
        for j, other in enumerate(SELECTIONS):
            truth[f"lambda.{name}.{other}"] = SD[3 + i] * CORRELATION[3 + i, j]
    for i, j in itertools.combinations(range(6), 2):
        truth[f"rho.{errors[i]}.{errors[j]}"] = CORRELATION[i, j]
    return pd.Series(truth)


def draw_sample(n_rows, generator):
    X = pd.DataFrame(generator.standard_normal((n_rows, 4)), columns=["x", "za", "zb", "zc"])
    errors = generator.standard_normal((n_rows, 6)) @ np.linalg.cholesky(CORRELATION).T * SD
    x, exclusions = np.hsplit(X.to_numpy(), [1])
    selected = 0.3 + 0.5 * x + exclusions + errors[:, :3] > 0
    return X, pd.DataFrame(np.where(selected, 1 + 2 * x + errors[:, 3:], np.nan), columns=OUTCOMES)


def kind_of(name):
    kind, *rest = name.split(".")
    if kind == "rho":
        return "rho of " + " and ".join(
            "outcome" if equation in OUTCOMES else "selection" for equation in rest
        )
    if kind in ("lambda", "sigma"):
        return kind
    return "outcome coefficient" if kind in OUTCOMES else "selection coefficient"


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="five samples")
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--rows", type=int, default=2000)
    parser.add_argument("--cov-type", default="auto")
    options = parser.parse_args(arguments)
    count, truth = 5 if options.quick else options.samples, true_parameters()
    model = HeckmanSelection(["x"], SELECTION_FEATURES, method="twostep", cov_type=options.cov_type)
    generator, covered = np.random.default_rng(0), []
    for _ in range(count):
        bounds = model.fit(*draw_sample(options.rows, generator)).conf_int().loc[truth.index]
        covered.append(truth.between(bounds["ci_lower"], bounds["ci_upper"]))
    coverage = 100 * pd.DataFrame(covered).mean()
    print(f"Coverage in percent, over {count} samples of {options.rows} rows")
    table = coverage.groupby(kind_of).agg(["count", "min", "mean", "max"])
    print(table.to_string(float_format="{:.1f}".format))
    print("Outside 93 to 97:", coverage[~coverage.between(93, 97)].round(1).to_dict())


if __name__ == "__main__":
    main()
