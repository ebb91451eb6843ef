"""What is particular to ``method="pairwise"``: what it refuses, and what it predicts with."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skcmp._common import listing
from skcmp._estimation.estimates import Estimates
from skcmp._model.system import System
from skcmp._options import Options
from skcmp._parameters.correlations import LEAST_EIGENVALUE, nearest_correlation
from skcmp._parameters.structures.unstructured import Unstructured
from skcmp._reporting.findings import Finding
from skcmp.exceptions import IdentificationWarning


def check_pairwise(system: System, options: Options) -> list[Finding]:
    """Each pair of equations must be a whole model by itself."""
    if len(system.components) < 2:
        raise ValueError("method='pairwise' needs at least two equations. Use method='ml'.")
    if reason := next(_not_built(system, options), None):
        raise ValueError(f"method='pairwise' is not built for {reason}. Use method='ml'.")
    by_equation = zip(system.components, system.selectors, strict=True)
    selected = [component.name for component, selectors in by_equation if selectors]
    message = (
        f"Whether {listing(selected)} is seen depends on another outcome. method='pairwise' is "
        "consistent only if outcomes are missing whatever the others are. Use method='ml'."
    )
    return [Finding(IdentificationWarning, message)] if selected else []


def _not_built(system: System, options: Options) -> Iterator[str]:
    if system.levels:
        yield "random effects"
    if not isinstance(system.errors, Unstructured):
        yield f"covariance={system.errors.keyword!r}"
    if options.correlation_alpha:
        yield "correlation_alpha, since it does not keep the correlations in one matrix"
    if options.integration == "ghk":
        yield "integration='ghk', since pairs are integrated exactly"
    for k, component in enumerate(system.components):
        equation = f"equation {component.name!r}"
        if len(component.dimensions) > 1:
            yield f"a choice or a ranking, as {equation} is"
        if not component.specification.outcomes or system.causes(k):
            yield f"latent() terms or outcomes as regressors, as in {equation}"
        if system.graph.switches(k) - {k}:
            yield f"a where= that reads another outcome, as in {equation}"
        if component.specification.equation.truncation is not None:
            yield f"truncation, as in {equation}"


def with_valid_correlations(
    system: System, reported: Estimates
) -> tuple[Estimates | None, list[Finding]]:
    """The estimates with the nearest correlation matrix; None if they already have one.

    Their covariance is kept. A projection brings no two matrices further apart, so on the whole
    that errs on the wide side.
    """
    errors, values = system.errors, reported.values.copy()
    estimated = errors.correlation(values)
    if not list(errors.margins(values, LEAST_EIGENVALUE)):
        return None, []
    nearest = nearest_correlation(estimated, LEAST_EIGENVALUE)
    values[errors.correlation_positions] = nearest[tuple(errors.pairs)]
    if next(errors.margins(values, 0.0), None) is not None:
        # Only some pairs are free, and the projection needed others. Shrinking moves no zero.
        lowest = min(margins.values[0] for margins in errors.margins(values, 0.0))
        values[errors.correlation_positions] *= (1 - LEAST_EIGENVALUE) / (1 - lowest)
    message = (
        "Predictions and scores use the nearest correlation matrix with eigenvalues of at least "
        f"{LEAST_EIGENVALUE:g}, which moves a rho by {np.abs(values - reported.values).max():.2g}."
    )
    return replace(reported, values=values), [Finding(None, message)]
