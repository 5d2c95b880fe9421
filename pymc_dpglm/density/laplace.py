"""A Normal distribution that is close to a posterior, found from the gradient of its log density.

It starts as Laplace's approximation, at the mode. The model's coordinates scale each penalised coefficient by its
conditional standard deviation, so the joint mode of a tau is near that of its marginal posterior, and not at zero.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.density.log_posterior import Evaluation, LogPosterior, PointLayout
from pymc_dpglm.density.subsampling import SEED, subsampled
from pymc_dpglm.numerics.climbing import ITERATIONS, climb

MOST_PARAMETERS = 1500
"""The curvature is a dense matrix, and each of its columns costs a pass over the rows."""

_ROUNDS = 8
"""Each takes some quasi-Newton steps, and then finds the curvature."""

_AT_THE_MODE = 0.5
"""The length of a Newton step, in standard deviations, under which the curvature is not found again."""

_CORRECTIONS = 32
"""A subsample gets ten or twenty directions wrong: those along which the whole likelihood is flat but bent."""

DIFFERENCE = 1e-3
"""The step of finite differences, in standard deviations."""

_WIDEST, _WIDEST_COEFFICIENT = 4.0, 100.0
"""The model's coordinates have standard deviations near one, and no direction is taken to be wider than the first.

The coefficients may be far wider, as under heavy censoring, and their priors keep their curvature from vanishing.
"""

_WIDEST_IN_A_SEARCH = 30.0
"""With many rows the mode can lie a hundred units away, along a direction in which the likelihood is flat."""


class Approximation(NamedTuple):
    """`mean + root @ z` for a standard Normal z. `converged` says whether the search reached a mode."""

    mean: Floats
    root: Floats
    converged: bool

    def draws(self, size: int, rng: np.random.Generator) -> Floats:
        return self.mean + rng.standard_normal((size, len(self.mean))) @ self.root.T


def gradient_changes(density: LogPosterior, position: Floats, gradient: Floats, root: Floats) -> Floats:
    """`root.T` times minus the Hessian, by differences of the gradient along the root's columns."""
    changes = gradient - density.at_each(position + DIFFERENCE * root.T)[1]
    return np.nan_to_num(changes, posinf=0.0, neginf=0.0) / DIFFERENCE


def _hessian(density: LogPosterior, position: Floats, gradient: Floats, root: Floats) -> Floats:
    """With its sign changed. `root` is a guess at a square root of its inverse."""
    return np.linalg.solve(root.T, gradient_changes(density, position, gradient, root)).astype(float)


def _corrected(density: LogPosterior, position: Floats, gradient: Floats, root: Floats) -> Floats:
    """`_hessian` from a few passes over the rows, where `root` is wrong in only a few directions.

    The method of Lanczos (1950) finds those directions, and the curvature along them is made exact.
    """
    direction, known, products = np.zeros(len(root)), np.empty((0, len(root))), []
    for noise in np.random.default_rng(SEED).standard_normal((min(_CORRECTIONS, len(root)), len(root))):
        direction = direction + 1e-6 * noise  # This starts the search, and starts it again if nothing new was found.
        for _ in range(2):  # Once leaves rounding errors that grow.
            direction = direction - known @ direction @ known
        known = np.vstack([known, direction / np.linalg.norm(direction)])
        products.append(direction := gradient_changes(density, position, gradient, root @ known[-1:].T)[0] @ root)
    errors, inverse = products - known, np.linalg.inv(root)
    change = known.T @ errors + errors.T @ known - known.T @ (errors @ known.T) @ known
    return inverse.T @ (np.eye(len(root)) + change) @ inverse


def _inverse_root(hessian: Floats, layout: PointLayout, limit: float = _WIDEST) -> Floats:
    """Where the density is not concave, a direction counts by the size of its curvature."""
    widest = np.where(layout.of_coefficients, _WIDEST_COEFFICIENT, limit)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 * np.outer(widest, widest))
    return widest[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1.0))


def _root_at(density: LogPosterior, position: Floats, there: Evaluation, root: Floats) -> Floats:
    """A square root of the inverse curvature. `root` is an earlier guess at it."""
    if (sample := subsampled(density, position, there.log_likelihood, root)) is None:
        return _inverse_root(_hessian(density, position, there.gradient, root), density.layout)
    some = density.of_rows(*sample)
    root = _inverse_root(_hessian(some, position, some(position).gradient, root), density.layout)
    return _inverse_root(_corrected(density, position, there.gradient, root), density.layout)


def _first_guess(density: LogPosterior, there: Evaluation) -> tuple[Floats, Floats]:
    """A position and a root, from a subsample if the rows are many. The search over them all is then short."""
    position, root = density.start, np.eye(len(density.start))
    if (sample := subsampled(density, position, there.log_likelihood, root)) is None:
        return position, root
    rows, weights = sample
    # At their full weights these rows would overrule the priors, and their mode would follow their noise.
    moved = climb(density.of_rows(rows, weights / weights.mean()), position, math.sqrt(weights.mean()) * root)
    some = density.of_rows(rows, weights)
    root = _inverse_root(_hessian(some, moved, some(moved).gradient, root), density.layout, _WIDEST_IN_A_SEARCH)
    return moved if math.isfinite(density(moved).value) else position, root


def laplace(density: LogPosterior) -> Approximation:
    """The Normal at the mode, with the curvature there."""
    if not math.isfinite((there := density(density.start)).value):
        return Approximation(density.start, np.eye(len(density.start)), False)
    position, root = _first_guess(density, there)
    for _ in range(_ROUNDS):
        position = climb(density, position, root, max(ITERATIONS, len(position)))
        root = _root_at(density, position, there := density(position), root)
        if np.linalg.norm(there.gradient @ root) < _AT_THE_MODE:
            return Approximation(position, root, True)
    return Approximation(position, root, False)
