"""The strength of instruments and of a selection's exclusions, by least squares."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from skcmp._common import Floats, Integers, Mask
from skcmp._diagnostics.roles import Eligibility, Regressor, Roles, covering, names_of
from skcmp._model.sample import OutcomeData, Sample
from skcmp._model.survey import overall_weights, unit_scores
from skcmp._model.survey_designs import SurveyDesign
from skcmp._model.whitening import Whitened, whiten

#: So many rows mostly show that a term is no combination of others.
_FEW_ROWS = 500
#: An outcome that the terms explain to within this share of its variance has no error.
_EXACT_FIT = 1e-14


class Strength(NamedTuple):
    """An F statistic on `df` instruments.

    Where they are irrelevant it is about chi-squared on `effective_df`, over `effective_df`.
    """

    f: float
    df: int
    effective_df: float


class FirstStage(NamedTuple):
    """The regression of the outcome of `sources[0]` on `controls` and `excluded`, on `rows`.

    The other `sources` are endogenous regressors that share the instruments. `regressor` stands
    for the outcome where `rows` go beyond those of its equation.
    """

    sources: list[int]
    rows: Mask
    controls: list[Regressor]
    excluded: Sequence[Regressor | Eligibility]
    regressor: Regressor | None = None

    @classmethod
    def of_regressor(cls, roles: Roles, sample: Sample, source: int, k: int) -> FirstStage | None:
        """That of an endogenous regressor of equation k, on the rows that both equations have.

        Another regressor, or an instrument, takes part only if it has all of those rows.
        """
        rows = sample.present[source] & sample.present[k]
        sources = [i for i in roles.endogenous(k) if _varies_on(roles, sample, i, rows)]
        if source not in sources:
            return None
        excluded = covering(sample, roles.instruments(sources, k), rows)
        others = [i for i in sources if i != source]
        controls = covering(sample, roles.exogenous(k), rows)
        return cls([source, *others], rows, controls, excluded) if excluded else None

    @classmethod
    def of_eligibility(cls, roles: Roles, sample: Sample, source: int, k: int) -> FirstStage | None:
        """That of an endogenous regressor on its own `where`, on all the rows of equation k.

        The other regressors' instruments are controls, so that none of them counts twice.
        """
        if (eligibility := roles.eligibility(sample, source, k)) is None:
            return None
        rows, outcomes = sample.present[k], set(roles.system.specifications[source].outcomes)
        readers = covering(sample, (t for t in roles.terms(k) if t.term.reads <= outcomes), rows)
        others = [i for i in roles.endogenous(k) if i != source]
        controls = covering(sample, roles.exogenous(k) + roles.instruments(others, k), rows)
        return cls([source], rows, controls, [eligibility], readers[0]) if readers else None

    @classmethod
    def of_selection(
        cls, roles: Roles, sample: Sample, source: int, exclusions: list[Regressor]
    ) -> FirstStage | None:
        """That of a selection equation, on all of its rows."""
        rows, names = sample.present[source], names_of(exclusions)
        terms = [term for i in sorted(roles.system.upstream([source])) for term in roles.terms(i)]
        terms = covering(sample, terms, rows)
        excluded = [term for term in terms if term.name in names]
        if not (excluded and _varies_on(roles, sample, source, rows)):
            return None
        return cls([source], rows, [term for term in terms if term.name not in names], excluded)

    def strength(self, sample: Sample, survey: SurveyDesign | None) -> Strength | None:
        """With p the coefficients of the orthonormal instruments and V their covariance,

            F = p'p / trace V

        Without a `survey`, V is that of independent errors of one variance, and this is the usual
        F. With one, it is Montiel Olea and Pflueger's effective F. With several sources, p is
        first cleared of the others' coefficients, as Sanderson and Windmeijer do.

        None if there are too few rows.
        """
        rows, terms = np.flatnonzero(self.rows), [*self.controls, *self.excluded]
        if len(rows) <= len(terms) + 1:
            return None
        weights = overall_weights(sample)[rows]
        shares = weights / weights.sum()
        design, white = whitened_terms(sample, terms, rows, weights)
        outcomes = self._outcomes(sample, rows)
        outcomes = outcomes - (outcomes @ shares)[:, None]
        coefficients = white.matrix.T @ (design @ (outcomes * shares).T)
        is_instrument = white.kept & (np.arange(len(terms)) >= len(self.controls))
        mix, directions = _apart_from_others(coefficients[is_instrument])
        df = directions.shape[1]
        if df == 0:
            return Strength(0.0, 1, 1.0)
        residuals = mix @ outcomes - (white.matrix @ coefficients @ mix) @ design
        count = count_rows(sample, weights)
        residual_df = count - white.kept.sum() - 1
        if survey is None:
            covariance = np.eye(df) * (shares @ residuals**2) / residual_df
        else:
            instruments = (white.matrix[:, is_instrument] @ directions).T @ design
            scores = np.zeros((sample.n_rows, df))
            scores[rows] = (instruments * residuals).T / weights.sum()
            covariance = survey.variance_of_total(unit_scores(sample, scores))
            covariance *= (count - 1) / residual_df  # Stata's factor for a regression.
        explained, trace = np.sum((coefficients[is_instrument] @ mix) ** 2), np.trace(covariance)
        if trace <= _EXACT_FIT * explained / count:
            return Strength(np.inf, df, df)
        return Strength(float(explained / trace), df, float(1 / np.sum((covariance / trace) ** 2)))

    def _outcomes(self, sample: Sample, rows: Integers) -> Floats:
        """Shape (sources, rows)."""
        if self.regressor is not None:
            return self.regressor.values(sample, rows)[None]
        sources = (sample.outcomes[i] for i in self.sources)
        return np.array([data.rows.pick(_as_numbers(data), rows) for data in sources])


def _apart_from_others(coefficients: Floats) -> tuple[Floats, Floats]:
    """For the instruments' coefficients, (instruments, sources): the mix of the sources that is
    the first less its regression on the others, and the directions that the others leave free."""
    first, others = coefficients[:, 0], coefficients[:, 1:]
    if not others.size:
        return np.eye(coefficients.shape[1])[0], np.eye(len(first))
    sizes = np.linalg.norm(others, axis=0)
    sizes[sizes == 0] = 1.0
    slopes = np.linalg.lstsq(others / sizes, first, rcond=None)[0] / sizes
    return np.append(1.0, -slopes), null_space((others / sizes).T)


def count_rows(sample: Sample, weights: Floats) -> float:
    """The number of observations behind these weights."""
    counts = sample.given_weights.kind == "frequency"
    return float(max(len(weights), weights.sum()) if counts else len(weights))


def whitened_terms(
    sample: Sample, terms: Sequence[Regressor | Eligibility], rows: Integers, weights: Floats | None
) -> tuple[Floats, Whitened]:
    """The centred terms, (terms, rows), and their whitening. Each is cleared of those before."""
    design = np.array([term.values(sample, rows) for term in terms])
    means = np.average(design, axis=1, weights=weights)
    design -= means[:, None]
    means += [term.origin(sample) for term in terms]
    protected, records = np.zeros(len(terms), dtype=bool), [term.term for term in terms]
    return design, whiten(design, means, weights, True, protected, terms=records)


def _as_numbers(data: OutcomeData) -> Floats:
    """A rough value of the outcome on each of its rows."""
    if data.guess is not None:
        return data.guess
    observation = data.observation
    for numbers in (observation.level, observation.share):
        if numbers is not None:
            return numbers.astype(np.float64)
    bound = np.where(np.isfinite(observation.upper), observation.upper, observation.lower)
    return np.where(np.isfinite(bound), bound, 0.0)


def _varies_on(roles: Roles, sample: Sample, k: int, rows: Mask) -> bool:
    """Whether an equation's outcome is one number on each of these rows, and not a constant."""
    single = len(roles.system.components[k].dimensions) == 1
    if not (single and rows.any() and sample.present[k, rows].all()):
        return False
    data = sample.outcomes[k]
    return bool(np.ptp(_as_numbers(data)[rows[data.rows.mask]]) > 0)


def true_exclusions(roles: Roles, sample: Sample, source: int, k: int) -> list[Regressor]:
    """The terms that move a selection, and that are no combination of equation k's."""
    included, excluded = roles.terms(k), roles.excluded([source], k)
    dimensions = {term.dimension for term in included + excluded}
    masks = [sample.present[k], *(sample.predictors[j].rows.mask for j in dimensions)]
    rows = np.flatnonzero(np.logical_and.reduce(masks))
    excluded = list({term.name: term for term in excluded}.values())
    if not excluded or len(rows) <= len(included) + 1:
        return excluded
    for part in (rows[:_FEW_ROWS], rows):
        kept = whitened_terms(sample, included + excluded, part, None)[1].kept[len(included) :]
        if kept.all():
            break
    return [term for term, is_new in zip(excluded, kept, strict=True) if is_new]
