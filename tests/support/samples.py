"""Seeded samples whose true model is known."""

import numpy as np
import pandas as pd


def correlated_normals(generator, n_samples, correlation):
    """Return one standard normal vector for each row of the correlation matrix."""
    return np.linalg.cholesky(correlation) @ generator.standard_normal(
        (len(correlation), n_samples)
    )


def selection_sample(n_samples=2000, rho=0.5, seed=0):
    """y = 1 + 2x + e, seen where 0.3 + x + z + u > 0. The correlation may be exactly 1."""
    x, z, u, noise = np.random.RandomState(seed).standard_normal((4, n_samples))
    y = pd.Series(1 + 2 * x + rho * u + np.sqrt(1 - rho**2) * noise, name="y")
    return pd.DataFrame({"x": x, "z": z}), y.where(0.3 + x + z + u > 0)


def regime_sample(n_samples, seed=0):
    """The switch t picks y = a + e0 or y = 1 + b + e1; each error correlates 0.8 with its own."""
    generator = np.random.RandomState(seed)
    a, b, z = generator.standard_normal((3, n_samples))
    correlation = [[1, 0.8, 0.8], [0.8, 1, 0.64], [0.8, 0.64, 1]]
    u, untreated_error, treated_error = correlated_normals(generator, n_samples, correlation)
    t = (z + u > 0).astype(int)
    y = np.where(t, 1 + b + treated_error, a + untreated_error)
    return pd.DataFrame({"a": a, "b": b, "z": z, "t": t}), pd.Series(y, name="y")


def endogenous_sample(n_samples, rho, seed=0):
    """Return the frame of z and w = z + v, and an error that correlates `rho` with v."""
    generator = np.random.RandomState(seed)
    z = generator.standard_normal(n_samples)
    v, error = correlated_normals(generator, n_samples, [[1, rho], [rho, 1]])
    return pd.DataFrame({"z": z, "w": z + v}), pd.Series(error, name="y")
