"""Fit many random, identified, awkward systems, and count what goes wrong.

A *silent failure* is a fit whose log likelihood a refit from the true parameters beats by more than
0.01 (0.1, on the same draws, where anything is simulated), with no warning of non-convergence, a
boundary, separation or a second maximum.

A kind and a seed fix a system, so the files that two versions write with --save can be compared
line by line.
"""

import argparse
import itertools
import json
import time
import warnings
from collections import Counter
from dataclasses import dataclass, field, is_dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special, stats

import skcmp
from skcmp import GeneralCMP
from skcmp.equations import (
    Interval,
    Latent,
    Linear,
    MultinomialProbit,
    OrderedProbit,
    Probit,
    Tobit,
)

TYPES = ("linear", "probit", "ordered", "tobit", "interval")
COPULAS = (
    "Logit",
    "Cloglog",
    "OrderedLogit",
    "Poisson",
    "NegativeBinomial",
    "StudentT",
    "Gamma",
    "Weibull",
)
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

    #: How often each of TYPES is drawn.
    type_shares = (0.2, 0.35, 0.15, 0.2, 0.1)

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.columns: dict[str, np.ndarray] = {}
        self.equations: list = []
        self.options: dict = {}
        self.truth: dict[str, float] = {}
        self.regressors: list[str] = []
        self.switches: list[str] = []
        # The y* that skcmp describes is unit * (latent + shift), for the latent drawn here.
        self.units: dict[str, float] = {}
        self.shifts: dict[str, float] = {}
        self._draw()
        self.data = pd.DataFrame(self.columns)

    def _draw(self) -> None:
        self.n_rows = self._between(200, 5000)
        errors = self._errors([f"y{k}" for k in range(self.rng.integers(1, 7))])
        shared = self._shared_regressors()
        for k, error in enumerate(errors):
            self._equation(f"y{k}", [*shared, self._regressor(f"z{k}")], error)

    def _between(self, low: int, high: int) -> int:
        """A count whose logarithm is uniform."""
        return round(low * (high / low) ** self.rng.random())

    def _errors(self, names: list[str]) -> np.ndarray:
        """Correlated, with unit variances; shape (names, rows)."""
        correlation = random_correlation(self.rng, len(names))
        for (j, first), (k, second) in itertools.combinations(enumerate(names), 2):
            self.truth[f"rho.{first}.{second}"] = correlation[j, k]
        return np.linalg.cholesky(correlation) @ self.rng.standard_normal((len(names), self.n_rows))

    def _shared_regressors(self) -> list[str]:
        return [self._regressor(f"x{k}") for k in range(self.rng.integers(1, 4))]

    def _type(self) -> str:
        return TYPES[self.rng.choice(len(TYPES), p=self.type_shares)]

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

    def _equation(self, name: str, columns: list[str], error: np.ndarray, **options) -> None:
        rng, kind = self.rng, self._type()
        seen, switch = np.ones(self.n_rows, dtype=bool), None
        if self.switches and rng.random() < 0.3:
            switch = self.switches[rng.integers(len(self.switches))]
            seen, options["where"] = self.columns[switch] == 1, f"{switch} == 1"
        latent = self._index(name, columns, [c for c in self.regressors if c != switch]) + error
        self._observe(name, kind, latent, columns, seen, **options)
        if seen.all() and kind != "interval":
            self.regressors.append(name)

    def _observe(self, name, kind, latent, terms, seen=None, **options) -> None:
        """Add the outcome's columns, its equation, and the parameters that its type has."""
        seen = np.ones(self.n_rows, dtype=bool) if seen is None else seen
        observe = self._discrete if kind in ("probit", "ordered") else self._continuous
        observe(name, kind, latent, seen, " + ".join(terms), options)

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
        self.units[name], self.shifts[name] = 1.0, 0.0 if kind == "ordered" else -cuts[0]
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
        self.units[name], self.shifts[name] = unit, shift
        values = np.where(seen, unit * (latent + shift), np.nan)
        self.truth |= {key: unit * b for key, b in self.truth.items() if key.startswith(f"{name}.")}
        self.truth |= {f"{name}.Intercept": unit * shift, f"sigma.{name}": unit}
        if kind == "tobit":
            uncensored = self.rng.choice([0.8, self._rare_share(seen)])
            left = float(np.nanquantile(values, 1 - uncensored))
            self.columns[name] = np.maximum(values, left)
            self.equations.append(Tobit(formula, left=left, **options))
        elif kind == "interval":
            edges = np.array(
                [np.nan, *np.nanquantile(values, stats.norm.cdf([-1, 0, 0.7, 1.4])), np.nan]
            )
            bracket = np.searchsorted(edges[1:-1], values)
            self.columns[name] = np.where(seen, edges[bracket], np.nan)
            self.columns[f"{name}_high"] = np.where(seen, edges[bracket + 1], np.nan)
            self.equations.append(Interval(f"{name} + {name}_high ~ {right_side}", **options))
        else:
            self.columns[name] = values
            self.equations.append(Linear(formula, **options))


class WideSystem(RandomSystem):
    """Seven to twelve outcomes on a few hundred rows, with the same regressors: species at sites.
    Two systems in three have only probits."""

    def _draw(self) -> None:
        self.n_rows = self._between(100, 600)
        names = [f"y{k}" for k in range(self.rng.integers(7, 13))]
        only_probits = self.rng.random() < 2 / 3
        shared = self._shared_regressors()
        for name, error in zip(names, self._errors(names), strict=True):
            kind = "probit" if only_probits else self._type()
            self._observe(name, kind, self._index(name, shared, []) + error, shared)


class ChoiceSystem(RandomSystem):
    """A choice among three or four alternatives, and perhaps another outcome beside it. Either each
    alternative has a regressor of its own and the covariance is free, or the errors are iia."""

    def _draw(self) -> None:
        rng = self.rng
        self.n_rows = self._between(300, 2000)
        shared, size = self._shared_regressors(), rng.choice([3, 3, 4])
        others = ["y"] if size == 3 and rng.random() < 0.5 else []
        choose = self._iia_choice if rng.random() < 0.3 else self._free_choice
        for name, error in zip(others, choose(size, shared, others), strict=True):
            self._equation(name, [*shared, self._regressor("z")], error)

    def _utility(self, name: str, columns: list[str], base_mean: float = 0.0) -> np.ndarray:
        """An index whose intercept keeps its mean near that of the base alternative."""
        index = self._index(name, columns, [])
        self.truth[f"{name}.Intercept"] = base_mean - index.mean() + self.rng.uniform(-0.8, 0.5)
        return index + self.truth[f"{name}.Intercept"]

    def _free_choice(self, size: int, shared: list[str], others: list[str]) -> np.ndarray:
        """Add the choice, and return the errors of the other outcomes."""
        base, *names = (f"a{k}" for k in range(size))
        errors = self._errors([*names, *others])
        sigmas = [np.sqrt(2), *self.rng.uniform(0.8, 2.0, size - 2)]
        self.truth |= {f"sigma.{a}": sd for a, sd in zip(names[1:], sigmas[1:], strict=True)}
        columns = {base: [self._regressor(f"z_{base}")]}
        utilities = [self._index(base, columns[base], [])]
        for k, name in enumerate(names):
            columns[name] = [*shared, self._regressor(f"z_{name}")]
            index = self._utility(name, columns[name], utilities[0].mean())
            utilities.append(index + sigmas[k] * errors[k])
        chosen = np.argmax(utilities, axis=0)
        self.columns |= {f"chose_{name}": 1.0 * (chosen == k) for k, name in enumerate(columns)}
        formulas = {name: f"chose_{name} ~ {' + '.join(terms)}" for name, terms in columns.items()}
        self.equations.append(MultinomialProbit(alternatives=formulas))
        return errors[len(names) :]

    def _iia_choice(self, size: int, shared: list[str], others: list[str]) -> np.ndarray:
        """Add the choice, and return the errors of the other outcomes."""
        errors = self.rng.standard_normal((size + len(others), self.n_rows))
        names = [f"choice[{k}]" for k in range(1, size)]
        indices = [np.zeros(self.n_rows), *(self._utility(name, shared) for name in names)]
        self.truth |= {f"rho.{name}.{other}": 0.0 for name in names for other in others}
        self.columns["choice"] = np.argmax(indices + errors[:size], axis=0)
        self.equations.append(MultinomialProbit(f"choice ~ {' + '.join(shared)}", iia=True))
        return errors[size:]


class RecursiveSystem(RandomSystem):
    """Two or three equations; each but the first has an earlier one's latent() as a regressor."""

    def _draw(self) -> None:
        self.n_rows = self._between(200, 2000)
        names = [f"y{k}" for k in range(self.rng.integers(2, 4))]
        errors, shared = self._errors(names), self._shared_regressors()
        columns = {name: [*shared, self._regressor(f"z_{name}")] for name in names}
        indices = np.array([self._index(name, columns[name], []) for name in names])
        paths = self._paths(len(names))
        latents = np.linalg.solve(np.eye(len(names)) - paths, indices + errors)
        for name, latent, row in zip(names, latents, paths, strict=True):
            terms = [f"latent({names[j]})" for j in np.flatnonzero(row)]
            self._observe(name, self._type(), latent, columns[name] + terms)
        for k, j in np.argwhere(paths):
            self._record_path(names[k], names[j], paths[k, j])

    def _paths(self, size: int) -> np.ndarray:
        """Entry (k, j) is the coefficient of latent j in equation k."""
        paths = np.zeros((size, size))
        for k in range(1, size):
            paths[k, self.rng.integers(k)] = self.rng.uniform(-0.8, 0.8)
        return paths

    def _record_path(self, name: str, source: str, slope: float) -> None:
        """Put a coefficient of latent() in the truth, for both outcomes' units and origins."""
        self.truth[f"{name}.latent({source})"] = slope * self.units[name] / self.units[source]
        moved = slope * self.units[name] * self.shifts[source]
        for key in self.truth:
            if key == f"{name}.Intercept":
                self.truth[key] -= moved
            elif key.startswith(f"cut.{name}."):
                self.truth[key] += moved


class SimultaneousSystem(RecursiveSystem):
    """As RecursiveSystem, but the first two equations each have the other's latent()."""

    def _paths(self, size: int) -> np.ndarray:
        paths = super()._paths(size)
        paths[0, 1] = self.rng.uniform(-0.7, 0.7)
        return paths


class FactorSystem(RecursiveSystem):
    """A Latent factor with causes, seen through three or four indicators."""

    def _draw(self) -> None:
        rng = self.rng
        self.n_rows = self._between(200, 1500)
        self.options = {"covariance": "independent"}
        causes = self._shared_regressors()
        factor = self._index("f", causes, []) + rng.standard_normal(self.n_rows)
        self.units["f"], self.shifts["f"] = 1.0, 0.0
        self.equations.append(Latent(f"f ~ {' + '.join(causes)}"))
        for k in range(rng.choice([3, 3, 4])):
            name, columns = f"y{k}", [self._regressor(f"z{k}")]
            loading = rng.uniform(0.4, 1.5) * (rng.choice([-1, 1]) if k else 1)
            latent = self._index(name, columns, []) + loading * factor
            latent += rng.standard_normal(self.n_rows)
            self._observe(name, self._type(), latent, [*columns, "latent(f)"])
            self._record_path(name, "f", loading)


class PanelSystem(RandomSystem):
    """Unequal groups, and either one equation with a random intercept and perhaps a random slope,
    or two with correlated random intercepts. Some variances are next to zero."""

    def _draw(self) -> None:
        rng = self.rng
        self.n_rows = self._between(200, 800)
        n_groups = self.n_rows // rng.choice([3, 6, 15])
        self.columns["group"] = groups = rng.integers(n_groups, size=self.n_rows)
        self.columns["time"] = rng.uniform(-1.5, 1.5, self.n_rows)
        designs = {"Intercept": np.ones(self.n_rows), "time": self.columns["time"]}
        names = [f"y{k}" for k in range(rng.choice([1, 1, 2]))]
        has_slope = len(names) == 1 and rng.random() < 0.4
        effects = list(itertools.product(names, designs if has_slope else ["Intercept"]))
        sds = rng.choice([0.05, 0.5, 1.0, 1.5], len(effects))
        correlation = random_correlation(rng, len(effects))
        draws = np.linalg.cholesky(correlation) @ rng.standard_normal((len(effects), n_groups))

        errors = dict(zip(names, self._errors(names), strict=True))
        for (name, term), sd, draw in zip(effects, sds, draws, strict=True):
            errors[name] += sd * draw[groups] * designs[term]
        shared = ["time", *self._shared_regressors()]
        random = {"group": "1 + time" if has_slope else "1"}
        for name, error in errors.items():
            self._equation(name, [*shared, self._regressor(f"z_{name}")], error, random=random)

        labels = [f"{name}.{term}" for name, term in effects]
        for label, (name, _), sd in zip(labels, effects, sds, strict=True):
            self.truth[f"sd.group.{label}"] = sd * self.units[name]
        for (j, first), (k, second) in itertools.combinations(enumerate(labels), 2):
            self.truth[f"corr.group.{first}.{second}"] = correlation[j, k]


class CopulaSystem(RandomSystem):
    """One to three outcomes, most of them not normal. Counts and costs may be in the thousands, and
    a dispersion or the degrees of freedom may be near the simpler family's."""

    def _draw(self) -> None:
        self.n_rows = self._between(200, 3000)
        errors = self._errors([f"y{k}" for k in range(self.rng.integers(1, 4))])
        shared = self._shared_regressors()
        for k, error in enumerate(errors):
            self.error = error
            self._equation(f"y{k}", [*shared, self._regressor(f"z{k}")], error)

    def _type(self) -> str:
        return self.rng.choice([*COPULAS, "probit", "probit", "linear"]).item()

    def _observe(self, name, kind, latent, terms, seen=None, **options) -> None:
        if kind not in COPULAS:
            super()._observe(name, kind, latent, terms, seen, **options)
            return
        index, share = latent - self.error, stats.norm.cdf(self.error)
        if kind == "OrderedLogit":
            latent = index + stats.logistic.ppf(share)
            cuts = np.quantile(latent[seen], np.linspace(0.1, 0.85, self.rng.integers(2, 6)))
            self.truth |= {f"cut.{name}.{k}": cut for k, cut in enumerate(cuts, 1)}
            values = np.searchsorted(cuts, latent)
        else:
            centre = self.rng.choice([-1.5, 0.0] if kind in COPULAS[:2] else [-1.0, 1.0, 6.0])
            self.truth[f"{name}.Intercept"] = intercept = centre - index.mean()
            values = self._distribution(name, kind, index + intercept).ppf(share)
        if kind == "Weibull":
            followed = np.quantile(values[seen], self.rng.choice([0.3, 0.8]))
            self.columns[f"{name}_ended"] = 1.0 * (values < followed)
            values, options["event"] = np.minimum(values, followed), f"{name}_ended"
        self.columns[name] = np.where(seen, values, np.nan)
        equation = getattr(skcmp.equations, kind)
        self.equations.append(equation(f"{name} ~ {' + '.join(terms)}", **options))

    def _distribution(self, name: str, kind: str, index: np.ndarray):
        def parameter(word: str, values: list[float]) -> float:
            return self.truth.setdefault(f"{word}.{name}", self.rng.choice(values))

        match kind:
            case "Logit":
                return stats.bernoulli(special.expit(index))
            case "Cloglog":
                return stats.bernoulli(-np.expm1(-np.exp(index)))
            case "Poisson":
                return stats.poisson(np.exp(index))
            case "NegativeBinomial":
                size = 1 / parameter("dispersion", [0.02, 0.5, 3.0])
                return stats.nbinom(size, size / (size + np.exp(index)))
            case "StudentT":
                df = parameter("df", [2.5, 5.0, 30.0])
                return stats.t(df, index, parameter("sigma", [0.01, 1.0]))
            case "Gamma":
                shape = parameter("shape", [0.5, 2.0, 50.0])
                return stats.gamma(shape, scale=np.exp(index) / shape)
        return stats.weibull_min(parameter("shape", [0.6, 1.0, 4.0]), scale=np.exp(index))


KINDS = {
    "plain": RandomSystem,
    "choice": ChoiceSystem,
    "recursive": RecursiveSystem,
    "simultaneous": SimultaneousSystem,
    "factor": FactorSystem,
    "panel": PanelSystem,
    "wide": WideSystem,
}
# The script also runs against versions that lack these families.
if hasattr(skcmp.equations, "Logit"):
    KINDS["copula"] = CopulaSystem


@dataclass
class Trial:
    seed: int
    kind: str
    n_rows: int
    n_equations: int
    crash: str = ""
    log_likelihood: float | None = None
    converged: bool = False
    warned: set[str] = field(default_factory=set)
    silent: bool = False
    shortfall: float = 0.0
    seconds: float = 0.0
    optimization: object = None


def kind_of(warning: warnings.WarningMessage) -> str:
    second = "second maximum" in str(warning.message)
    return "second maximum" if second else warning.category.__name__


def shortfall(system: RandomSystem, model: GeneralCMP) -> float:
    """How much higher a search from the true parameters gets, on the same likelihood."""
    options = {"cov_type": None, "n_draws": model.n_draws_ or "auto", **system.options}
    refit = GeneralCMP(system.equations, start=system.truth, tol=1e-4, **options).fit(system.data)
    if model.n_draws_:
        model = GeneralCMP(system.equations, start=model.params_, max_iter=0, **options)
        model.fit(system.data)
    return refit.log_likelihood_ - model.log_likelihood_


def run_trial(seed: int, kind: str = "plain") -> Trial:
    system = KINDS[kind](seed)
    trial = Trial(seed, kind, system.n_rows, len(system.equations))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        started = time.process_time()
        try:
            model = GeneralCMP(system.equations, **system.options).fit(system.data)
            trial.seconds, trial.converged = time.process_time() - started, model.converged_
            trial.log_likelihood = model.log_likelihood_
            trial.optimization = getattr(model, "optimization_", None)
            trial.warned = {kind_of(warning) for warning in caught}
            if not trial.warned & set(EXCUSES):
                trial.shortfall = shortfall(system, model)
                trial.silent = not trial.shortfall <= (0.1 if model.n_draws_ else 0.01)
        except Exception as error:
            trial.crash = f"{type(error).__name__}: {error}"
    return trial


def plain_value(value: object) -> object:
    """What JSON can hold of a value that it does not know."""
    if is_dataclass(value):
        return vars(value)
    if isinstance(value, pd.DataFrame):
        return value.to_dict("records")
    if isinstance(value, set):
        return sorted(value)
    return value.tolist() if hasattr(value, "tolist") else str(value)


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


def read_options() -> argparse.Namespace:
    usual = [kind for kind in KINDS if kind != "wide"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=usual)
    parser.add_argument("--wide", action="store_true", help="the same as --kinds wide")
    parser.add_argument("--systems", type=int, default=400, help="how many of each kind")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--save", type=Path, metavar="FILE", help="a JSON line for each trial")
    parser.add_argument("--quick", action="store_true", help="only three plain systems")
    options = parser.parse_args()
    if options.wide:
        options.kinds = ["wide"]
    if options.quick:
        options.kinds, options.systems = ["plain"], 3
    return options


def main() -> None:
    options = read_options()
    seeds = range(options.first, options.first + options.systems)
    tasks = (delayed(run_trial)(seed, kind) for seed in seeds for kind in options.kinds)
    if options.save:
        options.save.write_text("")
    trials = []
    for trial in Parallel(options.jobs, return_as="generator")(tasks):
        trials.append(trial)
        if options.save:
            with options.save.open("a") as file:
                print(json.dumps(trial, default=plain_value), file=file)
    for kind in options.kinds:
        print(f"\n{kind}: ", end="")
        report([trial for trial in trials if trial.kind == kind])


if __name__ == "__main__":
    main()
