"""Elementary and special functions for compiled loops. Unlike the C library's, they vectorise.

The module can stand in for NumPy as the `xp` of a domain's methods.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_dpglm.numerics.compiling import inlined

LARGEST_EXPONENT = 700.0
_LOG2_E = 1 / math.log(2)
_LOG_2 = math.log(2)
_EXPONENT_BIAS = 2.0**52 + 1023
_ONE_BITS, _ROOT_HALF_BITS = np.array([1.0, math.sqrt(0.5)]).view(np.int64).tolist()
_TAYLOR = tuple(1 / math.factorial(k) for k in range(20))
_HALF_LOG_2_PI = math.log(2 * math.pi) / 2


@intrinsic
def _low_bits_as_exponent(_context: Any, _value: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], ir.IntType(64))
        return builder.bitcast(builder.shl(bits, bits.type(52)), args[0].type)

    return types.float64(types.float64), generate


@intrinsic
def _mantissa_and_power(_context: Any, _value: Any) -> Any:
    """m and p such that the value is m 2^p, with m between the roots of a half and of two."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        long, short, double = ir.IntType(64), ir.IntType(32), args[0].type
        bits = builder.add(builder.bitcast(args[0], long), long(_ONE_BITS - _ROOT_HALF_BITS))
        mantissa = builder.add(builder.and_(bits, long(2**52 - 1)), long(_ROOT_HALF_BITS))
        power = builder.sub(builder.trunc(builder.lshr(bits, long(52)), short), short(1023))
        parts = builder.bitcast(mantissa, double), builder.sitofp(power, double)
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(types.float64, 2)(types.float64), generate


@inlined
def finite(x: float) -> bool:
    """Numba's math.isfinite tests x - x, which the compiler folds to zero once sums may be reordered."""
    return abs(x) < math.inf


@inlined
def _exp_parts(x: float) -> tuple[float, float]:
    """t and a power of two s, such that exp(x) is (1 + t) s."""
    bounded = x if x > -LARGEST_EXPONENT else -LARGEST_EXPONENT
    bounded = bounded if bounded < LARGEST_EXPONENT else LARGEST_EXPONENT
    power = np.rint(bounded * _LOG2_E)
    r = bounded - power * _LOG_2
    c, square = _TAYLOR, r * r
    even = square * (c[2] + square * (c[4] + square * (c[6] + square * (c[8] + square * c[10]))))
    odd = c[1] + square * (c[3] + square * (c[5] + square * (c[7] + square * (c[9] + square * c[11]))))
    return even + r * odd, _low_bits_as_exponent(power + _EXPONENT_BIAS)


@inlined
def exp(x: float) -> float:
    """To 13 digits. It is zero below -700 and for NaN, and exp(700) above 700."""
    rest, scale = _exp_parts(x)
    value = (1 + rest) * scale
    return value if x > -LARGEST_EXPONENT else 0.0


@inlined
def expm1(x: float) -> float:
    """For x from 0 to 700."""
    rest, scale = _exp_parts(x)
    value = (1 + rest) * scale - 1
    return rest if scale == 1 else value


@inlined
def _log_near_one(excess: float) -> float:
    """log(1 + excess), from the series of the inverse hyperbolic tangent."""
    s = excess / (2 + excess)
    a = s * s
    b = a * a
    even = 2 + b * (2 / 5 + b * (2 / 9 + b * (2 / 13 + b * (2 / 17))))
    odd = 2 / 3 + b * (2 / 7 + b * (2 / 11 + b * (2 / 15 + b * (2 / 19))))
    return s * (even + a * odd)


@inlined
def log(x: float) -> float:
    """To 15 digits, except that it is about -709 for all subnormal numbers."""
    mantissa, power = _mantissa_and_power(x)
    value = _log_near_one(mantissa - 1) + power * _LOG_2
    value = value if x < math.inf else x
    otherwise = -math.inf if x == 0 else math.nan
    return value if x > 0 else otherwise


@inlined
def log1p(x: float) -> float:
    """For finite x that is not negative."""
    mantissa, power = _mantissa_and_power(1 + x)
    excess = mantissa - 1
    return _log_near_one(x if power == 0 else excess) + power * _LOG_2


@inlined
def sqrt(x: float) -> float:
    return math.sqrt(x)


@inlined
def sin(x: float) -> float:
    """For x within a quarter turn of zero."""
    c, a = _TAYLOR, x * x
    high = c[11] - a * (c[13] - a * (c[15] - a * (c[17] - a * c[19])))
    return x * (c[1] - a * (c[3] - a * (c[5] - a * (c[7] - a * (c[9] - a * high)))))


@inlined
def _rising(x: float) -> tuple[float, float]:
    """x (x + 1) ... (x + 7), which takes Gamma(x) to where Stirling's series is accurate, and its derivative."""
    q = x * (x + 7)
    first, second = q * (q + 6), (q + 10) * (q + 12)
    return first * second, (2 * x + 7) * ((2 * q + 6) * second + (2 * q + 22) * first)


@inlined
def lgamma(x: float) -> float:
    """log Gamma, for x from 0 to 1e38. Elsewhere it is not finite."""
    y = x + 8
    r = 1 / (y * y)
    series = 1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r * (1 / 1188 - r * (691 / 360360)))))
    value = (y - 0.5) * log(y) - y + _HALF_LOG_2_PI + series * r * y - log(_rising(x)[0])
    return value if x > 0 else math.inf


@inlined
def digamma(x: float) -> float:
    """The derivative of log Gamma, for x from 0 to 1e38."""
    y, (product, slope) = x + 8, _rising(x)
    r = 1 / (y * y)
    series = y / 2 + 1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r * (1 / 132 - r * (691 / 32760)))))
    return log(y) - r * series - slope / product
