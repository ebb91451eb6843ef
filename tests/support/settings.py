"""Every estimator on one small sample, so that a test can be put to them all.

`X` has a regressor `x`, an instrument `z` and an endogenous regressor `w`. Each model has an
equation `y`, whose exogenous regressors are the `features` given to `Setting.model`. `IVTobit`
has no such list and takes every column of `X` but `z`, so add to `X` only what is in `features`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest

from skcmp import ExtendedProbit, GeneralCMP, HeckmanSelection, IVTobit, MultivariateProbit
from skcmp.equations import Linear, OrderedProbit, Probit
from support.samples import correlated_normals

N_SAMPLES = 400


@dataclass(frozen=True)
class Setting:
    """A way to build an estimator, and the outcome for which it is the true model."""

    name: str
    build: Callable
    observe: Callable

    def model(self, features=("x",), **options):
        return self.build(list(features), **options)

    def sample(self):
        """Return `X` and `y` as float64, in values that single precision holds exactly."""
        draws = _draws()
        X, y = draws[["x", "z", "w"]], self.observe(draws)
        y = y.rename("y") if y.ndim == 1 else y
        return X.astype("float32").astype(float), y.astype("float32").astype(float)


@cache
def plain_fit(setting):
    """Return the fit at default options. It is shared between tests: do not change it."""
    return setting.model().fit(*setting.sample())


def across(*settings):
    """Run a test once for each setting, which it takes as `setting`."""
    return pytest.mark.parametrize("setting", settings, ids=lambda setting: setting.name)


def outcome_of(y):
    """Return the outcome of the equation `y`, whether or not there are others."""
    return y if y.ndim == 1 else y["y"]


def map_outcomes(y, function):
    """Apply a function of a Series to each outcome."""
    return function(y) if y.ndim == 1 else pd.DataFrame({name: function(y[name]) for name in y})


@cache
def _draws():
    generator = np.random.RandomState(0)
    x, z = generator.standard_normal((2, N_SAMPLES))
    correlation = [[1, 0.25, 0.5], [0.25, 1, 0.5], [0.5, 0.5, 1]]
    u, v, e = correlated_normals(generator, N_SAMPLES, correlation)
    latent = 0.3 + 0.7 * x + e
    columns = {"x": x, "z": z, "w": z + v, "latent": latent, "other": u > 0.5 * x}
    return pd.DataFrame(columns).assign(
        selected=0.3 + x + z + u > 0, shifted=latent + 0.5 * (z + v)
    )


def _heckman(features, **options):
    return HeckmanSelection(features, [*features, "z"], **options)


def _iv_tobit(features, **options):
    return IVTobit(endogenous=["w"], instruments=["z"], **options)


def _extended_probit(features, **options):
    return ExtendedProbit(features, endogenous=[Linear("w ~ z")], **options)


def _general(equation_class, features, **options):
    outcome = equation_class(f"y ~ {' + '.join(['w', *features])}")
    return GeneralCMP([Linear("w ~ z"), outcome], **options)


def _selected(draws):
    return draws.latent.where(draws.selected)


def _selected_sign(draws):
    return (draws.latent > 0).astype(float).where(draws.selected)


def _two_signs(draws):
    return pd.DataFrame({"other": draws.other, "y": draws.latent > 0})


def _censored(draws):
    return draws.shifted.clip(lower=0)


def _sign(draws):
    return draws.shifted > 0


def _three_levels(draws):
    return pd.Series(np.digitize(draws.shifted, [-0.3, 0.9]))


HECKMAN = Setting("heckman", _heckman, _selected)
HECKMAN_TWOSTEP = Setting("heckman_twostep", partial(_heckman, method="twostep"), _selected)
HECKMAN_PROBIT = Setting("heckman_probit", partial(_heckman, outcome="probit"), _selected_sign)
MULTIVARIATE_PROBIT = Setting("multivariate_probit", MultivariateProbit, _two_signs)
IV_TOBIT = Setting("iv_tobit", _iv_tobit, _censored)
IV_TOBIT_TWOSTEP = Setting("iv_tobit_twostep", partial(_iv_tobit, method="twostep"), _censored)
EXTENDED_PROBIT = Setting("extended_probit", _extended_probit, _sign)
GENERAL_PROBIT = Setting("general_probit", partial(_general, Probit), _sign)
GENERAL_ORDERED = Setting("general_ordered", partial(_general, OrderedProbit), _three_levels)

NAMED = (HECKMAN, MULTIVARIATE_PROBIT, IV_TOBIT, EXTENDED_PROBIT)
ESTIMATORS = (*NAMED, GENERAL_ORDERED)
TWOSTEP = (HECKMAN_TWOSTEP, IV_TOBIT_TWOSTEP)
BINARY = (MULTIVARIATE_PROBIT, EXTENDED_PROBIT, HECKMAN_PROBIT, GENERAL_PROBIT)
