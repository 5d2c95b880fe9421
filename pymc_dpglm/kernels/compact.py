"""Symmetric kernels that are zero further than `scale` from z."""

from typing import ClassVar

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.kernels.base import Kernel


class CompactKernel(Kernel):
    """A subclass describes its member with half-width 1 and mean 0."""

    compact = True
    _standard_variance: ClassVar[float]

    def _standard_density(self, distance: Floats) -> Floats:
        """At a distance from the mean of at most 1."""
        raise NotImplementedError

    def _standard_tail(self, covered: Floats) -> Floats:
        """The probability within `covered`, from 0 to 2, of one end."""
        raise NotImplementedError

    def _standard_draws(self, size: int, rng: np.random.Generator) -> Floats:
        raise NotImplementedError

    def _log_density(self, y: Floats, z: Floats) -> Floats:
        distance = np.abs(y - z)
        values, within = np.full(distance.shape, -np.inf), distance <= self.scale
        values[within] = np.log(self._standard_density(distance[within] / self.scale) / self.scale)
        return values

    def _tail(self, y: Floats, z: Floats, upper: bool) -> Floats:
        return self._standard_tail(np.clip((z - y if upper else y - z) / self.scale + 1, 0, 2))

    def _variance(self, z: Floats) -> Floats:
        return np.full(np.shape(z), self._standard_variance * self.scale**2)

    def _draw(self, z: Floats, rng: np.random.Generator) -> Floats:
        return z + self.scale * self._standard_draws(len(z), rng)

    def position(self, y: Floats) -> Floats:
        # The density has an edge, so a small change in y may decide which atoms reach it.
        return 30 * super().position(y)


class Uniform(CompactKernel):
    """The paper's kernel, uniform on (z - scale, z + scale).

    Parameters
    ----------
    scale : float or scalar PyMC variable
        The half-width.
    """

    _standard_variance = 1 / 3

    def _standard_density(self, distance: Floats) -> Floats:
        return np.full_like(distance, 0.5)

    def _standard_tail(self, covered: Floats) -> Floats:
        return covered / 2

    def _standard_draws(self, size: int, rng: np.random.Generator) -> Floats:
        return rng.uniform(-1, 1, size)


class Triangular(CompactKernel):
    """The triangular kernel on (z - scale, z + scale).

    Parameters
    ----------
    scale : float or scalar PyMC variable
        The half-width.
    """

    _standard_variance = 1 / 6

    def _standard_density(self, distance: Floats) -> Floats:
        return 1 - distance

    def _standard_tail(self, covered: Floats) -> Floats:
        return np.where(covered < 1, covered**2 / 2, 1 - (2 - covered) ** 2 / 2)

    def _standard_draws(self, size: int, rng: np.random.Generator) -> Floats:
        return rng.triangular(-1, 0, 1, size)


class Epanechnikov(CompactKernel):
    """The parabolic kernel on (z - scale, z + scale).

    Parameters
    ----------
    scale : float or scalar PyMC variable
        The half-width.
    """

    _standard_variance = 1 / 5

    def _standard_density(self, distance: Floats) -> Floats:
        return 0.75 * (1 - distance**2)

    def _standard_tail(self, covered: Floats) -> Floats:
        return covered**2 * (3 - covered) / 4

    def _standard_draws(self, size: int, rng: np.random.Generator) -> Floats:
        return 2 * rng.beta(2, 2, size) - 1
