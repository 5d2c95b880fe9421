"""The three kinds of domain, each with the variance function of its classical GLM.

Methods that take `xp` work on NumPy arrays or, given `pytensor.tensor`, on symbolic ones.
"""

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np


@dataclass(frozen=True)
class Line:
    """The real line, with variance function 1."""

    lower: float = -math.inf
    upper: float = math.inf

    def spread(self, z: Any, xp: Any = np) -> Any:
        """The square root of the variance function, which is the slope of `unstabilise`."""
        return xp.ones_like(z)

    def deviance(self, z: Any, mean: Any, xp: Any = np) -> Any:
        """The unit deviance of z about a mean."""
        return (z - mean) ** 2

    def score(self, z: Any, mean: Any) -> Any:
        """Half the derivative of `deviance` in z."""
        return z - mean

    def stabilise(self, z: Any, xp: Any = np) -> Any:
        """The increasing map to the scale on which the variance is constant."""
        return z

    def unstabilise(self, position: Any, xp: Any = np) -> Any:
        """The inverse of `stabilise`."""
        return position


@dataclass(frozen=True)
class HalfLine:
    """A line with one bound. The variance function is the squared distance to it."""

    lower: float
    upper: float

    @property
    def direction(self) -> float:
        return 1.0 if self.upper == math.inf else -1.0

    @property
    def bound(self) -> float:
        return self.lower if self.upper == math.inf else self.upper

    def spread(self, z: Any, xp: Any = np) -> Any:
        return self.direction * (z - self.bound)

    def deviance(self, z: Any, mean: Any, xp: Any = np) -> Any:
        ratio = self.spread(z) / self.spread(mean)
        return 2 * (ratio - 1 - xp.log(ratio))

    def score(self, z: Any, mean: Any) -> Any:
        return 1 / (mean - self.bound) - 1 / (z - self.bound)

    def stabilise(self, z: Any, xp: Any = np) -> Any:
        return self.direction * xp.log(self.spread(z))

    def unstabilise(self, position: Any, xp: Any = np) -> Any:
        return self.bound + self.direction * xp.exp(self.direction * position)


@dataclass(frozen=True)
class Interval:
    """A bounded interval. The variance function is the product of the distances to its ends."""

    lower: float
    upper: float

    def spread(self, z: Any, xp: Any = np) -> Any:
        return xp.sqrt((z - self.lower) * (self.upper - z))

    def deviance(self, z: Any, mean: Any, xp: Any = np) -> Any:
        below, above = z - self.lower, self.upper - z
        divergence = below * xp.log(below / (mean - self.lower)) + above * xp.log(above / (self.upper - mean))
        return 2 * divergence / (self.upper - self.lower)

    def score(self, z: Any, mean: Any) -> Any:
        odds_ratio = (z - self.lower) * (self.upper - mean) / ((self.upper - z) * (mean - self.lower))
        return np.log(odds_ratio) / (self.upper - self.lower)

    def stabilise(self, z: Any, xp: Any = np) -> Any:
        return 2 * xp.arctan2(xp.sqrt(z - self.lower), xp.sqrt(self.upper - z))

    def unstabilise(self, position: Any, xp: Any = np) -> Any:
        return self.lower + (self.upper - self.lower) * xp.sin(position / 2) ** 2


Domain: TypeAlias = Line | HalfLine | Interval


def domain_between(lower: float, upper: float) -> Domain:
    """The domain with these bounds, either of which may be infinite."""
    return (Line, HalfLine, Interval)[math.isfinite(lower) + math.isfinite(upper)](lower, upper)


def interior(domain: Domain, values: Any) -> Any:
    """Whether each value lies strictly inside the domain."""
    return (values > domain.lower) & (values < domain.upper)
