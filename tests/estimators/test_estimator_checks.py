"""scikit-learn's own checks of its estimator contract."""

import pytest
import sklearn
from sklearn.base import is_classifier
from sklearn.utils.estimator_checks import parametrize_with_checks

from skcmp import ExtendedProbit, GeneralCMP, HeckmanSelection, IVTobit, MultivariateProbit

#: These take whatever has `predict_proba` for a classifier.
_NO_PROBABILITIES = (
    "check_regressors_no_decision_function",
    "check_estimator_sparse_array",
    "check_estimator_sparse_matrix",
)
EXPECTED_FAILURES = {
    HeckmanSelection: dict.fromkeys(_NO_PROBABILITIES, "it gives the probability of selection"),
    IVTobit: dict.fromkeys(_NO_PROBABILITIES, "it gives the probability of censoring"),
}


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(
    [MultivariateProbit(), HeckmanSelection(), IVTobit(), ExtendedProbit(), GeneralCMP()],
    expected_failed_checks=lambda estimator: EXPECTED_FAILURES.get(type(estimator), {}),
)
def test_scikit_learn_check(estimator, check):
    weighs_labels = is_classifier(estimator) and "sample_weight_equivalence" in str(check)
    if weighs_labels and sklearn.__version__.startswith("1.6."):
        pytest.skip("scikit-learn 1.6 makes different binary labels for the two fits")
    check(estimator)
