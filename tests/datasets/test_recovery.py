"""The model that each generator's docstring names recovers its parameters, by name."""

import pytest

from skcmp import GeneralCMP, HeckmanSelection, IVTobit, MultivariateProbit, datasets
from skcmp.equations import Linear, Probit


@pytest.mark.parametrize(
    ("make", "model"),
    [
        (datasets.make_selection, HeckmanSelection(outcome_features=["x"])),
        (datasets.make_multivariate_probit, MultivariateProbit()),
        (datasets.make_iv_tobit, IVTobit(endogenous=["w"], instruments=["z"])),
        (
            datasets.make_endogenous_treatment,
            GeneralCMP([Probit("t ~ x + z"), Linear("y ~ x + t")]),
        ),
    ],
)
def test_true_model_recovers_the_parameters(make, model):
    X, y, params = make(random_state=0)
    model.fit(X, y)
    assert set(model.params_.index) == set(params.index)
    assert ((model.params_ - params) / model.bse_).abs().max(skipna=False) < 4
