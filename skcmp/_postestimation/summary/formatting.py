"""Numbers as a summary prints them."""

import math

_SIGNIFICANT_DIGITS = 7
#: Beyond these, a number or a statistic would not fit its column without an exponent.
_SMALLEST_PLAIN, _LARGEST_PLAIN, _LARGEST_STATISTIC = 1e-4, 1e9, 1e5


def number(value: float) -> str:
    """Seven digits, as Stata gives, in at most 11 characters; nothing for NaN."""
    if math.isnan(value):
        return ""
    if value == 0:
        return "0"
    if not _SMALLEST_PLAIN <= abs(value) < _LARGEST_PLAIN:
        return f"{value:.3e}"
    whole_digits = len(str(int(abs(value))))
    return f"{value:.{max(_SIGNIFICANT_DIGITS - whole_digits, 0)}f}"


def statistic(value: float) -> str:
    if math.isnan(value):
        return ""
    return f"{value:.2f}" if abs(value) < _LARGEST_STATISTIC else f"{value:.1e}"


def p_value(value: float) -> str:
    if math.isnan(value):
        return ""
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def count(value: float, singular: str = "", plural: str = "") -> str:
    """A count, which under frequency weights need not be whole, and its noun."""
    digits = f"{value:,.2f}".removesuffix(".00")
    noun = singular if value == 1 or not singular else plural or f"{singular}s"
    return f"{digits} {noun}".rstrip()
