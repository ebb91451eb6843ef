"""The options that all estimators share, checked."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state

from skcmp._common import check_choice, check_flag, is_integer, is_number
from skcmp.normal._rule import MAX_DRAWS, SEQUENCES, Rule, resolve_engine

COV_TYPES = ("auto", "oim", "opg", "robust", "cluster", "bootstrap", "jackknife", None)
WEIGHT_TYPES = ("frequency", "probability", "analytic", "importance")
MAX_QUADRATURE_POINTS = 200


@dataclass(frozen=True, kw_only=True)
class Options:
    """As the estimators document them; `random_state` has become an integer."""

    n_draws: int | str
    integration: str
    sequence: str
    antithetic: bool
    random_state: int
    cov_type: str | None
    weight_type: str
    constraints: Any
    covariance: Any
    alpha: float
    start: Any
    warm_start: bool
    max_iter: int
    tol: float
    missing: str
    handle_unknown: str
    n_jobs: int | None
    engine: str
    verbose: int
    quadrature_points: int = 12
    re_draws: int | None = None
    level_weights: Any = None
    correlation_alpha: float = 0.0
    method: str = "ml"
    n_factors: int = 1
    small_sample: bool = False
    replicate_scale: Any = None

    @classmethod
    def of(cls, estimator: Any) -> Options:
        names = [option.name for option in fields(cls)]
        given = {name: getattr(estimator, name) for name in names if hasattr(estimator, name)}
        state = given["random_state"]
        if not (is_integer(state) and state >= 0):
            given["random_state"] = int(random_generator(state).integers(2**32))
        if "method" in given:
            check_choice("method", given["method"], estimator._methods)
        options = cls(**given)
        if options.has_factors and "n_factors" not in given:
            raise ValueError(
                f"covariance='factor' is not built for {type(estimator).__name__}. Write the "
                "system in GeneralCMP."
            )
        return options

    def __post_init__(self) -> None:
        check_choice("integration", self.integration, ("auto", "ghk"))
        check_choice("sequence", self.sequence, SEQUENCES)
        check_choice("cov_type", self.cov_type, COV_TYPES)
        check_choice("weight_type", self.weight_type, WEIGHT_TYPES)
        check_choice("missing", self.missing, ("raise", "drop", "listwise"))
        check_choice("handle_unknown", self.handle_unknown, ("error", "ignore"))
        check_flag("antithetic", self.antithetic)
        check_flag("warm_start", self.warm_start)
        check_flag("small_sample", self.small_sample)
        resolve_engine(self.engine)
        if not self.auto_draws:
            _check_count("n_draws", self.n_draws, 1, MAX_DRAWS, " or 'auto'")
        if self.re_draws is not None:
            _check_count("re_draws", self.re_draws, 2, MAX_DRAWS, " or None")
        _check_count("quadrature_points", self.quadrature_points, 2, MAX_QUADRATURE_POINTS)
        _check_count("max_iter", self.max_iter, 0)
        if not isinstance(self.verbose, bool):
            _check_count("verbose", self.verbose, 0)
        _check_count("n_factors", self.n_factors, 1)
        if self.n_factors != 1 and not self.has_factors:
            raise ValueError("n_factors does not apply: it needs covariance='factor'.")
        self._check_numbers()
        self._check_containers()

    def _check_numbers(self) -> None:
        if self.n_jobs is not None and not (is_integer(self.n_jobs) and self.n_jobs):
            raise ValueError(
                f"n_jobs must be None or an integer other than 0, not {self.n_jobs!r}."
            )
        for name, value in (("alpha", self.alpha), ("correlation_alpha", self.correlation_alpha)):
            if not (is_number(value) and 0 <= value < np.inf):
                raise ValueError(f"{name} must be a number of at least 0, not {value!r}.")
        if not (is_number(self.tol) and 0 < self.tol < np.inf):
            raise ValueError(f"tol must be a positive number, not {self.tol!r}.")

    def _check_containers(self) -> None:
        if isinstance(self.constraints, Iterator):
            raise ValueError("constraints must be a list: an iterator is empty after one fit.")
        if not isinstance(self.start, Mapping | pd.Series | None):
            raise ValueError("start must map parameters' names to values, as params_ does.")
        if not isinstance(self.level_weights, Mapping | None):
            raise ValueError(
                "level_weights must be a dict from grouping columns to weight columns."
            )

    @property
    def pairwise(self) -> bool:
        return self.method == "pairwise"

    @property
    def has_factors(self) -> bool:
        given = self.covariance
        keywords = given.values() if isinstance(given, Mapping) else [given]
        return any(isinstance(keyword, str) and keyword == "factor" for keyword in keywords)

    @property
    def equation_limit(self) -> str:
        """The name of the stated limit on the number of equations."""
        return "equations with common factors" if self.has_factors else "equations"

    @property
    def auto_draws(self) -> bool:
        return isinstance(self.n_draws, str) and self.n_draws == "auto"

    def rule(self, n_draws: int) -> Rule:
        """How boxes are integrated: exactly below some number of dimensions, and else by GHK."""
        simulate_from = 4 if self.auto_draws else 3
        if self.integration == "ghk":
            simulate_from = 2
        engine = resolve_engine(self.engine)
        return Rule(
            n_draws,
            simulate_from,
            self.sequence,
            bool(self.antithetic),
            int(self.random_state),
            engine,
        )


def random_generator(random_state: Any) -> np.random.Generator:
    """A generator for anything that scikit-learn or NumPy accepts as a seed."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    try:
        return np.random.default_rng(check_random_state(random_state).randint(2**31, size=4))
    except ValueError as error:
        raise ValueError(
            "random_state must be None, an integer of at least 0 or a generator, not "
            f"{random_state!r}."
        ) from error


def _check_count(
    option: str, value: Any, least: int, most: int | None = None, other: str = ""
) -> None:
    if not (is_integer(value) and least <= value <= (most or value)):
        span = f"of at least {least}" if most is None else f"from {least} to the limit of {most:,}"
        raise ValueError(f"{option} must be an integer {span}{other}, not {value!r}.")
