"""Models with known parameters, and a check of their predictions against simulated outcomes."""

import numpy as np
import pandas as pd

from skcmp import GeneralCMP


def known(equations, data, parameters, y=None, **options):
    """Return the model at these parameters, which must be all of them. `y` names the targets."""
    data = data.iloc[:400]
    model = GeneralCMP(equations, start=parameters, max_iter=0, **{"cov_type": None, **options})
    model.fit(data) if y is None else model.fit(data.drop(columns=y), data[y])
    assert set(model.params_.index) == set(parameters)
    return model


def grid(n_rows, seed=0):
    """Return a generator, and a frame in which x and z take three values each."""
    generator = np.random.default_rng(seed)
    x, z = generator.integers(-1, 2, (2, n_rows)).astype(float)
    return generator, pd.DataFrame({"x": x, "z": z})


def assert_is_conditional_mean(predict, X, outcome, rows=None):
    """Check that, on these rows, ``outcome - predict(X)`` is unrelated to anything in X.

    Each moment must be within 4.5 standard errors of zero. Equal rows are predicted once.
    """
    rows = np.ones(len(X), dtype=bool) if rows is None else np.asarray(rows)
    X, outcome = X[rows], np.asarray(outcome, dtype=float)[rows]
    codes, _ = pd.factorize(pd.util.hash_pandas_object(X, index=False))
    distinct = X.iloc[np.unique(codes, return_index=True)[1]]
    predicted = np.asarray(predict(distinct), dtype=float).reshape(len(distinct), -1)[codes]
    residuals = outcome.reshape(len(X), -1) - predicted
    columns = np.nan_to_num(X.select_dtypes("number").to_numpy(dtype=float))
    instruments = np.column_stack([np.ones(len(X)), predicted, columns, columns > 0])
    moments, spread = instruments.T @ residuals, np.sqrt((instruments**2).T @ residuals**2)
    assert np.isfinite(moments).all()
    np.testing.assert_array_less(np.abs(moments), 4.5 * spread + 1e-6)
