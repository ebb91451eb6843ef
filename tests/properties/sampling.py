"""True parameters for a system, and a sample from it."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from properties.structure import Model, System, World, X, labels_of

N_ROWS = 500
GROUP_SIZE = 5
#: By keyword of `fit`, the columns of each survey design. Most samples have none.
DESIGNS = (
    *[{}] * 6,
    {"clusters": "village"},
    {"clusters": ["village", "interviewer"]},
    {"clusters": "village", "strata": "district", "population": "n_villages"},
)


@dataclass(frozen=True)
class Sample:
    system: System
    truth: dict
    #: In tidy units. "count" is how often a row occurs or, under random effects, its group.
    data: pd.DataFrame
    #: The standard deviation of each term.
    spreads: dict
    design: dict

    def natural_step(self, regressor, x):
        """The move of a regressor from x that takes its terms about one standard deviation."""
        pairs = zip(regressor.slopes(x), labels_of(regressor), strict=True)
        return 1 / np.linalg.norm([slope / self.spreads[label] for slope, label in pairs])


def draw_sample(system, design, rng, repeats):
    columns = exogenous_columns(system, rng)
    normals = rng.standard_normal((system.n_normals, N_ROWS))
    n_dimensions, groups = len(system.dimensions), columns["group"]
    normals[n_dimensions:] = normals[n_dimensions:, groups]
    truth, spreads = true_covariances(system, rng), {}
    for equation, dimension in system.dimensions:
        terms = World(Model(system, truth), columns, normals).design(equation, dimension)
        spreads |= {label: np.std(values) for label, values in terms.items()}
        truth |= true_coefficients(equation, dimension, terms, rng)

    world = within_limits(World(Model(system, truth), columns, normals), rng)
    data = pd.DataFrame(columns | {eq.name: world.observed(eq.name) for eq in system.equations})
    counts = rng.choice([1, 1, 1, 2] if repeats else [1], N_ROWS)
    data["count"] = counts[groups] if system.effects else counts
    data["village"], data["interviewer"] = groups, rng.integers(N_ROWS // 2, size=N_ROWS)
    data["district"], data["n_villages"] = groups % 4, 60 + 40 * (groups % 4)
    return Sample(system, truth, data, spreads, design)


def exogenous_columns(system, rng):
    columns = {name: column.draw(rng, N_ROWS) for name, column in system.exogenous.items()}
    for equation in system.equations:
        if equation.offset:
            columns[equation.offset] = rng.uniform(-0.7, 0.7, N_ROWS)
        if equation.exposure:
            columns[equation.exposure] = rng.uniform(0.4, 2.0, N_ROWS)
    return columns | {"group": np.arange(N_ROWS) // GROUP_SIZE}


def either_sign(rng, low, high):
    return rng.choice([-1, 1]) * rng.uniform(low, high)


def true_covariances(system, rng):
    """Every parameter but the coefficients of columns. One factor makes the correlations."""
    truth, earlier = {}, []
    for equation, dimension in system.dimensions:
        names = equation.error_names(dimension)
        if dimension.fixed_sd is None:
            truth |= {f"sigma.{name}": rng.uniform(0.8, 1.3) for name in names}
        if dimension.is_correlated and not system.independent:
            loadings = [(equation, name, either_sign(rng, 0.4, 0.7)) for name in names]
            for (other, a, first), (_, b, second) in itertools.product(earlier, loadings):
                if not (other is equation and equation.outcome.has_independent_errors):
                    truth[f"rho.{a}.{b}"] = first * second
            earlier += loadings
    for equation in system.equations:
        truth |= equation.outcome.true_parameters(rng)
        for source in equation.latents:
            is_loading = system[source].outcome.type == "Latent"
            path = rng.uniform(0.6, 1.0) if is_loading else either_sign(rng, 0.2, 0.5)
            truth[f"{equation.name}.latent({source})"] = path
        if equation.scaled:
            truth[f"scale.{equation.name}.x"] = either_sign(rng, 0.1, 0.25) / X.spread
    for effect in system.effects:
        truth[f"sd.group.{effect}"] = rng.uniform(0.6, 0.9) / (X.spread if ".x" in effect else 1)
    for first, second in itertools.combinations(system.effects, 2):
        truth[f"corr.group.{first}.{second}"] = either_sign(rng, 0.1, 0.4)
    return truth


def true_coefficients(equation, dimension, design, rng):
    """Strong instruments, moderate effects, and an index whose mean is near 0."""
    truth = {}
    for prefix in equation.prefixes(dimension):
        mean = 0.0
        for label, values in design.items():
            if label != "Intercept":
                sizes = (0.8, 1.1) if label.startswith(("z", "cost")) else (0.2, 0.4)
                truth[f"{prefix}.{label}"] = slope = either_sign(rng, *sizes) / np.std(values)
                mean += slope * np.mean(values)
        if dimension.has_intercept:
            truth[f"{prefix}.Intercept"] = rng.uniform(0.0, 0.4) - mean
    return truth


def within_limits(world, rng):
    """Draw again where a truncated outcome is out of range: the whole row, or past a hurdle only
    that outcome."""
    target, normals = world.system.target, world.normals.copy()
    redrawn = normals[-1:] if target.where else normals
    while np.any(outside := np.logical_not(world.within_limits()) & world.applies(target)):
        redrawn[:, outside] = rng.standard_normal((len(redrawn), outside.sum()))
        world = World(world.model, world.columns, normals)
    return world
