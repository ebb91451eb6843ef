"""Time a small fit, a wide one, and the start of a new process, on one thread."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from measuring import is_quick, least_time, seconds

from skcmp import HeckmanSelection, MultivariateProbit
from skcmp.datasets import load_mroz, make_multivariate_probit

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


def wide_fit(n_rows, n_outcomes):
    X, y, truth = make_multivariate_probit(
        n_rows, n_outcomes=n_outcomes, n_features=5, random_state=0
    )
    model = MultivariateProbit()
    taken = seconds(partial(model.fit, X, y))
    z = (model.params_ - truth) / model.bse_
    print(f"{n_outcomes} probits on {n_rows:,} rows: {taken:.1f} s, {model.n_draws_} draws")
    print(f"  {len(z)} errors in standard errors: sd {z.std():.2f}, largest {z.abs().max():.2f}")


def new_process():
    with tempfile.TemporaryDirectory() as cache:
        for state in ("empty", "filled"):
            print(f"New process, {state} cache of compiled code: ", end="", flush=True)
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.run([sys.executable, "-c", NEW_PROCESS], env=environment, check=True)


def main():
    quick = is_quick(__doc__)
    small_fit(0.0 if quick else 3.0)
    wide_fit(*((300, 3) if quick else (10_000, 20)))
    new_process()


if __name__ == "__main__":
    main()
