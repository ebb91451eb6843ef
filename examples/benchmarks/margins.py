"""Time all the margins of a Heckman model, with their standard errors, against one fit.

Run ``python examples/benchmarks/margins.py``, or add ``--quick`` for fewer rows. Times are the
least CPU time of several runs, on one core.
"""

from functools import partial

import numpy as np
import pandas as pd
from measuring import is_quick, least_time
from threadpoolctl import threadpool_limits

from skcmp import HeckmanSelection

N_REGRESSORS = 10
MARGINS = {
    "population mean": {},
    "mean given selection": {"given": {"selection": 1}},
    "expected outcome": {"kind": "expected"},
    "probability of selection": {"equation": "selection"},
}


def selected_sample(n_rows):
    """Return X and y. The last regressor moves only the selection."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n_rows, N_REGRESSORS))).add_prefix("x")
    u, noise = rng.normal(size=(2, n_rows))
    y = 1 + 0.5 * X.iloc[:, :-1].sum(axis=1) + 0.6 * u + 0.8 * noise
    return X, y.where(0.3 + 0.3 * X.sum(axis=1) + u > 0).rename("y")


def main():
    """Print the time of the fit and of each set of margins."""
    n_rows, budget = (2_000, 0.0) if is_quick(__doc__) else (100_000, 2.0)
    X, y = selected_sample(n_rows)
    model = HeckmanSelection(outcome_features=list(X.columns[:-1]))
    with threadpool_limits(1):
        seconds = {"one fit": least_time(partial(model.fit, X, y), budget)}
        for name, keywords in MARGINS.items():
            seconds[name] = least_time(partial(model.margins, X, **keywords), budget)
    table = pd.DataFrame({"seconds": seconds})
    print(f"Heckman model, {n_rows:,} rows, {N_REGRESSORS} regressors")
    print(table.assign(fits=table.seconds / seconds["one fit"]).round(3))


if __name__ == "__main__":
    main()
