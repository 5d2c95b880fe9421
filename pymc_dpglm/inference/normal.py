"""A Normal distribution that is close to a posterior, found from the gradient of its log density.

It starts as Laplace's approximation, at the mode. The model's coordinates scale each penalised coefficient by its
conditional standard deviation, so the joint mode of a tau is near that of its marginal posterior, and not at zero.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import optimize

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.inference.density import Evaluation

Density: TypeAlias = Callable[[Floats], Evaluation]

_ROUNDS, _ITERATIONS = 8, 60
"""Each round finds the curvature, and then takes this many quasi-Newton steps at most."""

_AT_THE_MODE = 0.5
"""The length of a Newton step, in standard deviations, under which the curvature is not found again."""

DIFFERENCE = 1e-3
"""The step of finite differences, in standard deviations."""

_WIDEST = 4.0
"""The model's coordinates have standard deviations near one. No direction is taken to be wider than this."""


class Normal(NamedTuple):
    """`mean + root @ z` for a standard Normal z. `converged` says whether the search reached a mode."""

    mean: Floats
    root: Floats
    converged: bool

    def draws(self, size: int, rng: np.random.Generator) -> Floats:
        return self.mean + rng.standard_normal((size, len(self.mean))) @ self.root.T


def gradient_changes(density: Density, position: Floats, gradient: Floats, root: Floats) -> Floats:
    """`root.T` times minus the Hessian, by differences of the gradient along the root's columns."""
    changes = np.array([gradient - density(position + DIFFERENCE * column).gradient for column in root.T])
    return np.nan_to_num(changes, posinf=0.0, neginf=0.0) / DIFFERENCE


def _root_at(density: Density, position: Floats, gradient: Floats, root: Floats) -> Floats:
    """A square root of the inverse curvature. `root` is an earlier guess at it.

    Where the density is not concave, a direction counts by the size of its curvature.
    """
    hessian = np.linalg.solve(root.T, gradient_changes(density, position, gradient, root))
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return vectors / np.sqrt(np.maximum(np.abs(values), _WIDEST**-2))


def _climb(density: Density, start: Floats, value: float, root: Floats) -> Floats:
    """L-BFGS in the coordinates that `root` whitens."""

    def loss(steps: Floats) -> tuple[float, Floats]:
        found, gradient, _ = density(start + root @ steps)
        # The line search backs off from a high plateau, but gives up at an infinite value.
        if not (found > value - 1e3 and np.isfinite(gradient).all()):
            return 1e3, np.zeros(len(steps))
        return value - found, -gradient @ root

    options = {"maxiter": _ITERATIONS, "maxcor": 30, "gtol": 0.02, "ftol": 0.0}
    return start + root @ optimize.minimize(loss, 0 * start, jac=True, method="L-BFGS-B", options=options).x


def laplace(density: Density, start: Floats, root: Floats | None = None) -> Normal:
    """The Normal at the mode, with the curvature there. `root` is that of an earlier guess at it."""
    position, root = start, np.eye(len(start)) if root is None else root
    value, gradient, _ = density(position)
    for _ in range(_ROUNDS if math.isfinite(value) else 0):
        position = _climb(density, position, value, root)
        value, gradient, _ = density(position)
        root = _root_at(density, position, gradient, root)
        if np.linalg.norm(gradient @ root) < _AT_THE_MODE:
            return Normal(position, root, True)
    return Normal(position, root, False)
