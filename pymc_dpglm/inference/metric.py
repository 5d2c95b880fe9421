"""The metric of NUTS: a Normal approximation's covariance, corrected by the warm-up's draws and their gradients.

The curvature at the mode misses the long tails of a log standard deviation. With X the covariance of the draws and G
that of their gradients, the Normal that is closest to the posterior in Fisher divergence has the covariance S that
solves S G S = X. This is the low-rank adaptation of Seyboldt's nutpie. If the posterior is Normal it is exact in the
directions that the draws span, however few they are.
"""

from typing import Any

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


def corrected_root(root: Floats, draws: Floats, gradients: Floats, alone: Any = False) -> Floats:
    """A square root of S. `root` is that of the first guess, and the next two have a row for each draw.

    The coordinates that are `alone` get a scale each, and no correlations. Among hundreds those would be mostly noise.
    """
    whitened = np.linalg.solve(root, draws.T), root.T @ gradients.T
    unit, joint = np.eye(len(root)), np.logical_not(alone)
    kept = np.maximum(np.outer(joint, joint), unit)
    X, G = ((len(draws) - 1) * np.cov(each) * kept + _WORTH * unit for each in whitened)
    half = _power(G, 0.5)
    return root @ np.linalg.solve(half, _power(half @ X @ half, 0.25))


class CorrectedPotential(QuadPotentialFull):
    """PyMC calls `update` after each iteration, and `reset` before each chain."""

    def __init__(self, root: Floats, tune: int, alone: Any = False) -> None:
        super().__init__(root @ root.T, dtype="float64")
        # The step size needs some iterations to settle after the last renewal.
        self._first_root, self._renewals = root, [count for count in _RENEWALS if count <= 0.75 * tune]
        self._alone = alone
        self.reset()

    def _use(self, root: Floats) -> None:
        self._cov = root @ root.T
        self._chol = np.linalg.cholesky(self._cov)

    def reset(self) -> None:
        self._history: list[tuple[Floats, Floats]] = []
        self._use(self._first_root)

    def update(self, sample: Floats, grad: Floats, tune: bool) -> None:
        if not tune:
            return
        self._history.append((sample, grad))
        if (count := len(self._history)) in self._renewals:
            draws, gradients = np.swapaxes(self._history[count // 4 :], 0, 1)
            self._use(corrected_root(self._first_root, draws, gradients, self._alone))
