"""Measure how the time and memory of a factor model grow with its rows and its outcomes."""

from functools import partial

import numpy as np
from measuring import is_quick, seconds
from scaling import peak_megabytes

from skcmp import MultivariateProbit


def factor_fit(n_rows, n_outcomes, n_factors=2):
    """Probits on two regressors, whose factors make about a third of the errors' variance."""
    rng = np.random.default_rng(0)
    loadings = rng.uniform(-1, 1, (n_factors, n_outcomes)) * np.sqrt(1.5 / n_factors)
    X, factors = rng.standard_normal((n_rows, 2)), rng.standard_normal((n_rows, n_factors))
    index = X @ rng.uniform(-0.5, 0.5, (2, n_outcomes)) + rng.uniform(-1, 1, n_outcomes)
    y = index + factors @ loadings + rng.standard_normal(index.shape) > 0
    return partial(MultivariateProbit(covariance="factor", n_factors=n_factors).fit, X, y)


def main():
    sizes = [(2000, 25), (2000, 50), (2000, 100), (2000, 200), (8000, 25), (8000, 100)]
    measured = 2000, 100
    if is_quick(__doc__):
        sizes, measured = [(300, 8)], (300, 8)
    factor_fit(300, 8)()
    for n_rows, n_outcomes in sizes:
        taken = seconds(factor_fit(n_rows, n_outcomes))
        each = 1e6 * taken / (n_rows * n_outcomes)
        line = f"{n_rows:,} rows, {n_outcomes} outcomes: {taken:.1f} s"
        print(f"{line}; {each:.0f} microseconds for each label", flush=True)
    megabytes = peak_megabytes(factor_fit(*measured))
    print(f"{measured[0]:,} rows, {measured[1]} outcomes: {megabytes:.0f} MB")


if __name__ == "__main__":
    main()
