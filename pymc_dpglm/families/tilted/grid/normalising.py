"""A map under which the log of a gamma variable, over its mean, is nearly standard Normal whatever its shape k.

The cube root of such a variable is about Normal, with mean 1 - 1 / 9k and variance 1 / 9k (Wilson and Hilferty 1931).
Here a softplus keeps that root positive, so the map is one to one on the whole line. NUTS and the Normal approximation
see the jumps through it. Otherwise their skew would change with alpha, which then mixes slowly and has a biased mode.

`xp` is NumPy or `pytensor.tensor`.
"""

import math
from typing import Any

import numpy as np

SHARPNESS = 5.0
"""Of the softplus. With it the lower tail is about right for shapes down to 0.1."""
LOG_AT_ONE = math.log(math.log1p(math.exp(SHARPNESS)))
LINEAR_BELOW = -30.0
"""Below this the log of the softplus is its argument, to rounding."""


def from_normal(raw: Any, shapes: Any, xp: Any = np) -> Any:
    root = SHARPNESS * (1 - 1 / (9 * shapes) + raw / (3 * xp.sqrt(shapes)))
    bounded = xp.maximum(root, LINEAR_BELOW)
    # PyTensor 3 would compile its logaddexp, even in a graph that it leaves uncompiled.
    softplus = np.logaddexp(0.0, bounded) if xp is np else xp.softplus(bounded)
    return 3 * (xp.log(softplus) + root - bounded - LOG_AT_ONE)


def to_normal(noise: Any, shapes: Any, xp: Any = np) -> Any:
    log_softplus = noise / 3 + LOG_AT_ONE
    bounded = xp.maximum(log_softplus, LINEAR_BELOW)
    root = xp.exp(bounded) + xp.log(-xp.expm1(-xp.exp(bounded))) + log_softplus - bounded
    return (root / SHARPNESS - 1 + 1 / (9 * shapes)) * 3 * xp.sqrt(shapes)


def log_slope(noise: Any, shapes: Any, xp: Any = np) -> Any:
    """The log of the derivative of `from_normal`, where it gives this noise."""
    softplus = xp.exp(xp.maximum(noise / 3 + LOG_AT_ONE, LINEAR_BELOW))
    return xp.log(-SHARPNESS * xp.expm1(-softplus) / softplus) - xp.log(shapes) / 2
