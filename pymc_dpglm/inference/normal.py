"""A Normal distribution that is close to a posterior, found from the gradient of its log density.

It starts as Laplace's approximation, at the mode. The model's coordinates scale each penalised coefficient by its
conditional standard deviation, so the joint mode of a tau is near that of its marginal posterior, and not at zero.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.inference.direct.density import LogPosterior
from pymc_dpglm.numerics.climbing import ITERATIONS, climb

MOST_PARAMETERS = 1500
"""The curvature is a dense matrix, and each of its columns costs a pass over the rows."""

_ROUNDS = 8
"""Each takes some quasi-Newton steps, and then finds the curvature."""

_AT_THE_MODE = 0.5
"""The length of a Newton step, in standard deviations, under which the curvature is not found again."""

DIFFERENCE = 1e-3
"""The step of finite differences, in standard deviations."""

_WIDEST, _WIDEST_COEFFICIENT = 4.0, 100.0
"""The model's coordinates have standard deviations near one, and no direction is taken to be wider than the first.

The coefficients may be far wider, as under heavy censoring, and their priors keep their curvature from vanishing.
"""


class Normal(NamedTuple):
    """`mean + root @ z` for a standard Normal z. `converged` says whether the search reached a mode."""

    mean: Floats
    root: Floats
    converged: bool

    def draws(self, size: int, rng: np.random.Generator) -> Floats:
        return self.mean + rng.standard_normal((size, len(self.mean))) @ self.root.T


def gradient_changes(density: LogPosterior, position: Floats, gradient: Floats, root: Floats) -> Floats:
    """`root.T` times minus the Hessian, by differences of the gradient along the root's columns."""
    changes = np.array([gradient - density(position + DIFFERENCE * column).gradient for column in root.T])
    return np.nan_to_num(changes, posinf=0.0, neginf=0.0) / DIFFERENCE


def _root_at(density: LogPosterior, position: Floats, gradient: Floats, root: Floats) -> Floats:
    """A square root of the inverse curvature. `root` is an earlier guess at it.

    Where the density is not concave, a direction counts by the size of its curvature.
    """
    hessian = np.linalg.solve(root.T, gradient_changes(density, position, gradient, root))
    widest = np.where(density.layout.of_coefficients, _WIDEST_COEFFICIENT, _WIDEST)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 * np.outer(widest, widest))
    return widest[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1.0))


def laplace(density: LogPosterior) -> Normal:
    """The Normal at the mode, with the curvature there."""
    position, root = density.start, np.eye(len(density.start))
    value, gradient, _ = density(position)
    for _ in range(_ROUNDS if math.isfinite(value) else 0):
        # Stopping short costs another curvature, and so a pass over the rows for each parameter.
        position = climb(density, position, root, max(ITERATIONS, len(position)))
        value, gradient, _ = density(position)
        root = _root_at(density, position, gradient, root)
        if np.linalg.norm(gradient @ root) < _AT_THE_MODE:
            return Normal(position, root, True)
    return Normal(position, root, False)
