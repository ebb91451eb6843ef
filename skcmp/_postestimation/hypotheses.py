"""Wald tests."""

from __future__ import annotations

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri, fdtrc, fdtri

from skcmp._common import Floats, label_text, listing
from skcmp._estimation.estimates import Estimates
from skcmp._estimation.results import Results
from skcmp._model.system import System
from skcmp._parameters.constraints import contradiction, parse_equalities
from skcmp._reporting.findings import Finding, announce

#: Both in the standard errors of a restriction's own parameters: the least that is not rounding,
#: and the gap within which a restriction that has no variance is taken to hold.
_NO_VARIANCE, _HOLDS = 1e-13, 1e-5
#: A test at the usual level is doubted if it would reject a true hypothesis this often.
_LEVEL, _DOUBTFUL_SIZE = 0.05, 0.15


class ChiSquareTest(NamedTuple):
    """The result of a test.

    Attributes
    ----------
    statistic : float
        Chi-squared under the null hypothesis.
    df : int
        Its degrees of freedom.
    pvalue : float
        The chance of a greater statistic.
    """

    statistic: float
    df: int
    pvalue: float


class FTest(NamedTuple):
    """The result of a Wald test under ``small_sample=True``.

    Attributes
    ----------
    statistic : float
        The Wald statistic over `df`, which is F under the null hypothesis.
    df : int
        The number of restrictions.
    pvalue : float
        The chance of a greater statistic.
    df_denominator : float
        The degrees of freedom of the covariance.
    """

    statistic: float
    df: int
    pvalue: float
    df_denominator: float


def chi_square_test(statistic: float, df: int) -> ChiSquareTest:
    return ChiSquareTest(float(statistic), int(df), float(chdtrc(df, statistic)))


def wald_test(results: Results, constraints: Any) -> ChiSquareTest | FTest:
    estimates, layout = results.reported, results.reported.layout
    constraints = _with_terms_written_out(results.system, estimates, constraints)
    matrix, values, texts = parse_equalities(constraints, layout.spellings, layout.names)
    if not len(matrix):
        raise ValueError("wald_test needs at least one constraint, such as 'y.x = 0'.")
    involved = np.count_nonzero(matrix, axis=0) > 0
    names = [name for name, used in zip(layout.names, involved, strict=True) if used]
    if flagged := [name for name in names if name in estimates.flags]:
        raise ValueError(
            f"{listing(flagged)} has no standard error ({estimates.flags[flagged[0]]}), so it "
            "cannot be tested."
        )
    if _contradict(matrix[:, involved], values):
        raise contradiction(texts, names)
    test = wald(estimates, matrix, values)
    if test is None:
        raise ValueError(
            f"{listing(texts)} cannot be tested: the model's own constraints settle it, or there "
            "are too few clusters."
        )
    if rejects_too_often(results, test.df):
        message = (
            "Do not rely on this p-value: it is too small, because the covariance has only "
            f"{covariance_df(results):,.0f} degrees of freedom for {test.df:,} restrictions. "
            "Test fewer at a time."
        )
        announce([Finding(UserWarning, message)])
    return test


def covariance_df(results: Results) -> float:
    """Those of a covariance that is taken from the data's spread."""
    return results.survey.df if results.survey else results.facts.n_observations - 1


def rejects_too_often(results: Results, n_restrictions: int) -> bool:
    """Whether the restrictions are too many for a covariance taken from the data's spread. The
    noise in that covariance inflates the statistic."""
    if results.cov_type in ("oim", "opg", None) or n_restrictions <= 1:
        return False
    return _size(n_restrictions, covariance_df(results), results.reported.df) > _DOUBTFUL_SIZE


def _size(q: int, df: float, reference_df: float) -> float:
    """How often a test of q true restrictions rejects, if its statistic W is Hotelling's:
    W (df - q + 1) / (df q) is F with q and df - q + 1 degrees of freedom."""
    if q > df:
        return 1.0
    is_chi_squared = np.isinf(reference_df)
    critical = chdtri(q, _LEVEL) if is_chi_squared else q * fdtri(q, reference_df, 1 - _LEVEL)
    return float(fdtrc(q, df - q + 1, critical * (df - q + 1) / (df * q)))


def _contradict(matrix: Floats, values: Floats) -> bool:
    """Whether no parameters satisfy all the restrictions, whatever their units."""
    augmented = np.column_stack([matrix, values])
    largest = np.abs(augmented).max(axis=0)
    augmented /= np.where(largest > 0, largest, 1.0)
    return bool(np.linalg.matrix_rank(augmented) > np.linalg.matrix_rank(augmented[:, :-1]))


def _with_terms_written_out(system: System, estimates: Estimates, constraints: Any) -> Any:
    """Replace the name of a term by those of its coefficients, but for any that were dropped."""
    texts = [constraints] if isinstance(constraints, str) else constraints
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        return constraints
    terms, written = _terms(system), []
    for text in texts:
        names = terms.get(_squeezed(text).removesuffix("=0"))
        names = [name for name in names or () if name in estimates.layout.spellings]
        if not names or text.strip() in estimates.layout.spellings:
            written.append(text)
        else:
            written += [name for name in names if estimates.flags.get(name) != "dropped"] or names
    return written


def _terms(system: System) -> dict[str, list[str]]:
    """The coefficients of each term, such as ``y.C(race)``; under a split, also ``y[1].C(race)``.
    The name of a choice stands for all its alternatives."""
    names, terms = system.layout.names, defaultdict(list)
    for predictor in system.predictors:
        equation = system.components[predictor.owner].name
        for term, position in zip(predictor.design.terms, predictor.slopes, strict=True):
            owners = {predictor.name, equation}
            if term.level is not None:
                owners.add(f"{predictor.name}[{label_text(term.level)}]")
            for owner in owners:
                terms[_squeezed(f"{owner}.{term.formula_term}")].append(names[position])
    for component in system.components:
        scale_terms = component.scale.terms if component.scale else ()
        for term, position in zip(scale_terms, component.scale_positions, strict=True):
            terms[_squeezed(f"scale.{component.name}.{term.formula_term}")].append(names[position])
    return terms


def _squeezed(text: str) -> str:
    return "".join(text.split())


def wald(estimates: Estimates, matrix: Floats, values: Floats) -> ChiSquareTest | FTest | None:
    """Test ``matrix @ parameters = values``; restrictions that repeat others count once.

    With V = R R' and ``matrix @ R = U S W'``, the statistic is |S^-1 U' gap|^2. Unlike the
    eigenvalues of ``matrix @ V @ matrix.T``, S keeps its digits when the coefficients are nearly
    collinear, as those of a polynomial in a year are.

    None if a restriction has no variance, unless it holds by construction beside some that do.
    """
    if estimates.root is None:
        estimates.covariance()  # It says why there is none.
    assert estimates.root is not None
    root = estimates.root * ~estimates.flagged()[:, None]
    size = np.abs(matrix) @ np.linalg.norm(root, axis=1)
    size = np.where(size > 0, size, 1.0)
    gap = (matrix @ estimates.values - values) / size
    vectors, errors, _ = np.linalg.svd(matrix @ root / size[:, None], full_matrices=False)
    vectors, errors = vectors[:, errors > _NO_VARIANCE], errors[errors > _NO_VARIANCE]
    along, df = gap @ vectors, len(errors)
    if not df or np.abs(gap - vectors @ along).max() > _HOLDS:
        return None
    statistic = float(np.sum((along / errors) ** 2))
    if np.isinf(estimates.df):
        return chi_square_test(statistic, df)
    return FTest(statistic / df, df, float(fdtrc(df, estimates.df, statistic / df)), estimates.df)
