"""The search for a mode, which starts the samplers and centres the Normal approximation."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from pymc_dpglm.core.arrays import Floats

ITERATIONS = 60
_PLATEAU = 1e3
"""The line search backs off from a high plateau, but gives up at an infinite value."""


def climb(density: Callable[[Floats], Any], start: Floats, root: Any, iterations: int = ITERATIONS) -> Floats:
    """Some steps of L-BFGS (Liu and Nocedal 1989), in the coordinates that `root` whitens.

    `density` returns the log density and then its gradient.
    """
    first, first_gradient, *_ = density(start)

    def loss(steps: Floats) -> tuple[float, Floats]:
        value, gradient, *_ = density(start + root @ steps) if steps.any() else (first, first_gradient)
        if not (value > first - _PLATEAU and np.isfinite(gradient).all()):
            return _PLATEAU, np.zeros(len(steps))
        return first - value, -gradient @ root

    options = {"maxiter": iterations, "maxcor": 30, "gtol": 0.02, "ftol": 0.0}
    return start + root @ optimize.minimize(loss, 0 * start, jac=True, method="L-BFGS-B", options=options).x
