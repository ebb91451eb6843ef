"""Means by drawing errors and running the structural equations, one row at a time.

To condition on a value that is seen exactly, the draws are projected onto the plane where it holds.
To condition on anything else, the draws that disagree are rejected.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.stats import multivariate_normal, norm, qmc

from properties.structure import Model, World

MOST_NORMALS = 4


@functools.cache
def standard_normals(n_draws):
    """Quasi-random, (MOST_NORMALS, n_draws)."""
    return np.ascontiguousarray(norm.ppf(qmc.Sobol(MOST_NORMALS, seed=0).random(n_draws)).T)


@dataclass(frozen=True)
class Errors:
    """Draws that are consistent with some observed outcomes."""

    normals: np.ndarray
    kept: np.ndarray
    #: That of the outcomes which are seen exactly.
    density: float


class BruteForce:
    def __init__(self, sample, params, n_draws):
        self.sample, self.system, self.model = sample, sample.system, Model(sample.system, params)
        self.normals = standard_normals(n_draws)[: self.system.n_normals]
        #: The smallest share of the draws that any result has rested on.
        self.least_kept = 1.0

    def world(self, columns, errors=None, nudge=(None, 0.0)):
        return World(self.model, columns, self.normals if errors is None else errors.normals, nudge)

    def without_errors(self, columns, nudge=(None, 0.0)):
        return World(self.model, columns, np.zeros((self.system.n_normals, 1)), nudge)

    def errors_given(self, columns, seen, nudge=(None, 0.0)):
        """`seen` maps outcomes to values. Each counts only where its equation applies."""
        equations = [self.system[name] for name in seen]
        equations = [eq for eq in equations if eq.where is None or (columns | seen)[eq.where] == 1]
        exact = {eq.name: seen[eq.name] for eq in equations if eq.outcome.is_exact(seen[eq.name])}
        normals, density = self._project(columns, exact, nudge) if exact else (self.normals, 1.0)
        world = World(self.model, columns, normals, nudge)
        kept = np.ones(normals.shape[1], dtype=bool)
        for equation in equations:
            if equation.name not in exact:
                kept &= equation.outcome.realise(world) == seen[equation.name]
        return Errors(normals, kept, density)

    def _project(self, columns, exact, nudge):
        """Exact outcomes are `mean + loadings @ normals`; find both from 0 and the unit vectors."""
        size = self.system.n_normals
        probe = World(self.model, columns, np.c_[np.zeros(size), np.eye(size)], nudge)
        latents = np.array([probe.latent(name) for name in exact])
        mean, loadings = latents[:, 0], latents[:, 1:] - latents[:, :1]
        values, derivatives = np.transpose(
            [self.system[name].outcome.latent_at(probe, value) for name, value in exact.items()]
        )
        residual = values - mean
        normals = self.normals + np.linalg.pinv(loadings) @ (
            residual[:, None] - loadings @ self.normals
        )
        return normals, multivariate_normal.pdf(
            residual, cov=loadings @ loadings.T
        ) * derivatives.prod()

    def mean(self, values, kept):
        """Of each array in `values`, over the draws that are kept."""
        kept = np.broadcast_to(kept, self.normals.shape[1])
        self.least_kept = min(self.least_kept, kept.mean())
        return np.array([np.sum(each * kept) for each in values]) / max(kept.sum(), 1)

    def likelihood(self, columns, seen):
        """The density of what is seen exactly, times the chance of the rest, among sampled rows."""
        errors, target = self.errors_given(columns, seen), self.system.target
        kept, sampled = errors.kept, 1.0
        if target.truncated and target.where is None:
            kept = kept & self.world(columns, errors).within_limits()
            exogenous = {name: value for name, value in columns.items() if name not in self.system}
            sampled = self.mean([self.world(exogenous).within_limits()], True)[0]
        elif target.truncated and target.name in seen and seen[target.where] == 1:
            sampled = self.mean([self.world(columns).within_limits()], True)[0]
        self.least_kept = min(self.least_kept, kept.mean(), sampled)
        return errors.density * kept.mean() / sampled

    def sampling_weights(self, world):
        """Truncation rejects whole rows. Past a hurdle, it leaves the hurdle's chance as it is."""
        inside = np.broadcast_to(world.within_limits(), self.normals.shape[1])
        return np.where(world.applies(self.system.target), inside / inside.mean(), 1.0)
