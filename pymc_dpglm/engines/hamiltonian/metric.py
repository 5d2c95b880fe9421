"""The metric: a Normal approximation's covariance, corrected by the warm-up's draws and their gradients.

The curvature at the mode misses the long tails of a log standard deviation. With X the covariance of the draws and G
that of their gradients, the Normal that is closest to the posterior in Fisher divergence has the covariance S that
solves S G S = X. This is the low-rank adaptation of Seyboldt's nutpie. If the posterior is Normal it is exact in the
directions that the draws span, however few they are.
"""

from typing import NamedTuple

import numpy as np

from pymc_dpglm.core.arrays import Floats, Ints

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


class SplitMetric(NamedTuple):
    """A square root of a covariance: `root` for the coordinates that are `joint`, and `sds` for each of the others.

    Correlations among hundreds of random effects would be slow to apply, and mostly noise.
    """

    joint: Ints
    root: Floats
    sds: Floats

    def times(self, vector: Floats) -> Floats:
        """From whitened coordinates to the model's."""
        product = self.sds * vector
        product[..., self.joint] = vector[..., self.joint] @ self.root.T
        return product

    def transposed_times(self, gradient: Floats) -> Floats:
        """From a gradient in the model's coordinates to that in the whitened ones."""
        product = self.sds * gradient
        product[..., self.joint] = gradient[..., self.joint] @ self.root
        return product

    def corrected(self, draws: Floats, gradients: Floats) -> "SplitMetric":
        """With this as the first guess."""
        root = corrected_root(self.root, draws[:, self.joint], gradients[:, self.joint])
        return SplitMetric(
            self.joint, root, self.sds * np.sqrt(corrected_variances(draws / self.sds, gradients * self.sds))
        )
