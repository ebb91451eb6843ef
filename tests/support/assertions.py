"""Assertions about fitted models, and about the words of errors and warnings."""

import re
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest


def fit_recording(model, *data, **keywords):
    """Fit the model, and return the warnings that it raised."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(*data, **keywords)
    return caught


def naming(*names):
    """Build a pattern for a message that holds every name, in any order and as a whole word."""
    return "(?s)" + "".join(rf"(?=.*(?<!\w){re.escape(str(name))}(?!\w))" for name in names)


@contextmanager
def warns_naming(category, *names):
    """Require a warning of this category that holds every name, and allow any others."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with pytest.warns(category, match=naming(*names)):
            yield


def assert_matches_recorded(model, recorded, *, estimate, std_err):
    """Compare with `{name: (estimate, standard error)}`, where the error may be left out.

    The tolerance `estimate` is in standard errors, or relative where there is none.
    The tolerance `std_err` is relative.
    """
    for name, (value, *error) in recorded.items():
        unit = error[0] if error and error[0] else abs(value)
        assert model.params_[name] == pytest.approx(value, abs=estimate * unit), name
        if error and error[0]:
            assert model.bse_[name] == pytest.approx(error[0], rel=std_err), name


def assert_recovers(model, truth, *, within=4):
    """Require each true value to lie within so many standard errors of its estimate."""
    truth = pd.Series(truth)
    distances = (model.params_[truth.index] - truth).abs() / model.bse_[truth.index]
    assert (distances < within).all(), distances


def assert_same_fit(model, expected, *, tolerance=1e-5):
    """Require the same estimates, standard errors and log likelihood, whatever the names."""
    np.testing.assert_allclose(model.params_, expected.params_, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(model.bse_, expected.bse_, rtol=10 * tolerance)
    assert model.log_likelihood_ == pytest.approx(expected.log_likelihood_, rel=tolerance)
