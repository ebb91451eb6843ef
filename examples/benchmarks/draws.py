"""Check `simulation_se_` against the spread over seeds, and automatic draws against many more."""

import pandas as pd
from measuring import is_quick

from skcmp import MultivariateProbit
from skcmp.datasets import make_cappellari_jenkins

FEATURES = {f"y{k}": [f"x{j}" for j in range(1, k + 1)] for k in range(1, 5)}


def spread_over_seeds(n_rows, n_draws, n_seeds):
    X, y, _ = make_cappellari_jenkins(n_rows, random_state=0)
    fits = [
        MultivariateProbit(FEATURES, n_draws=n_draws, random_state=seed).fit(X, y)
        for seed in range(n_seeds)
    ]
    spread = pd.DataFrame([fit.params_ for fit in fits]).std()
    ratio = pd.DataFrame([fit.simulation_se_ for fit in fits]).mean() / spread
    print(f"{n_rows:,} rows, {n_draws} draws, {n_seeds} seeds: simulation_se_ over the true spread")
    print(f"  median {ratio.median():.2f}, from {ratio.min():.2f} to {ratio.max():.2f}")


def against_many_draws(n_rows, many):
    X, y, _ = make_cappellari_jenkins(n_rows, random_state=0)
    automatic = MultivariateProbit(FEATURES).fit(X, y)
    fine = MultivariateProbit(FEATURES, n_draws=many, random_state=1, start=automatic.params_)
    fine.fit(X, y)
    print(f"{n_rows:,} rows against {many:,} draws: largest error, in standard errors")
    fixed = [MultivariateProbit(FEATURES, n_draws=count).fit(X, y) for count in (5, 16, 64)]
    for fit in (*fixed, automatic):
        error = ((fit.params_ - fine.params_) / fine.bse_).abs().max()
        print(f"  n_draws={fit.n_draws!r} ({fit.n_draws_}): {error:.3f}")


def main():
    if is_quick(__doc__):
        spread_over_seeds(600, 8, 2)
        against_many_draws(600, 64)
        return
    spread_over_seeds(5_000, 32, 100)
    against_many_draws(5_000, 16_384)
    against_many_draws(200_000, 4_096)


if __name__ == "__main__":
    main()
