"""Time a small fit, some wide ones, and the start of a new process, on one thread."""

import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial

import numpy as np
import pandas as pd
from measuring import is_quick, least_time, seconds
from scipy import stats

from skcmp import GeneralCMP, HeckmanSelection, MultivariateProbit
from skcmp.datasets import load_mroz, make_multivariate_probit
from skcmp.equations import MultinomialProbit, Probit
from skcmp.exceptions import SeparationWarning

NEW_PROCESS = """
import time
start = time.perf_counter()
import skcmp
imported = time.perf_counter()
skcmp.HeckmanSelection(["x"]).fit(*skcmp.datasets.make_selection(1000, random_state=0)[:2])
print(f"import {imported - start:.2f} s, first fit {time.perf_counter() - imported:.2f} s")
"""


def small_fit(budget):
    women, wage = load_mroz(), ["educ", "exper", "expersq"]
    X = women[[*wage, "nwifeinc", "age", "kidslt6", "kidsge6"]]
    taken = least_time(partial(HeckmanSelection(wage).fit, X, women["lwage"]), budget)
    print(f"Heckman model on Mroz's 753 rows: {1000 * taken:.0f} ms")


def count_under_selection(n_rows, budget):
    """A negative binomial outcome, against a normal one with the same errors."""
    x, z, first, second = np.random.default_rng(1).standard_normal((4, n_rows))
    X, selected = pd.DataFrame({"x": x, "z": z}), 0.5 + 0.3 * x + z + first > 0
    index, error = 1 + 0.4 * x, 0.6 * first + 0.8 * second
    counts = stats.nbinom.ppf(stats.norm.cdf(error), 1.5, 1.5 / (1.5 + np.exp(index)))
    for outcome, y in (("linear", index + error), ("negative_binomial", counts)):
        model = HeckmanSelection(["x"], outcome=outcome)
        taken = least_time(partial(model.fit, X, np.where(selected, y, np.nan)), budget)
        print(f"Heckman model with outcome={outcome!r} on {n_rows:,} rows: {taken:.2f} s")


def compile_the_simulator():
    MultivariateProbit().fit(*make_multivariate_probit(300, n_outcomes=4, random_state=0)[:2])


def wide_fit(n_rows, n_outcomes):
    X, y, truth = make_multivariate_probit(
        n_rows, n_outcomes=n_outcomes, n_features=5, random_state=0
    )
    model = MultivariateProbit()
    taken = seconds(partial(model.fit, X, y))
    z = (model.params_ - truth) / model.bse_
    print(f"{n_outcomes} probits on {n_rows:,} rows: {taken:.1f} s, {model.n_draws_} draws")
    print(f"  {len(z)} errors in standard errors: sd {z.std():.2f}, largest {z.abs().max():.2f}")


def rare_levels(n_rows, n_levels):
    """Many levels are seen only a few times, and so predict the outcome perfectly."""
    generator = np.random.default_rng(1)
    x, error = generator.standard_normal((2, n_rows))
    shares = 1 / np.arange(1, n_levels + 1)
    level = generator.choice(n_levels, n_rows, p=shares / shares.sum())
    data = pd.DataFrame({"x": x, "level": level, "y": x + error > 0})
    return f"A probit with {n_levels} levels", Probit("y ~ x + C(level)"), data


def random_slopes(n_rows, n_slopes):
    generator, person = np.random.default_rng(1), np.arange(n_rows) // 10
    X = pd.DataFrame(generator.standard_normal((n_rows, n_slopes))).add_prefix("x")
    effects = generator.normal(0.3, 0.6, (n_rows, 1 + n_slopes))[person]
    latent = effects[:, 0] + (effects[:, 1:] * X).sum(axis=1) + generator.standard_normal(n_rows)
    terms = " + ".join(X.columns)
    equation = Probit(f"y ~ {terms}", random={"person": f"1 + {terms}"})
    data = X.assign(person=person, y=latent > 0)
    return f"A probit with {1 + n_slopes} random effects", equation, data


def large_choice(n_rows, n_alternatives):
    generator = np.random.default_rng(1)
    x, slopes = generator.standard_normal(n_rows), generator.normal(0, 0.3, n_alternatives)
    utility = np.outer(x, slopes) + generator.standard_normal((n_rows, n_alternatives))
    data = pd.DataFrame({"x": x, "choice": utility.argmax(axis=1)})
    equation = MultinomialProbit("choice ~ x", iia=True)
    return f"A choice among {n_alternatives} independent alternatives", equation, data


def one_fit(name, equation, data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SeparationWarning)
        taken = seconds(partial(GeneralCMP([equation]).fit, data))
    print(f"{name} on {len(data):,} rows: {taken:.1f} s")


def new_process():
    with tempfile.TemporaryDirectory() as cache:
        for state in ("empty", "filled"):
            print(f"New process, {state} cache of compiled code: ", end="", flush=True)
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.run([sys.executable, "-c", NEW_PROCESS], env=environment, check=True)


def main():
    quick = is_quick(__doc__)
    small_fit(0.0 if quick else 3.0)
    count_under_selection(*((500, 0.0) if quick else (100_000, 3.0)))
    compile_the_simulator()
    wide_fit(*((300, 3) if quick else (10_000, 20)))
    one_fit(*(rare_levels(200, 25) if quick else rare_levels(2_000, 250)))
    one_fit(*(random_slopes(500, 1) if quick else random_slopes(4_000, 3)))
    one_fit(*(large_choice(300, 5) if quick else large_choice(3_000, 50)))
    new_process()


if __name__ == "__main__":
    main()
