"""Logarithms of special functions, with all their digits far into the tails.

SciPy gives the incomplete gamma and beta functions until they underflow. Past that, each is a
power, whose logarithm is easy, over a continued fraction that converges in a few terms there.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from skcmp._common import Floats, Mask

#: Below this a probability is near enough to underflow to be taken from its continued fraction.
_TINY = 1e-280
#: One minus a number keeps 14 digits while it is above this.
_SAFE_COMPLEMENT = 1e-2
#: A continued fraction has converged when a term changes it by less than this share.
_CONVERGED = 1e-15
_MOST_TERMS = 1_000
#: From here on, `_STIRLING` gives the remainder of Stirling's formula to 16 digits.
_STIRLING_FROM = 20.0
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
#: A central difference in a logarithm with this step is good to 9 digits, and smooth to 11.
_LOG_STEP = 1e-4
#: The logarithm of the cumulative hazard at which an exponential distribution has its median.
LOG_MEDIAN_HAZARD = float(np.log(np.log(2)))


def log_gamma_tail(a: Floats | float, log_x: Floats, upper: Mask) -> Floats:
    """log Q(a, x) where `upper`, and log P(a, x) elsewhere: the regularised incomplete gamma."""
    a, x = np.broadcast_to(a, log_x.shape), np.exp(log_x)
    tail = special.gammainc(a, x)
    tail = np.where(upper, 1 - tail, tail)
    cancelled = upper & (tail < _SAFE_COMPLEMENT)
    tail[cancelled] = special.gammaincc(a[cancelled], x[cancelled])
    answer = np.log(np.maximum(tail, _TINY))
    for side, fraction in ((upper, _upper_gamma_fraction), (~upper, _lower_gamma_fraction)):
        if (far := side & (tail < _TINY)).any():
            power = a[far] * log_x[far] - x[far] - special.gammaln(a[far])
            answer[far] = power - np.log(fraction(a[far], x[far]))
    return answer


def _upper_gamma_fraction(a: Floats, x: Floats) -> Floats:
    return _continued_fraction(x + 1 - a, lambda k: (k * (a - k), x + 2 * k + 1 - a))


def _lower_gamma_fraction(a: Floats, x: Floats) -> Floats:
    def term(k: int) -> tuple[Floats, Floats]:
        return (-(a + k // 2) if k % 2 else k // 2) * x, a + k

    return _continued_fraction(a, term)


def log_beta_tail(a: Floats | float, b: Floats | float, log_odds: Floats) -> Floats:
    """log I_x(a, b), the regularised incomplete beta, where x / (1 - x) is ``exp(log_odds)``."""
    a, b = np.broadcast_to(a, log_odds.shape), np.broadcast_to(b, log_odds.shape)
    x, complement = special.expit(log_odds), special.expit(-log_odds)
    tail = special.betainc(a, b, x)
    rounded = complement < _SAFE_COMPLEMENT
    tail[rounded] = special.betaincc(b[rounded], a[rounded], complement[rounded])
    answer = np.log(np.maximum(tail, _TINY))
    if (far := tail < _TINY).any():
        a, b, log_odds = a[far], b[far], log_odds[far]
        power = a * special.log_expit(log_odds) + b * special.log_expit(-log_odds)
        answer[far] = power - special.betaln(a, b) - np.log(a * _beta_fraction(a, b, x[far]))
    return answer


def log_student_tail(df: float, distance: Floats) -> Floats:
    """log P(t > distance), which is log(I_x(df / 2, 1 / 2) / 2) at x = df / (df + distance^2)."""
    tail = special.stdtr(df, -distance)
    answer = np.log(np.maximum(tail, _TINY))
    if (far := tail < _TINY).any():
        log_odds = np.log(df) - 2 * np.log(distance[far])
        answer[far] = log_beta_tail(df / 2, 0.5, log_odds) - np.log(2)
    return answer


def _beta_fraction(a: Floats, b: Floats, x: Floats) -> Floats:
    def term(k: int) -> tuple[Floats, Floats]:
        m = k // 2
        numerator = -(a + m) * (a + b + m) if k % 2 else m * (b - m)
        return numerator * x / ((a + k - 1) * (a + k)), np.ones_like(x)

    return _continued_fraction(np.ones_like(x), term)


def _continued_fraction(first: Floats, term: Callable[[int], tuple[Floats, Floats]]) -> Floats:
    """first + n1 / (d1 + n2 / (d2 + ...)), where ``term(k)`` is (nk, dk), by Lentz's method."""
    value, above, below = first, first, np.zeros_like(first)
    for k in range(1, _MOST_TERMS):
        numerator, denominator = term(k)
        above, below = denominator + numerator / above, 1 / (denominator + numerator * below)
        value = value * above * below
        if k % 2 and not (np.abs(above * below - 1) > _CONVERGED).any():
            break
    return value


def log_rising(a: float, steps: Floats) -> tuple[Floats, Floats]:
    """R = log(Gamma(a + steps) / (Gamma(a) a^steps)), and its derivative by log a.

    Both vanish as `a` grows, where the difference of two log gammas would lose their digits.
    """
    if a < _STIRLING_FROM:
        value = special.gammaln(a + steps) - special.gammaln(a) - steps * np.log(a)
        return value, a * (special.psi(a + steps) - special.psi(a)) - steps
    growth = np.log1p(steps / a)
    value = (a + steps - 0.5) * growth - steps
    slope = a * growth - steps + 0.5 * steps / (a + steps)
    for k, coefficient in enumerate(_STIRLING):
        power = -2.0 * k - 1
        value += coefficient * ((a + steps) ** power - a**power)
        slope += coefficient * power * a * ((a + steps) ** (power - 1) - a ** (power - 1))
    return value, slope


def slope_in_logarithm(function: Callable[[float], Floats], value: float) -> Floats:
    """The derivative of `function` by the logarithm of its argument, by a central difference.

    It serves for the shapes of the incomplete gamma and beta, which have no closed derivative.
    """
    factor = np.exp(_LOG_STEP)
    return (function(value * factor) - function(value / factor)) / (2 * _LOG_STEP)


def log_exponential_tail(log_hazard: Floats, upper: Mask) -> tuple[Floats, Floats]:
    """log exp(-H) where `upper`, and log(1 - exp(-H)) elsewhere; and their slopes in log H.

    The second is for an H that is not large, where it is the smaller tail.
    """
    hazard = np.exp(log_hazard)
    share = special.exprel(-hazard)
    below = log_hazard + np.log(share)
    return np.where(upper, -hazard, below), np.where(upper, -hazard, np.exp(-hazard) / share)


def log_hazard_at(scores: Floats) -> Floats:
    """log H, where 1 - exp(-H) = Phi(score). Far enough below, H is Phi(score) itself."""
    hazard = -special.log_ndtr(-scores)
    return np.where(hazard < _TINY, special.log_ndtr(scores), np.log(np.maximum(hazard, _TINY)))
