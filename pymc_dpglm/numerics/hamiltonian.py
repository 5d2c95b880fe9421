"""The one leapfrog integrator and the one acceptance rule (Neal 2011, "MCMC using Hamiltonian dynamics").

Momenta are standard Normal. Any metric is part of a target's `drift` and of its gradient.
"""

import math
from collections.abc import Callable
from typing import Any

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.numerics.compiling import generic


def leapfrog(
    log_density: Callable[[Floats, Floats, Any], float],
    drift: Callable[[Floats, Floats, float, Any], None],
    target: Any,
    position: Floats,
    momentum: Floats,
    gradient: Floats,
    step_size: float,
    n_steps: int,
) -> float:
    """Advance the three vectors in place, and return the last log density. It stops where that is NaN or -inf.

    `gradient` starts as that at the position. `log_density(position, gradient, target)` fills it in, and
    `drift(position, momentum, step_size, target)` moves the position.
    """
    value = math.nan
    for _ in range(n_steps):
        momentum += step_size / 2 * gradient
        drift(position, momentum, step_size, target)
        value = log_density(position, gradient, target)
        if not value > -math.inf:
            break
        momentum += step_size / 2 * gradient
    return value


compiled_leapfrog = generic(leapfrog)
"""For compiled code, whose `log_density` and `drift` are compiled too."""


def acceptance_probability(log_ratio: float) -> float:
    """A NaN is a rejection."""
    return 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))


def robbins_monro(
    size: float, acceptance: float, wanted: float, sweeps: int, largest: float, *, gain: float = 0.7
) -> float:
    """A proposal's size after one step of stochastic approximation (Andrieu and Thoms 2008) to an acceptance rate."""
    gain *= (1 + sweeps / 10) ** -0.75
    return min(max(size * math.exp(gain * (acceptance - wanted)), 1e-4), largest)
