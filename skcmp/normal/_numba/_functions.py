"""The functions of `_elementwise` for vectors of lanes: branch-free, and emitted inline.

The coefficients, lowest power first, are near-minimax fits in extended precision. Each
approximation is within 4e-16 of its function, before rounding.
"""

import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types

from .. import _elementwise as elementwise
from ._lanes import DOUBLES, INTEGERS, QUAD, WIDTH, call, implements, lanes, mask, outlined, pick

# fmt: off
EXP = (  # exp(r), for |r| < log(2) / 2
    1.0, 1.0, 0.5000000000000006, 0.1666666666666667, 0.04166666666657311, 0.00833333333332576,
    0.001388888893250203, 0.00019841269875817556, 2.480150432995773e-05, 2.755725433512885e-06,
    2.762636433417063e-07, 2.5105610490178398e-08,
)
LOG = (  # log((1 + s) / (1 - s)) / s, in powers of s^2, for |s| < 0.172
    2.0, 0.666666666666667, 0.3999999999989924, 0.2857142862609589, 0.2222221111514416,
    0.18182890556695602, 0.1533167403016786, 0.1461703754879165,
)
TAIL_NUMERATOR = (  # Phi(-x) / phi(x), for x >= 0
    1.2533141373154997, 2.011235161686166, 1.5906882615557805, 0.7990009126581971,
    0.2785280944129185, 0.06966127611947219, 0.012510566343879223, 0.0015629343736025178,
    0.00012442229106681633, 4.898417253151736e-06,
)
TAIL_DENOMINATOR = (
    1.0, 2.40261804445604, 2.686197448125691, 1.8454384614197248, 0.865585346374732,
    0.29078981489411265, 0.0712144136844205, 0.012634988634630468, 0.0015678327908576677,
    0.00012442229106681142, 4.898417253151738e-06,
)
QUANTILE_NUMERATOR = (  # -quantile(p), in powers of sqrt(-log(p)) - 0.75, for 1e-305 < p <= 0.5
    -0.17582128063978555, 1.4131217335080828, 7.495476880887141, 13.315245242094589,
    12.085975462409264, 6.343311183018462, 2.011007148403888, 0.3813915889966748,
    0.040588616951814045, 0.0021616273210080254, 4.8222184712148693e-05, 3.143677475870985e-07,
)
QUANTILE_DENOMINATOR = (
    1.0, 4.337355971239292, 7.6437977119283955, 7.145649473787243, 3.896950872258933,
    1.283476307031969, 0.2523214334066001, 0.02766685021709341, 0.0015038494460030316,
    3.393189350217008e-05, 2.2229106215801778e-07,
)
# fmt: on

ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the lowest bits
MANTISSA_BITS = 52
SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
TWO_TO_52_BITS = 0x4330000000000000
SMALLEST_NORMAL = 2.0**-1022


def multiply_add(x: Any, y: Any, z: Any) -> Any:
    """Return ``x * y + z``, in one instruction where the processor has it."""
    return x * y + z


def total(x: Any) -> float:
    """Return the sum of the lanes."""
    return float(sum(x))


def dot(x: Any, y: Any) -> float:
    """Return the sum of the lanes' products."""
    return total(x * y)


def _all(value: float) -> Any:
    return DOUBLES(value)


def _all_bits(value: int) -> Any:
    return INTEGERS(value)


def _replace(builder: Any, x: Any, symbol: str, limit: float, new: float, old: Any) -> Any:
    """Emit `new` where `x` compares with `limit` as `symbol` says, and `old` elsewhere."""
    return builder.select(builder.fcmp_ordered(symbol, x, _all(limit)), _all(new), old)


def _horner(builder: Any, x: Any, *polynomials: Sequence[float]) -> list[Any]:
    """Emit several polynomials in `x` with their steps interleaved, so that they overlap."""
    values = [_all(coefficients[-1]) for coefficients in polynomials]
    for power in reversed(range(max(map(len, polynomials)))):
        for i, coefficients in enumerate(polynomials):
            if power < len(coefficients) - 1:
                values[i] = _multiply_add(builder, values[i], x, _all(coefficients[power]))
    return values


def _polynomial(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    even, odd = _horner(builder, builder.fmul(x, x), coefficients[::2], coefficients[1::2])
    return _multiply_add(builder, odd, x, even)


def _rational(builder: Any, x: Any, above: Sequence[float], below: Sequence[float]) -> Any:
    return builder.fdiv(*_horner(builder, x, above, below))


@implements(multiply_add, lanes, lanes, lanes)
def _multiply_add(builder: Any, x: Any, y: Any, z: Any) -> Any:
    return call(builder, "fmuladd", x, y, z)


@implements(total, lanes, returns=types.float64)
def _total(builder: Any, x: Any) -> Any:
    while (half := x.type.count // 2) > 0:
        x = builder.fadd(*(pick(builder, x, x, range(k, k + half)) for k in (0, half)))
    return builder.extract_element(x, ir.IntType(32)(0))


@implements(dot, lanes, lanes, returns=types.float64)
def _dot(builder: Any, x: Any, y: Any) -> Any:
    sums = None
    for start in range(0, WIDTH, QUAD):
        parts = [pick(builder, vector, vector, range(start, start + QUAD)) for vector in (x, y)]
        sums = builder.fmul(*parts) if sums is None else call(builder, "fmuladd", *parts, sums)
    return _total(builder, sums)


@implements(elementwise.where, mask, lanes, lanes)
def _where(builder: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    return builder.select(condition, if_true, if_false)


@implements(elementwise.anywhere, mask, returns=types.boolean)
def _anywhere(builder: Any, condition: Any) -> Any:
    bits = ir.IntType(WIDTH)
    return builder.icmp_unsigned("!=", builder.bitcast(condition, bits), bits(0))


@implements(elementwise.clip, lanes, lanes, lanes)
def _clip(builder: Any, x: Any, low: Any, high: Any) -> Any:
    x = builder.select(builder.fcmp_ordered("<", x, low), low, x)
    return builder.select(builder.fcmp_ordered(">", x, high), high, x)


@implements(elementwise.ceil, lanes)
def _ceil(builder: Any, x: Any) -> Any:
    return call(builder, "ceil", x)


@implements(elementwise.sqrt, lanes)
def _sqrt(builder: Any, x: Any) -> Any:
    return call(builder, "sqrt", x)


@implements(elementwise.exp, lanes)
@outlined
def _exp(builder: Any, x: Any) -> Any:
    """Emit ``2^k exp(r)``, with ``x = k log(2) + r``; zero below -708, meaningless above 709."""
    shifted = _multiply_add(builder, x, _all(1 / math.log(2)), _all(ROUNDER + 1023))
    k = builder.fsub(shifted, _all(ROUNDER + 1023))
    r = _multiply_add(builder, k, _all(-math.log(2)), x)
    power = builder.shl(builder.bitcast(shifted, INTEGERS), _all_bits(MANTISSA_BITS))
    value = builder.fmul(_polynomial(builder, r, EXP), builder.bitcast(power, DOUBLES))
    return _replace(builder, x, "<", -708.0, 0.0, value)


@outlined
def _positive_log(builder: Any, x: Any) -> Any:
    """Emit ``k log(2) + log(m)``, with ``x = 2^k m`` and ``m`` within a factor sqrt(2) of 1."""
    one_bits = 1023 << MANTISSA_BITS
    bits = builder.add(builder.bitcast(x, INTEGERS), _all_bits(one_bits - SQRT_HALF_BITS))
    exponent = builder.or_(builder.lshr(bits, _all_bits(MANTISSA_BITS)), _all_bits(TWO_TO_52_BITS))
    k = builder.fsub(builder.bitcast(exponent, DOUBLES), _all(2.0**52 + 1023))
    fraction = builder.and_(bits, _all_bits(2**MANTISSA_BITS - 1))
    m = builder.bitcast(builder.add(fraction, _all_bits(SQRT_HALF_BITS)), DOUBLES)
    s = builder.fdiv(builder.fsub(m, _all(1.0)), builder.fadd(m, _all(1.0)))
    series = _polynomial(builder, builder.fmul(s, s), LOG)
    return _multiply_add(builder, s, series, builder.fmul(k, _all(math.log(2))))


@implements(elementwise.log, lanes)
def _log(builder: Any, x: Any) -> Any:
    """Emit the logarithm of a finite `x`; NaN unless it is positive and not subnormal."""
    normal = builder.fcmp_ordered(">=", x, _all(SMALLEST_NORMAL))
    return builder.select(normal, _positive_log(builder, x), _all(math.nan))


@implements(elementwise.tail_ratio, lanes)
@outlined
def _tail_ratio(builder: Any, x: Any) -> Any:
    x = _replace(builder, x, ">", 1e25, 1e25, x)  # keeps the polynomials finite
    return _rational(builder, x, TAIL_NUMERATOR, TAIL_DENOMINATOR)


@implements(elementwise.cdf, lanes)
def _cdf(builder: Any, x: Any) -> Any:
    exponent = builder.fmul(builder.fmul(_all(-0.5), x), x)
    density = builder.fmul(_all(elementwise.PEAK_DENSITY), _exp(builder, exponent))
    tail = builder.fmul(density, _tail_ratio(builder, call(builder, "fabs", x)))
    negative = builder.fcmp_ordered("<", x, _all(0.0))
    return builder.select(negative, tail, builder.fsub(_all(1.0), tail))


@implements(elementwise.quantile, lanes)
def _quantile(builder: Any, p: Any) -> Any:
    """Emit the quantile, for ``1e-305 < p < 1``."""
    complement = builder.fsub(_all(1.0), p)
    negative = builder.fcmp_ordered("<", p, complement)
    log_tail = _positive_log(builder, builder.select(negative, p, complement))
    size = _tail_quantile(builder, log_tail)
    return builder.select(negative, builder.fneg(size), size)


@outlined
def _tail_quantile(builder: Any, log_tail: Any) -> Any:
    r = builder.fsub(_sqrt(builder, builder.fneg(log_tail)), _all(0.75))
    return _rational(builder, r, QUANTILE_NUMERATOR, QUANTILE_DENOMINATOR)
