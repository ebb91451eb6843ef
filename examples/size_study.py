"""How often `diagnostics` and `weak_iv_test` reject a true null hypothesis at the 5% level.

python examples/size_study.py [--samples 1000]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

from skcmp import GeneralCMP
from skcmp.equations import Linear, Probit, Tobit

N_ROWS, N_CLUSTERS, RHO, SLOPE = 1000, 100, 0.6, 0.5
CLUSTER = np.arange(N_ROWS) % N_CLUSTERS
FIRST_STAGE, SELECTION = Linear("w ~ x + z1 + z2 + z3"), Probit("s ~ x + z1 + z2 + z3")
MODELS = {
    "IV linear": [FIRST_STAGE, Linear("y ~ w + x")],
    "IV probit": [FIRST_STAGE, Probit("b ~ w + x")],
    "IV tobit": [FIRST_STAGE, Tobit("y ~ w + x", left=0)],
    "selected linear": [SELECTION, Linear("y ~ x", where="s == 1")],
    "selected probit": [SELECTION, Probit("b ~ x", where="s == 1")],
}
#: Each model with its instruments' coefficient, and whether the sample is a survey.
DESIGNS = [
    *((name, 0.5, False) for name in MODELS),
    *((name, 0.0, False) for name in list(MODELS)[:4]),
    ("IV tobit", 0.5, True),
    ("IV probit", 0.0, True),
    ("selected linear", 0.5, True),
]


def draw(rng, strength, survey):
    """In a survey, a third of each variable's variance is its cluster's, and weights vary."""
    values = rng.standard_normal((6, N_ROWS))
    if survey:
        shared = rng.standard_normal((6, N_CLUSTERS))[:, CLUSTER]
        values = np.sqrt(2 / 3) * values + np.sqrt(1 / 3) * shared
    data = pd.DataFrame(values.T, columns=["x", "z1", "z2", "z3", "v", "e"])
    return data.assign(
        w=0.5 * data.x + strength * (data.z1 + data.z2 + data.z3) + data.v,
        s=lambda data: 1 * (data.w > -0.5),
        error=RHO * data.v + np.sqrt(1 - RHO**2) * data.e,
        weight=rng.uniform(1, 3, N_ROWS),
        cluster=CLUSTER,
    )


def with_outcomes(data, slope):
    y = 0.3 + slope * data.w + 0.5 * data.x + data.error
    return data.assign(y=y, b=1 * (y > 0))


def true_nulls(model, data, design, strength, endogenous):
    """The p-value of each test whose null hypothesis holds."""
    p_values = model.diagnostics(data, **design).p_value
    of_relevance = p_values.index.str.match("first_stage|exclusion")
    p_values = p_values[~of_relevance if strength else of_relevance].to_dict()
    if endogenous:
        binary = "b.w" in model.params_
        null = SLOPE / np.sqrt(1 - RHO**2) if binary else SLOPE
        for method in ("ar", "clr"):
            p_values[method] = model.weak_iv_test(data, None, null, method, **design).pvalue
    return p_values


def rejections(equations, strength, survey, n_samples):
    """The tests fit small models of their own, so one fit serves for all samples."""
    rng, endogenous = np.random.default_rng(0), equations[0] is FIRST_STAGE
    slope = SLOPE if endogenous else 0.0
    options = {"weight_type": "probability", "small_sample": True} if survey else {}
    design = {"sample_weight": "weight", "clusters": "cluster"} if survey else {}
    model = GeneralCMP(equations, **options)
    model.fit(with_outcomes(draw(rng, 0.5, survey), slope), **design)
    samples = (with_outcomes(draw(rng, strength, survey), slope) for _ in range(n_samples))
    p_values = pd.DataFrame(
        true_nulls(model, data, design, strength, endogenous) for data in samples
    )
    return 100 * (p_values < 0.05).sum() / p_values.count()


def report(name, strength, survey, n_samples):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rates = rejections(MODELS[name], strength, survey, n_samples)
    title = f"{name}, {'strong' if strength else 'useless'}{', survey' if survey else ''}"
    print(f"{title}: {rates.round(1).to_dict()}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000, help="samples from each design")
    parser.add_argument("--quick", action="store_true", help="one sample, from a few designs")
    options = parser.parse_args()
    for design in DESIGNS[::4] if options.quick else DESIGNS:
        report(*design, 1 if options.quick else options.samples)


if __name__ == "__main__":
    main()
