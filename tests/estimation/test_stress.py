"""A slice of examples/stress.py: random awkward systems reach their maximum, or say why not."""

import pytest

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
