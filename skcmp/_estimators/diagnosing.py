"""The estimators' tests of their own assumptions."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skcmp._data.containers import check_aligned
from skcmp._estimation.vcov import VcovEstimator
from skcmp._estimators.predicting import PredictingEstimator
from skcmp._estimators.reading import SurveyArguments, read_row_weights
from skcmp._parallel.workers import one_thread
from skcmp._postestimation.assumptions.auxiliary import Evidence
from skcmp._postestimation.assumptions.table import diagnostics
from skcmp._postestimation.assumptions.weak_instruments import WeakInstrumentTest, weak_iv_test
from skcmp._reporting.findings import Finding, announce


class DiagnosingEstimator(PredictingEstimator):
    def diagnostics(
        self,
        X: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
        clusters: Any = None,
        strata: Any = None,
        population: Any = None,
        replicate_weights: Any = None,
    ) -> pd.DataFrame:
        """Test the strength and validity of instruments, and the normality of errors.

        Parameters
        ----------
        X, y, sample_weight, clusters, strata, population, replicate_weights
            As in `fit`. What `fit` was given as names of columns need not be repeated.

        Returns
        -------
        DataFrame
            ``statistic``, ``df`` and ``p_value``, in those of these rows that apply:

            - ``first_stage[w]``: Montiel Olea and Pflueger's effective F for the instruments of an
              endogenous regressor. Under about 10, they are weak.
            - ``exclusion[selection]``: Wald's test that the regressors which the outcome leaves out
              do not move selection.
            - ``overidentification[y]``: that all the instruments give one answer.
            - ``normality[y]``: a score test against skewness and kurtosis, for a probit, a tobit or
              a selected outcome.
        """
        design = SurveyArguments(clusters, strata, population, replicate_weights)
        with one_thread():
            evidence = self._evidence(X, y, sample_weight, design)
            return diagnostics(evidence)

    def weak_iv_test(
        self,
        X: Any,
        y: Any = None,
        null: float = 0.0,
        method: str = "ar",
        alpha: float = 0.05,
        *,
        sample_weight: Any = None,
        clusters: Any = None,
        strata: Any = None,
        population: Any = None,
        replicate_weights: Any = None,
    ) -> WeakInstrumentTest:
        """Test an endogenous regressor's coefficient, validly even if its instruments are weak.

        It is for one continuous endogenous regressor of a linear, probit or tobit outcome, and is
        robust where the fit's standard errors are. A probit's coefficient is that for an error of
        unit variance given the first stage's: the one in ``params_`` over ``sqrt(1 - rho**2)``.

        Parameters
        ----------
        X, y : DataFrame or array
            As in `fit`.
        null : float, default=0.0
            The coefficient under the null hypothesis.
        method : {"ar", "clr"}, default="ar"
            Anderson and Rubin's test, or Moreira's conditional likelihood ratio, which has more
            power with several instruments.
        alpha : float, default=0.05
            One minus the coverage of the confidence set.
        sample_weight, clusters, strata, population, replicate_weights : optional
            As in `fit`. What `fit` was given as names of columns need not be repeated.

        Returns
        -------
        WeakInstrumentTest
            With ``statistic``, ``df``, ``pvalue`` and ``confidence_set``: a list of intervals,
            which may be unbounded.
        """
        design = SurveyArguments(clusters, strata, population, replicate_weights)
        with one_thread():
            evidence = self._evidence(X, y, sample_weight, design)
            target = self._inputs.main(evidence.system).members[0]
            return weak_iv_test(evidence, target, null, method, alpha)

    def _evidence(self, X: Any, y: Any, sample_weight: Any, design: SurveyArguments) -> Evidence:
        """The fitted system on these rows, under their weights and design."""
        check_is_fitted(self, "params_")
        given = {"sample_weight": sample_weight, **design._asdict()}
        check_aligned(X=X, y=y, **given)
        results, features = self._results, self._read_features(X)
        given = self._like_fit(given)
        weights = read_row_weights(given.pop("sample_weight"), features)
        outcomes = self._outcome_columns(features, self._read_y(y, features))
        sample = self._read_sample(features.join(outcomes), weights)
        # A test needs the design even after a fit that skipped its own covariance.
        options = replace(results.options, cov_type=results.options.cov_type or "auto")
        columns = SurveyArguments(**given).read(features)
        return Evidence.of(
            results, sample, VcovEstimator.choose(results.system, sample, options, columns)
        )

    def _like_fit(self, given: dict[str, Any]) -> dict[str, Any]:
        """The arguments, with the columns that `fit` named in place of those that are left out."""
        omitted = {
            keyword: names
            for keyword, names in self._inputs.design.items()
            if given[keyword] is None
        }
        if unknown := [keyword for keyword, names in omitted.items() if not names]:
            message = (
                f"The model was fitted with {' and '.join(unknown)}, which these tests were not "
                "given and so ignore. Pass them as to fit."
            )
            announce([Finding(UserWarning, message)])
        return given | {keyword: names for keyword, names in omitted.items() if names}
