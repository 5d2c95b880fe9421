"""A map under which the log of a gamma variable, over its mean, is nearly standard Normal whatever its shape k.

The cube root of such a variable is about Normal, with mean 1 - 1 / 9k and variance 1 / 9k (Wilson and Hilferty 1931).
Here a softplus keeps that root positive, so the map is one to one on the whole line. NUTS and the Normal approximation
see the jumps through it. Otherwise their skew would change with alpha, which then mixes slowly and has a biased mode.

`xp` is NumPy or `pytensor.tensor`.
"""

import math
from typing import Any

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.numerics.compiling import compiled

_SHARPNESS = 5.0
"""Of the softplus. With it the lower tail is about right for shapes down to 0.1."""
_LOG_AT_ONE = math.log(math.log1p(math.exp(_SHARPNESS)))
_LINEAR_BELOW = -30.0
"""Below this the log of the softplus is its argument, to rounding."""
STIRLING_FROM = 1e3
"""The gamma shape past which the terms of its normalising constant would cancel."""


def softplus_of(x: Any, xp: Any = np) -> Any:
    """In an uncompiled graph, PyTensor's softplus is a loop in Python, and its logaddexp calls the C compiler."""
    return (x + xp.abs(x)) / 2 + xp.log1p(xp.exp(-xp.abs(x)))


def from_normal(raw: Any, shapes: Any, xp: Any = np) -> Any:
    root = _SHARPNESS * (1 - 1 / (9 * shapes) + raw / (3 * xp.sqrt(shapes)))
    bounded = xp.maximum(root, _LINEAR_BELOW)
    return 3 * (xp.log(softplus_of(bounded, xp)) + root - bounded - _LOG_AT_ONE)


def to_normal(noise: Any, shapes: Any, xp: Any = np) -> Any:
    log_softplus = noise / 3 + _LOG_AT_ONE
    bounded = xp.maximum(log_softplus, _LINEAR_BELOW)
    root = xp.exp(bounded) + xp.log(-xp.expm1(-xp.exp(bounded))) + log_softplus - bounded
    return (root / _SHARPNESS - 1 + 1 / (9 * shapes)) * 3 * xp.sqrt(shapes)


def log_slope(noise: Any, shapes: Any, xp: Any = np) -> Any:
    """The log of the derivative of `from_normal`, where it gives this noise."""
    softplus = xp.exp(xp.maximum(noise / 3 + _LOG_AT_ONE, _LINEAR_BELOW))
    return xp.log(-_SHARPNESS * xp.expm1(-softplus) / softplus) - xp.log(shapes) / 2


@compiled
def of_an_exponential(raw: float) -> tuple[float, float, float]:
    """`from_normal` at a shape of 1, its derivative, and the derivative of that one's log."""
    root = _SHARPNESS * (8 / 9 + raw / 3)
    bounded = max(root, _LINEAR_BELOW)
    softplus = max(bounded, 0.0) + math.log1p(math.exp(-abs(bounded)))
    sigmoid = -math.expm1(-softplus)
    noise = 3 * (math.log(softplus) + root - bounded - _LOG_AT_ONE)
    return noise, _SHARPNESS * sigmoid / softplus + 1e-300, _SHARPNESS / 3 * (1 - sigmoid - sigmoid / softplus)


@compiled
def with_derivatives(shapes: Floats, rows: Floats, raw: Floats, noise: Floats, parts: Floats) -> float:
    """Put into `noise` the `from_normal` of the raw values at the shapes plus the `rows`. Returns their log density.

    `parts` gets four rows of derivatives: of the noise in the raw value and in the shape, and of the log density in the
    same, but for a digamma function in the last.
    """
    log_prior = 0.0
    for h in range(len(raw)):
        shape, total, log_shape = shapes[h], shapes[h] + rows[h], math.log(shapes[h])
        root_in_raw = _SHARPNESS / (3 * math.sqrt(total))
        root = _SHARPNESS * (1 - 1 / (9 * total)) + root_in_raw * raw[h]
        root_in_shape = _SHARPNESS / (9 * total**2) - root_in_raw * raw[h] / (2 * total)
        bounded = max(root, _LINEAR_BELOW)
        softplus = max(bounded, 0.0) + math.log1p(math.exp(-abs(bounded)))
        sigmoid = -math.expm1(-softplus)
        noise[h], in_root = 3 * (math.log(softplus) + root - bounded - _LOG_AT_ONE), 3 * sigmoid / softplus
        growth = math.expm1(noise[h])
        if shape > STIRLING_FROM:
            constant = (log_shape - math.log(2 * math.pi)) / 2 - 1 / (12 * shape)
        else:
            constant = shape * (log_shape - 1) - math.lgamma(shape)
        log_prior += shape * (noise[h] - growth) + constant + math.log(in_root * root_in_raw)
        density_in_root = 1 - sigmoid - in_root / 3 - shape * growth * in_root
        parts[0, h], parts[1, h] = in_root * root_in_raw, in_root * root_in_shape
        parts[2, h] = density_in_root * root_in_raw
        parts[3, h] = density_in_root * root_in_shape + noise[h] - growth + log_shape - 1 / (2 * total)
    return log_prior
