"""Special functions for compiled loops: an exp that vectorises, a finiteness test and digamma."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from pymc_dpglm.numerics.compiling import inlined

_UNDERFLOW = -700.0
_OVERFLOW = 700.0
_LOG2_E = 1 / math.log(2)
_LOG_2 = math.log(2)
_EXPONENT_BIAS = 2.0**52 + 1023
_TAYLOR = tuple(1 / math.factorial(k) for k in range(12))


@intrinsic
def _low_bits_as_exponent(_context: Any, _value: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], context.get_value_type(types.int64))
        return builder.bitcast(builder.shl(bits, bits.type(52)), args[0].type)

    return types.float64(types.float64), generate


@inlined
def vector_exp(x: float) -> float:
    """exp(x) to 13 digits, zero below -700 and exp(700) above 700. The C library's exp does not vectorise."""
    bounded = x if x > _UNDERFLOW else _UNDERFLOW
    bounded = bounded if bounded < _OVERFLOW else _OVERFLOW
    power = np.rint(bounded * _LOG2_E)
    r = bounded - power * _LOG_2
    c, square = _TAYLOR, r * r
    even = c[0] + square * (c[2] + square * (c[4] + square * (c[6] + square * (c[8] + square * c[10]))))
    odd = c[1] + square * (c[3] + square * (c[5] + square * (c[7] + square * (c[9] + square * c[11]))))
    value = (even + r * odd) * _low_bits_as_exponent(power + _EXPONENT_BIAS)
    return value if x > _UNDERFLOW else 0.0


@inlined
def finite(x: float) -> bool:
    """Numba's math.isfinite tests x - x, which the compiler folds to zero once sums may be reordered."""
    return abs(x) < math.inf


@inlined
def digamma(x: float) -> float:
    """The derivative of log Gamma, for x > 0."""
    shift = 0.0
    while x < 10.0:
        shift += 1 / x
        x += 1.0
    r = 1 / (x * x)
    return math.log(x) - 0.5 / x - r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132)))) - shift
