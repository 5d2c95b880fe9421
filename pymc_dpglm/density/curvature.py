"""The curvature of a log posterior, by differences of its gradient.

A `root` is a square root of a covariance, and so of an inverse curvature. Steps are taken along its columns.
"""

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.density.log_posterior import LogPosterior, PointLayout

SEED = 1774_0627
"""The approximation is a function of the data alone. Simulated covariates might share the stream of a small seed."""

DIFFERENCE = 1e-3
"""The step of finite differences, in standard deviations."""

_CORRECTIONS = 32
"""A quadratic expansion gets ten or twenty directions wrong: those along which the likelihood is flat but bent."""

_WIDEST, _WIDEST_COEFFICIENT = 4.0, 100.0
"""The model's coordinates have standard deviations near one, and no direction is taken to be wider than the first.

The coefficients may be far wider, as under heavy censoring, and their priors keep their curvature from vanishing.
"""


def _slopes(changes: Floats) -> Floats:
    changes[~np.isfinite(changes)] = 0.0
    return changes / DIFFERENCE


def gradient_changes(density: LogPosterior, position: Floats, gradient: Floats, root: Floats) -> Floats:
    """`root.T` times minus the Hessian."""
    return _slopes(gradient - density.at_each(position + DIFFERENCE * root.T)[1])


@np.errstate(invalid="ignore")
def with_row_scores(density: LogPosterior, position: Floats, root: Floats) -> tuple[Floats, Floats]:
    """`gradient_changes`, and from the same passes the slope of each row's log likelihood, (rows, columns)."""
    there = density(position)
    _, gradients, by_row = map(np.concatenate, zip(*density.in_parts(position + DIFFERENCE * root.T), strict=True))
    by_row -= there.log_likelihood
    return _slopes(there.gradient - gradients), _slopes(by_row).T


def inverse_root(hessian: np.ndarray, layout: PointLayout, limit: float = _WIDEST) -> Floats:
    """From minus the Hessian. Where the density is not concave, a direction counts by the size of its curvature."""
    widest = np.where(layout.of_coefficients, _WIDEST_COEFFICIENT, limit)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 * np.outer(widest, widest))
    return widest[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1.0))


def root_at(density: LogPosterior, position: Floats, gradient: Floats, root: Floats) -> Floats:
    """From a pass over the rows for each parameter. `root` is any earlier guess."""
    return inverse_root(np.linalg.solve(root.T, gradient_changes(density, position, gradient, root)), density.layout)


def corrected_root_at(density: LogPosterior, position: Floats, gradient: Floats, root: Floats) -> Floats:
    """`root_at` from a few passes, where `root` is wrong in only a few directions.

    The curvature is made exact along the coefficients, and along those directions as the method of Lanczos (1950)
    finds them.
    """
    known = np.linalg.qr(root[density.layout.of_coefficients].T)[0].T
    products = list(gradient_changes(density, position, gradient, root @ known.T) @ root) if len(known) else []
    direction, count = np.zeros(len(root)), min(_CORRECTIONS, len(root) - len(known))
    for noise in np.random.default_rng(SEED).standard_normal((count, len(root))):
        direction = direction + 1e-6 * noise  # This starts the search, and starts it again if nothing new was found.
        for _ in range(2):  # Once leaves rounding errors that grow.
            direction = direction - known @ direction @ known
        known = np.vstack([known, direction / np.linalg.norm(direction)])
        products.append(direction := gradient_changes(density, position, gradient, root @ known[-1:].T)[0] @ root)
    errors, inverse = products - known, np.linalg.inv(root)
    change = known.T @ errors + errors.T @ known - known.T @ (errors @ known.T) @ known
    return inverse_root(inverse.T @ (np.eye(len(root)) + change) @ inverse, density.layout)
