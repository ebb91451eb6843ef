"""Run the seeds, and make sure that every check really ran.

For other seeds, and to see the counts:

    SKCMP_SEEDS=0:1000 pytest tests/properties -s
"""

import os
from collections import Counter

from properties.shapes import COPULA_TYPES, SHAPES
from properties.styles import CHANGES
from properties.trial import KEYWORDS, Trial

#: Quick ones that between them have every shape and all that is REQUIRED. After a change to what is
#: drawn, run a few hundred: the counts come with the first seed that had each thing.
USUAL_SEEDS = [
    *[5, 8, 13, 19, 21, 30, 37, 41, 44, 46, 54, 64, 68, 75, 76, 83, 86, 87, 97],
    *[99, 100, 102, 107, 110, 118, 131, 132, 137, 140, 147, 154, 155, 156, 163, 170, 177],
]

PREDICTIONS = [
    *["predict", "predict_proba", "predict_event_proba", "integrated out"],
    *[f"kind={kind}" for kind in ("response", "linear", "truncated", "censored", "expected")],
    *[f"given={given}" for given in ("auto", "()", "list", "event")],
    *["log_likelihoods", "score", "residuals"],
]
EFFECTS = [
    *["slope at=overall", "slope at=rows", "contrast", "level at values"],
    *[f"slope of {kind}" for kind in ("Number", "Year", "Income", "Wealth", "Dose", "Age")],
    *["slope over groups", "elasticity", "semielasticity", "treatment_effects", "reduced_form"],
]
#: What the usual seeds must each have checked at least once.
REQUIRED = {
    "invariant": [
        *["params_", "bse_", "log_likelihood_", "kind=linear_se", "slope at=mean"],
        *["delta_method", "wald_test", "diagnostics", "weak_iv_test", "return_cov"],
        *PREDICTIONS,
        *EFFECTS,
    ],
    "brute force": ["params_", "simulate", *PREDICTIONS, *EFFECTS],
    "differences": ["slope at=overall", "treatment_effects"],
    "change": ["shift", "factor", "named estimator", *CHANGES],
    "system": [
        *["Linear", "Tobit", "Probit", "OrderedProbit", "Interval", "FractionalProbit", "Mixed"],
        *["MultinomialProbit", "RankOrderedProbit", "Latent", "Category"],
        *[family.__name__ for family in COPULA_TYPES],
        *["MultivariateProbit", "HeckmanSelection", "IVTobit", "ExtendedProbit"],
        *KEYWORDS,
        *["clusters", "strata", "population"],
    ],
}
#: The most samples, or comparisons with brute force, that may be skipped for each seed.
MOST_SKIPPED = 0.25


def chosen_seeds():
    """SKCMP_SEEDS is one seed, or first:stop."""
    first, _, stop = os.environ.get("SKCMP_SEEDS", "").partition(":")
    return range(int(first), int(stop or int(first) + 1)) if first else USUAL_SEEDS


def test_every_result_is_invariant_and_agrees_with_brute_force():
    seeds, tally, first, reports = chosen_seeds(), Counter(), {}, []
    for seed in seeds:
        trial = Trial(seed).run()
        tally += trial.tally
        first = dict.fromkeys(trial.tally, seed) | first
        reports += [trial.report()] * bool(trial.failures)
    for (check, topic), count in sorted(tally.items()):
        print(f"{count:6,}  {check}: {topic} (seed {first[check, topic]})")
    assert not reports, "\n\n\n".join(reports)

    if set(seeds) >= set(USUAL_SEEDS):
        required = {(check, topic) for check, topics in REQUIRED.items() for topic in topics}
        assert required - set(tally) == set()
        assert {SHAPES[seed % len(SHAPES)] for seed in seeds} == set(SHAPES)
        skipped = sum(count for (check, _), count in tally.items() if check == "skipped")
        assert skipped <= MOST_SKIPPED * len(seeds)
