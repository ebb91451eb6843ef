"""What must hold. Each check raises an AssertionError if it does not."""

import numpy as np
import pandas as pd
from scipy.stats import chi2

from properties.brute_force import BruteForce
from properties.questions import records

#: Two searches stop within 1e-4 standard errors of the maximum. This is the gap allowed between
#: their estimates, in standard errors, and between their standard errors, relatively.
SAME = 1e-3
#: Quadrature over random effects settles only to a small share of a standard error.
SAME_UNDER_QUADRATURE = 1e-2
#: A typical standard error, as a share of a question's size, for answers that come without one.
TYPICAL_STD_ERR = 0.1
#: The gap allowed from brute force, as a share of a question's size, where no draw is rejected.
SIMULATION_ERROR = 1.5e-3
#: More draws are taken only while the answers disagree.
DRAWS = (2**14, 2**17, 2**20)
#: Brute force says too little about a condition that is rarer than this.
RAREST_CONDITION = 0.005
#: The step of a difference by a parameter, in its standard errors, and the relative gap allowed.
PARAMETER_STEP, DIFFERENCE_ERROR = 0.01, 5e-3
#: Calls of `simulate` draw this many copies of each row, and may miss by so many standard errors.
COPIES, SAMPLING_ERRORS = 1500, 5.0


def assert_within(got, wanted, allowed, what):
    got, wanted = np.asarray(got), np.asarray(wanted)
    assert got.size
    assert got.shape == wanted.shape, f"{what}: {got.shape} for {wanted.shape}"
    excess = np.abs(got - wanted) / allowed
    assert np.all(excess <= 1), f"{what}: {excess.max():.3g} times the gap allowed\n{got}\n{wanted}"


def same_answers(answer, tidy, size, system):
    share = SAME_UNDER_QUADRATURE if system.effects else SAME
    if tidy.std_err is None:
        assert_within(answer.estimate, tidy.estimate, share * TYPICAL_STD_ERR * size, "estimate")
        return
    allowed = share * (tidy.std_err + share * size)
    assert_within(answer.estimate, tidy.estimate, allowed, "estimate")
    assert_within(answer.std_err, tidy.std_err, allowed, "standard error")


def agrees_with_brute_force(question, answer, size, tidy, rows):
    """Return False if nothing could be compared."""
    for n_draws in DRAWS:
        brute = BruteForce(tidy.sample, tidy.model.params_, n_draws)
        simulated = question.simulate(brute, rows)
        if brute.least_kept < RAREST_CONDITION:
            return False
        allowed = SIMULATION_ERROR * np.maximum(size, np.abs(simulated)) / np.sqrt(brute.least_kept)
        if np.all(np.abs(answer.estimate - simulated) <= allowed):
            break
    assert_within(answer.estimate, simulated, allowed, "brute force")
    return True


def nearby_fits(tidy):
    """The tidy model with each parameter in turn moved by a small step."""
    params, steps = tidy.model.params_, PARAMETER_STEP * tidy.model.bse_
    return [tidy.at(params + steps * (params.index == name)) for name in params.index]


def std_err_is_that_of_differences(question, answer, size, tidy, nearby, rows):
    centre = question.ask(tidy, rows).estimate
    moved = np.array([question.ask(fit, rows).estimate for fit in nearby])
    gradients = (moved - centre).reshape(len(nearby), -1) / PARAMETER_STEP
    correlation = tidy.model.cov_params_.to_numpy() / np.outer(tidy.model.bse_, tidy.model.bse_)
    wanted = np.sqrt(np.sum(gradients * (correlation @ gradients), axis=0)).reshape(centre.shape)
    allowed = DIFFERENCE_ERROR * (wanted + DIFFERENCE_ERROR * size)
    assert_within(answer.std_err, wanted, allowed, "standard error by differences")


def truth_is_plausible(tidy):
    """The likelihood ratio of the true parameters, which repeated rows inflate."""
    sample = tidy.sample
    ratio = 2 * (tidy.model.log_likelihood_ - tidy.at(sample.truth).model.log_likelihood_)
    assert 0 < ratio < sample.data["count"].max() * chi2.isf(1e-6, len(sample.truth))


def params_restore_the_fit(fit):
    """So the intercepts and cuts that are reported are those that were used."""
    restored = fit.at(fit.model.params_).model.log_likelihood_
    allowed = SAME_UNDER_QUADRATURE if fit.system.effects else SAME
    assert_within([restored], [fit.model.log_likelihood_], allowed, "restored log likelihood")


def simulate_has_the_right_moments(fit, tidy, rows):
    """For each row, the means of its outcomes and of their squares and products."""
    equations = [eq for eq in fit.system.equations if eq.outcome.simulated]
    copies = rows.loc[rows.index.repeat(COPIES)].reset_index(drop=True)
    drawn = fit.model.simulate(fit.write(copies.assign(group=copies.index))[0], random_state=0)
    values = [eq.outcome.read(drawn, fit.style) for eq in equations]
    got = moments(values).reshape(-1, len(rows), COPIES)

    brute = BruteForce(tidy.sample, tidy.model.params_, DRAWS[0])
    for k, row in enumerate(records(rows)):
        world = brute.world({name: value for name, value in row.items() if name not in fit.system})
        values = [
            np.where(world.applies(eq), eq.outcome.simulated(world), eq.elsewhere)
            for eq in equations
        ]
        wanted, weights = moments(values), brute.sampling_weights(world)
        mean = np.average(wanted, axis=1, weights=weights)
        variance = np.average((wanted - mean[:, None]) ** 2, axis=1, weights=weights)
        # The second term is for outcomes so rare that one side has a few, and the other none.
        # It comes from brute force alone, so that a wild draw cannot excuse itself.
        largest = np.abs(wanted).max(axis=1)
        largest[largest == 0] = largest.max()
        allowed = SAMPLING_ERRORS * (np.sqrt(variance / COPIES) + largest / COPIES)
        assert_within(got[:, k].mean(axis=1), mean, allowed + 1e-9, f"simulate, row {k}")


def moments(values):
    """Whether each outcome is seen, its value or else 0, and the products of those."""
    seen = [pd.notna(each) for each in values]
    filled = [np.nan_to_num(each) for each in values]
    products = [a * b for k, a in enumerate(filled) for b in filled[k:]]
    return np.array([*seen, *filled, *products], dtype=float)
