"""The tail of the gamma process's Levy measure, E1, and its inverse. Jumps are given by their logs."""

import math

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.numerics.compiling import compiled, filling

_RECIPROCALS = 1 / np.maximum(np.arange(30), 1)


@compiled
def tail(log_jump: float) -> float:
    """E1(J): the expected number of jumps above J, for alpha = 1."""
    jump = math.exp(log_jump)
    if jump <= 2.0:
        term, total = -1.0, -np.euler_gamma - log_jump
        for k in range(1, 30):
            term *= -jump * _RECIPROCALS[k]
            total += term * _RECIPROCALS[k]
            if abs(term) < 1e-17:
                break
        return total
    fraction = 0.0
    for k in range(50, 0, -1):
        fraction = k * k / (jump + 2 * k + 1 - fraction)
    return math.exp(-jump) / (jump + 1 - fraction)


@compiled
def inverse_tail(count: float) -> float:
    """The log jump at which `tail` equals `count`, which is positive."""
    if count > 0.4:
        log_jump = -np.euler_gamma - count
        log_jump += math.exp(log_jump)
    else:
        log_jump = math.log(math.log1p(0.5 / count) / (1 + 0.2 / math.log1p(1 / count)))
    # log E1 is concave in the log jump, so Newton's method on it cannot cycle.
    for _ in range(50):
        value = tail(log_jump)
        step = math.log(value / count) * value * math.exp(math.exp(log_jump))
        log_jump += step
        if not abs(step) > 1e-8:
            break
    return log_jump


@filling(lambda log_jumps: np.empty(len(log_jumps)))
def tails(log_jumps: Floats, counts: Floats) -> None:
    """`tail` of each element of a vector."""
    for h in range(len(counts)):
        counts[h] = tail(log_jumps[h])


@filling(lambda counts: np.empty(len(counts)))
def inverse_tails(counts: Floats, log_jumps: Floats) -> None:
    """`inverse_tail` of each element of a vector."""
    for h in range(len(counts)):
        log_jumps[h] = inverse_tail(counts[h])
