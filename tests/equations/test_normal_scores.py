"""The normal scores of outcomes that are not normal: far tails, derivatives, and the way back."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import log_ndtr

from skcmp._data.containers import read_features
from skcmp.equations import (
    Cloglog,
    Gamma,
    Logit,
    NegativeBinomial,
    OrderedLogit,
    Poisson,
    StudentT,
    Weibull,
)
from skcmp.equations._family import Marginal
from support.families import COUNTS, TRUTHS, distribution, outcome

pytestmark = pytest.mark.filterwarnings("error")

#: Type, value, index, parameters, and Phi^-1(P(Y <= value)) by mpmath 1.4.1 at 60 digits.
FAR_TAILS = [
    (Poisson, 25, np.log(2), [], 9.167008816612654),
    (Poisson, 300, np.log(2), [], 49.176300207358395),
    (Poisson, 0, np.log(800), [], -39.88469483825668),
    (Poisson, 5, np.log(900), [], -41.62023190055321),
    (Poisson, 10300, np.log(10000), [], 2.9917937696245933),
    (NegativeBinomial, 3, np.log(2), [1], 0.8504737863574687),
    (NegativeBinomial, 120, np.log(2), [1], 9.578331635221808),
    (NegativeBinomial, 2500, np.log(2), [1], 44.92980526770527),
    (NegativeBinomial, 0, np.log(1000), [0.01], -21.71591278511747),
    (NegativeBinomial, 10, np.log(5), [1e-8], 2.2059065755978504),
    (Gamma, 100, 0, [0.5], 9.931125958057217),
    (Gamma, 2000, 0, [0.5], 44.70586536449585),
    (Gamma, 1e-40, 0, [10], -42.624891138570476),
    (Weibull, 100, 0, [1.5], 44.6157477319694),
    (Weibull, 1e-12, 0, [1.5], -8.757290348782314),
    (StudentT, 1e7, 0, [1, 3], 9.494848624665957),
    (StudentT, 15, 0, [1, 200], 12.263829100142187),
    (Logit, 0, 40, [], -8.592675718473773),
    (Logit, 0, -800, [], 39.88469483825668),
    (Cloglog, 0, 7, [], -46.73049038128101),
    (Cloglog, 0, -40, [], 8.592675718473773),
]


def family_of(kind):
    labels = [0, 1, 2] if kind is OrderedLogit else [1, 2]
    return kind("y ~ 1")._learn(read_features(pd.DataFrame({"y": labels})))


@pytest.mark.parametrize(("kind", "value", "index", "parameters", "score"), FAR_TAILS)
def test_far_tails_and_their_slopes(kind, value, index, parameters, score):
    family, point = family_of(kind), np.append(index, np.log(parameters))

    def at(point):
        return family.scores(np.array([value], float), point[:1], np.exp(point[1:]), True)

    steps = 1e-5 * np.eye(len(point))
    slopes = [(at(point + step).value - at(point - step).value) / 2e-5 for step in steps]
    assert at(point).value[0] == pytest.approx(score, rel=1e-11)
    np.testing.assert_allclose(at(point).slopes, slopes, rtol=1e-6, atol=1e-8)


def test_a_t_past_underflow_follows_its_power_law():
    """With 2 degrees of freedom, the tail is 1 / (2 t^2) to first order."""
    score = family_of(StudentT).scores(np.array([-1e200]), np.zeros(1), np.array([1.0, 2.0]))
    assert log_ndtr(score.value[0]) == pytest.approx(-np.log(2) - 400 * np.log(10), rel=1e-12)


@pytest.mark.parametrize("mean", [1e-3, 3.0, 60.0, 5e3])
@pytest.mark.parametrize("dispersion", [None, 1e-4, 0.3, 20.0])
def test_the_bounds_of_a_count_hold_its_probability(mean, dispersion):
    kind, logs = (Poisson, []) if dispersion is None else (NegativeBinomial, [np.log(dispersion)])
    family, params = family_of(kind), {"dispersion.y": dispersion}
    counts = np.append(outcome(kind, params, np.log(mean), np.linspace(-6, 6, 25)), [0, 1, 70])
    seen = family.observe_values(counts, None)
    inputs = np.repeat(np.array([[np.log(mean), *logs]]).T, len(counts), axis=1)
    bounds = family.bounds_function(seen.forms[0])(seen.lower, seen.upper, inputs, False)
    high = bounds.lower > 0
    near = log_ndtr(np.where(high, -bounds.lower, bounds.upper))
    far = log_ndtr(np.where(high, -bounds.upper, bounds.lower))
    expected = distribution(kind, params, np.log(mean)).logpmf(counts)
    np.testing.assert_allclose(near + np.log(-np.expm1(far - near)), expected, atol=1e-7)


@pytest.mark.parametrize("kind", TRUTHS)
def test_errors_give_back_the_outcome(kind):
    family, (error, index) = family_of(kind), np.random.default_rng(0).normal(0, 1.5, (2, 200))
    index += 3 * (kind in COUNTS)
    marginal = Marginal(np.array(list(TRUTHS[kind].values())), index)
    values = family.realise(error[None], marginal, None)[0].values - (kind in (Logit, Cloglog))
    np.testing.assert_allclose(values, outcome(kind, TRUTHS[kind], index, error), rtol=1e-8)
    if family.labels is None:
        expected = distribution(kind, TRUTHS[kind], index).mean()
        np.testing.assert_allclose(family.mean(marginal), expected)
