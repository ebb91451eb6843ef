"""A slice of examples/stress.py: random awkward systems reach their maximum, or say why not."""

import pytest
from scipy.stats import chi2

from support.scripts import load_example

STRESS = load_example("stress")
#: Searches that have to slide along a singular correlation matrix.
AT_A_BOUNDARY = [172, 285]


@pytest.mark.parametrize("seed", [*range(1, 25), *AT_A_BOUNDARY])
def test_no_crash_and_no_silent_failure(seed):
    trial = STRESS["run_trial"](seed)
    assert trial.crash == ""
    assert not trial.silent
    assert trial.converged
    assert seed not in AT_A_BOUNDARY or "BoundaryWarning" in trial.warned


@pytest.mark.filterwarnings("ignore")
def test_a_fit_that_stopped_short_would_be_caught():
    system = STRESS["RandomSystem"](186)
    stopped = STRESS["GeneralCMP"](system.equations, start=system.truth, max_iter=0)
    assert STRESS["shortfall"](system, stopped.fit(system.data)) > 0.1


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", sorted(set(STRESS["KINDS"]) - {"plain", "wide"}))
def test_every_kind_knows_its_true_parameters(kind):
    system = STRESS["KINDS"][kind](seed=2)
    model = STRESS["GeneralCMP"](system.equations, cov_type=None, **system.options)
    best = model.fit(system.data).log_likelihood_
    assert set(model.params_.index) == set(system.truth)
    at_truth = model.set_params(start=system.truth, max_iter=0).fit(system.data).log_likelihood_
    assert 0 < 2 * (best - at_truth) < chi2.isf(1e-4, len(system.truth))
