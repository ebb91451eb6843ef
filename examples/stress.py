"""Fit many random, identified, awkward systems, and count what goes wrong.

A *silent failure* is a fit whose log likelihood a refit from the true parameters beats by more than
0.01 (0.1, on the same draws, where anything is simulated), with no warning of non-convergence, a
boundary, separation or a second maximum.
"""

import argparse
import time
import warnings
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import norm

from skcmp import GeneralCMP
from skcmp.equations import Interval, Linear, OrderedProbit, Probit, Tobit

TYPES = ("linear", "probit", "ordered", "tobit", "interval")
EXCUSES = ("ConvergenceWarning", "BoundaryWarning", "SeparationWarning", "second maximum")


def random_correlation(rng: np.random.Generator, size: int) -> np.ndarray:
    """From a factor model, so that strong correlations come together; none is above 0.95."""
    loadings = rng.standard_normal((size, rng.integers(1, 4)))
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    loadings *= np.sqrt(rng.choice([0.3, 0.7, 0.95]) * rng.uniform(0.7, 1.3, (size, 1)).clip(0, 1))
    correlation = loadings @ loadings.T
    np.fill_diagonal(correlation, 1.0)
    return correlation


class RandomSystem:
    """Data, equations and true parameters. Each equation has a regressor that no other has, and
    may have an earlier outcome as a regressor, or be seen only where an earlier probit is 1."""

    def __init__(self, seed: int) -> None:
        self.rng = rng = np.random.default_rng(seed)
        self.n_rows, size = round(200 * 25 ** rng.random()), int(rng.integers(1, 7))
        self.columns: dict[str, np.ndarray] = {}
        self.equations: list = []
        self.truth: dict[str, float] = {}
        self.regressors: list[str] = []
        self.switches: list[str] = []
        correlation = random_correlation(rng, size)
        errors = np.linalg.cholesky(correlation) @ rng.standard_normal((size, self.n_rows))
        shared = [self._regressor(f"x{k}") for k in range(rng.integers(1, 4))]
        for k, error in enumerate(errors):
            self._equation(f"y{k}", [*shared, self._regressor(f"z{k}")], error)
            self.truth |= {f"rho.y{j}.y{k}": correlation[j, k] for j in range(k)}
        self.data = pd.DataFrame(self.columns)

    def _regressor(self, name: str) -> str:
        """Normal, skewed or a dummy; in any units, and perhaps far from zero."""
        rng, shape = self.rng, self.rng.choice(3, p=[0.6, 0.2, 0.2])
        values = rng.standard_normal(self.n_rows)
        values = [values, np.exp(0.6 * values), 1.0 * (values > 0.3)][shape]
        self.columns[name] = (values + rng.choice([0, 0, 5, 300])) * 10.0 ** rng.integers(-4, 6)
        return name

    def _index(self, name: str, columns: list[str], earlier: list[str]) -> np.ndarray:
        slopes = self.rng.uniform(-0.6, 0.6, len(columns))
        slopes[-1] = self.rng.choice([-1, 1]) * self.rng.uniform(0.6, 1.0)
        if earlier and self.rng.random() < 0.4:
            columns.append(earlier[self.rng.integers(len(earlier))])
            slopes = np.append(slopes, self.rng.uniform(-0.5, 0.5))
        X = np.array([self.columns[column] for column in columns])
        slopes /= X.std(axis=1)
        self.truth |= {f"{name}.{c}": slope for c, slope in zip(columns, slopes, strict=True)}
        return slopes @ X

    def _equation(self, name: str, columns: list[str], error: np.ndarray) -> None:
        rng, kind = self.rng, TYPES[self.rng.choice(5, p=[0.2, 0.35, 0.15, 0.2, 0.1])]
        seen, options, switch = np.ones(self.n_rows, dtype=bool), {}, None
        if self.switches and rng.random() < 0.3:
            switch = self.switches[rng.integers(len(self.switches))]
            seen, options = self.columns[switch] == 1, {"where": f"{switch} == 1"}
        latent = self._index(name, columns, [c for c in self.regressors if c != switch]) + error
        right_side = " + ".join(columns)
        if kind in ("probit", "ordered"):
            self._discrete(name, kind, latent, seen, right_side, options)
        else:
            self._continuous(name, kind, latent, seen, right_side, options)
        if seen.all() and kind != "interval":
            self.regressors.append(name)

    def _rare_share(self, seen: np.ndarray) -> float:
        """A class's share of the rows: often small, but of at least ten rows."""
        return max(self.rng.choice([0.02, 0.1, 0.3, 0.5]), 10 / seen.sum())

    def _discrete(self, name, kind, latent, seen, right_side, options) -> None:
        share = self._rare_share(seen)
        shares = [self.rng.choice([share, 1 - share])]
        if kind == "ordered":
            shares = np.linspace(min(share, 0.3), 0.85, self.rng.integers(2, 6))
        cuts = np.quantile(latent[seen], shares)
        self.columns[name] = np.where(seen, np.searchsorted(cuts, latent), np.nan)
        if kind == "ordered":
            self.truth |= {f"cut.{name}.{k}": cut for k, cut in enumerate(cuts, 1)}
            self.equations.append(OrderedProbit(f"{name} ~ {right_side}", **options))
            return
        self.truth[f"{name}.Intercept"] = -cuts[0]
        self.equations.append(Probit(f"{name} ~ {right_side}", **options))
        if seen.all() and np.sum(self.columns[name]) >= 100:
            self.switches.append(name)

    def _continuous(self, name, kind, latent, seen, right_side, options) -> None:
        unit, formula = 10.0 ** self.rng.integers(-3, 5), f"{name} ~ {right_side}"
        shift = self.rng.choice([0, 3, 100]) - latent.mean()
        values = np.where(seen, unit * (latent + shift), np.nan)
        self.truth |= {key: unit * b for key, b in self.truth.items() if key.startswith(f"{name}.")}
        self.truth |= {f"{name}.Intercept": unit * shift, f"sigma.{name}": unit}
        if kind == "tobit":
            uncensored = self.rng.choice([0.8, self._rare_share(seen)])
            left = float(np.nanquantile(values, 1 - uncensored))
            self.columns[name] = np.maximum(values, left)
            self.equations.append(Tobit(formula, left=left, **options))
        elif kind == "interval":
            edges = np.array([np.nan, *np.nanquantile(values, norm.cdf([-1, 0, 0.7, 1.4])), np.nan])
            bracket = np.searchsorted(edges[1:-1], values)
            self.columns[name] = np.where(seen, edges[bracket], np.nan)
            self.columns[f"{name}_high"] = np.where(seen, edges[bracket + 1], np.nan)
            self.equations.append(Interval(f"{name} + {name}_high ~ {right_side}", **options))
        else:
            self.columns[name] = values
            self.equations.append(Linear(formula, **options))


@dataclass
class Trial:
    seed: int
    n_rows: int
    n_equations: int
    crash: str = ""
    converged: bool = False
    warned: set[str] = field(default_factory=set)
    silent: bool = False
    shortfall: float = 0.0
    seconds: float = 0.0


def kind_of(warning: warnings.WarningMessage) -> str:
    second = "second maximum" in str(warning.message)
    return "second maximum" if second else warning.category.__name__


def shortfall(system: RandomSystem, model: GeneralCMP) -> float:
    """How much higher a search from the true parameters gets, on the same likelihood."""
    options = {"cov_type": None, "n_draws": model.n_draws_ or "auto"}
    refit = GeneralCMP(system.equations, start=system.truth, tol=1e-4, **options).fit(system.data)
    if model.n_draws_:
        model = GeneralCMP(system.equations, start=model.params_, max_iter=0, **options)
        model.fit(system.data)
    return refit.log_likelihood_ - model.log_likelihood_


def run_trial(seed: int) -> Trial:
    system = RandomSystem(seed)
    trial = Trial(seed, system.n_rows, len(system.equations))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        started = time.process_time()
        try:
            model = GeneralCMP(system.equations).fit(system.data)
            trial.seconds, trial.converged = time.process_time() - started, model.converged_
            trial.warned = {kind_of(warning) for warning in caught}
            if not trial.warned & set(EXCUSES):
                trial.shortfall = shortfall(system, model)
                trial.silent = not trial.shortfall <= (0.1 if model.n_draws_ else 0.01)
        except Exception as error:
            trial.crash = f"{type(error).__name__}: {error}"
    return trial


def report(trials: list[Trial]) -> None:
    large = [trial for trial in trials if trial.n_rows >= 2000]
    print(
        f"{len(trials):,} systems, {sum(trial.seconds for trial in trials):,.0f} CPU s of fitting"
    )
    print(f"crashes: {[(trial.seed, trial.crash) for trial in trials if trial.crash]}")
    print(f"silent failures: {[(trial.seed, trial.shortfall) for trial in trials if trial.silent]}")
    print(f"converged: {sum(trial.converged for trial in trials):,} of all,", end=" ")
    print(
        f"{sum(trial.converged for trial in large):,} of the {len(large):,} with 2,000 rows or more"
    )
    for kind, count in Counter(kind for trial in trials for kind in trial.warned).most_common():
        print(f"{kind}: {count:,}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="only three systems")
    options = parser.parse_args()
    seeds = range(3 if options.quick else options.systems)
    report(Parallel(options.jobs)(delayed(run_trial)(seed) for seed in seeds))


if __name__ == "__main__":
    main()
