"""exp and log for compiled loops. Unlike the C library's they vectorise: see benchmarks/speed/vector_math.py."""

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
_TAYLOR = tuple(1 / math.factorial(k) for k in range(12))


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
def exp(x: float) -> float:
    """To 13 digits, as 2^p exp(r) with a Taylor series for r. It is zero below -700 and for NaN, and capped at 700."""
    bounded = x if x > -LARGEST_EXPONENT else -LARGEST_EXPONENT
    bounded = bounded if bounded < LARGEST_EXPONENT else LARGEST_EXPONENT
    power = np.rint(bounded * _LOG2_E)
    r = bounded - power * _LOG_2
    c, square = _TAYLOR, r * r
    even = square * (c[2] + square * (c[4] + square * (c[6] + square * (c[8] + square * c[10]))))
    odd = c[1] + square * (c[3] + square * (c[5] + square * (c[7] + square * (c[9] + square * c[11]))))
    value = (1 + (even + r * odd)) * _low_bits_as_exponent(power + _EXPONENT_BIAS)
    return value if x > -LARGEST_EXPONENT else 0.0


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
