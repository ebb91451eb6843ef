"""Out-of-fold probabilities, against folds fitted here."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, ShuffleSplit, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skcmp import GeneralCMP, HeckmanSelection, IVTobit, MultivariateProbit
from skcmp.equations import Linear, OrderedProbit, Probit
from skcmp.model_selection import cross_val_proba
from support.samples import selection_sample

X, y = selection_sample(200)
SEEN, FOLDS = y.notna().rename("s") * 1, KFold(2, shuffle=True, random_state=0)
UNRELATED = HeckmanSelection([0], covariance="independent")
DATA = X.assign(s=SEEN, y=y)


@pytest.fixture(scope="module")
def expected():
    chance, design = np.empty(len(X)), sm.add_constant(X.to_numpy())
    for train, test in FOLDS.split(X):
        chance[test] = sm.Probit(SEEN[train], design[train]).fit(disp=False).predict(design[test])
    return np.column_stack([1 - chance, chance])


@pytest.mark.parametrize(
    ("model", "features", "target", "equation"),
    [
        (UNRELATED, X.set_axis(X.index[::-1]), y, None),
        (UNRELATED, X.to_numpy().tolist(), y.tolist(), None),
        (UNRELATED, pl.from_pandas(X), pl.from_pandas(y), "selection"),
        (make_pipeline(StandardScaler(), UNRELATED), X.to_numpy(), y.to_numpy(), None),
        (GridSearchCV(UNRELATED, {"alpha": [0]}, cv=2), X, y, "selection"),
        (MultivariateProbit(), X, SEEN, None),
        (MultivariateProbit(), X.assign(s=SEEN), "s", None),
        (MultivariateProbit(), pa.table(X), pa.table(SEEN.to_frame()), None),
        (UNRELATED, pa.table(X), pa.chunked_array([y]), None),
        (
            GeneralCMP([Linear("y ~ x"), Probit("s ~ x + z")], covariance="independent"),
            DATA,
            None,
            "s",
        ),
    ],
)
def test_probabilities_are_out_of_fold(expected, model, features, target, equation):
    actual = cross_val_proba(model, features, target, equation=equation, cv=FOLDS)
    assert_allclose(actual, expected, atol=1e-6)


@pytest.mark.parametrize("target", [SEEN, pd.DataFrame({"s": SEEN, "t": np.arange(200) % 2})])
def test_classifiers_agree_with_cross_val_predict(target):
    expected = cross_val_predict(MultivariateProbit(), X, target, cv=2, method="predict_proba")
    assert_allclose(cross_val_proba(MultivariateProbit(), X, target, cv=2), expected)


def test_partly_observed_labels_are_not_stratified():
    partly = SEEN.where(np.arange(200) % 5 > 0)
    assert np.isfinite(cross_val_proba(MultivariateProbit(), X, partly, cv=2)).all()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("model", "target"),
    [
        (HeckmanSelection([0]), y),
        (make_pipeline(StandardScaler(), HeckmanSelection([0])), y),
        (GridSearchCV(HeckmanSelection([0]), {"alpha": [0]}, cv=2), y),
        (IVTobit(), y.fillna(0).clip(0)),
    ],
)
def test_cross_val_predict_fails_loudly_for_probabilities(model, target):
    with pytest.raises(AttributeError, match="cross_val_proba"):
        cross_val_predict(model, X, target, cv=2, method="predict_proba")


def test_folds_must_partition_the_rows():
    with pytest.raises(ValueError, match="exactly one test fold"):
        cross_val_proba(UNRELATED, X, y, cv=ShuffleSplit(2, random_state=0))


@pytest.mark.parametrize("odd_ones", [{0: 9}, {0: 9, 199: -9}])
def test_folds_must_share_their_classes(odd_ones):
    data = X.assign(y=pd.Series(odd_ones).reindex(X.index).fillna(SEEN))
    with pytest.raises(ValueError, match="lack a class"):
        cross_val_proba(GeneralCMP([OrderedProbit("y ~ x")]), data, None, cv=2)


def test_groups_stay_in_one_fold():
    village = np.array([f"v{row % 20}" for row in range(200)])
    model, data = (
        HeckmanSelection(["x"], ["x", "z"], covariance="independent"),
        X.assign(village=village),
    )
    expected = cross_val_proba(model, X, y, cv=list(GroupKFold(2).split(X, y, village)))
    for groups in (village, "village"):
        assert_allclose(cross_val_proba(model, data, y, cv=GroupKFold(2), groups=groups), expected)
