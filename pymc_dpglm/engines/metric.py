"""The metric of NUTS: a Normal approximation's covariance, corrected by the warm-up's draws and their gradients.

The curvature at the mode misses the long tails of a log standard deviation. With X the covariance of the draws and G
that of their gradients, the Normal that is closest to the posterior in Fisher divergence has the covariance S that
solves S G S = X. This is the low-rank adaptation of Seyboldt's nutpie. If the posterior is Normal it is exact in the
directions that the draws span, however few they are.
"""

import numpy as np
from pymc.step_methods.hmc.quadpotential import QuadPotentialFull

from pymc_dpglm.core.arrays import Floats

_RENEWALS = (30, 60, 100, 150, 300, 600)
"""The iterations of the warm-up after which the metric is renewed, from the last three quarters of the draws."""

_WORTH = 10.0
"""The first guess counts as this many draws."""


def _power(matrix: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


def corrected_root(root: Floats, draws: Floats, gradients: Floats) -> Floats:
    """A square root of S. `root` is that of the first guess, and the next two have a row for each draw."""
    whitened = np.linalg.solve(root, draws.T), root.T @ gradients.T
    X, G = ((len(draws) - 1) * np.cov(each) + _WORTH * np.eye(len(root)) for each in whitened)
    half = _power(G, 0.5)
    return root @ np.linalg.solve(half, _power(half @ X @ half, 0.25))


def corrected_variances(draws: Floats, gradients: Floats) -> Floats:
    """S for each coordinate by itself, from a first guess of one."""
    X, G = (len(draws) * each.var(axis=0) + _WORTH for each in (draws, gradients))
    return np.sqrt(X / G)


class CorrectedPotential(QuadPotentialFull):
    """`root` is the first guess for the coordinates that are `joint`. The others start as standard.

    Those others get a variance each, and no correlations, which among hundreds would be slow and mostly noise.
    PyMC calls `update` after each iteration, and `reset` before each chain.
    """

    def __init__(self, root: Floats, joint: np.ndarray, tune: int) -> None:
        super().__init__(root @ root.T, dtype="float64")
        # The step size needs some iterations to settle after the last renewal.
        self._first_root, self._renewals = root, [count for count in _RENEWALS if count <= 0.75 * tune]
        self._joint, self._size = np.flatnonzero(joint), len(joint)
        self.reset()

    def _use(self, root: Floats, variances: Floats) -> None:
        self._cov, self._momentum_root, self._variances = root @ root.T, np.linalg.inv(root).T, variances

    def velocity(self, x: Floats, out: Floats | None = None) -> Floats:
        velocity: Floats = np.multiply(self._variances, x, out=out)
        velocity[self._joint] = self._cov @ x[self._joint]
        return velocity

    def random(self) -> Floats:
        """A momentum, whose covariance is the inverse of the metric's."""
        standard = self.rng.standard_normal(self._size)
        momentum: Floats = standard / np.sqrt(self._variances)
        momentum[self._joint] = self._momentum_root @ standard[self._joint]
        return momentum

    def reset(self) -> None:
        self._history: list[tuple[Floats, Floats]] = []
        self._use(self._first_root, np.ones(self._size))

    def update(self, sample: Floats, grad: Floats, tune: bool) -> None:
        if not tune:
            return
        self._history.append((sample, grad))
        if (count := len(self._history)) in self._renewals:
            draws, gradients = np.swapaxes(self._history[count // 4 :], 0, 1)
            root = corrected_root(self._first_root, draws[:, self._joint], gradients[:, self._joint])
            self._use(root, corrected_variances(draws, gradients))
