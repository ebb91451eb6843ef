"""Wald tests whose covariance is too noisy for their restrictions."""

import numpy as np
import pytest

from skcmp import GeneralCMP, MultivariateProbit

pytestmark = pytest.mark.filterwarnings("error")


def test_many_restrictions_after_a_pairwise_fit_get_a_warning():
    generator = np.random.default_rng(0)
    X, y = generator.normal(size=(120, 1)), generator.integers(2, size=(120, 12))
    model = MultivariateProbit(method="pairwise").fit(X, y)
    true = [f"{name} = 0" for name in model.params_.filter(like="rho").index]
    with pytest.warns(UserWarning, match="119 degrees of freedom for 66 restrictions") as caught:
        assert model.wald_test(true).pvalue < 0.01
    assert caught[0].filename == __file__
    assert model.wald_test(true[:5]).df == 5


def test_so_do_a_few_on_few_clusters_but_not_under_the_hessians_covariance():
    generator = np.random.default_rng(0)
    X, y = generator.normal(size=(200, 6)), generator.normal(size=200)
    plain, clustered = GeneralCMP().fit(X, y), GeneralCMP().fit(X, y, clusters=np.arange(200) % 10)
    true = [f"{name} = 0" for name in plain.params_.filter(like=".x").index]
    assert plain.wald_test(true).df == 6
    with pytest.warns(UserWarning, match="9 degrees of freedom for 6 restrictions"):
        clustered.wald_test(true)
