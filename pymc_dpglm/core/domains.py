"""The kinds of domain, each with the variance function of its classical GLM.

Methods that take `xp` work on NumPy arrays or, given `pytensor.tensor`, on symbolic ones.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np


class Line(NamedTuple):
    """The real line, with variance function 1."""

    lower: float = -math.inf
    upper: float = math.inf

    def spread(self, z: Any, xp: Any = np) -> Any:
        """The square root of the variance function, which is the slope of `unstabilise`."""
        return 0.0 * z + 1.0

    def deviance(self, z: Any, mean: Any, xp: Any = np) -> Any:
        """The unit deviance of z about a mean."""
        return (z - mean) ** 2

    def stabilise(self, z: Any, xp: Any = np) -> Any:
        """The increasing map to the scale on which the variance is constant."""
        return z

    def unstabilise(self, position: Any, xp: Any = np) -> Any:
        """The inverse of `stabilise`."""
        return position


class AsinhLine(NamedTuple):
    """The real line on the scale of Johnson's (1949) inverse hyperbolic sine. It serves a kernel, and is no support.

    That scale is linear within about `reach` of `middle`, and logarithmic beyond.
    """

    middle: float
    reach: float
    lower: float = -math.inf
    upper: float = math.inf

    def spread(self, z: Any, xp: Any = np) -> Any:
        return xp.sqrt(1 + ((z - self.middle) / self.reach) ** 2)

    def deviance(self, z: Any, mean: Any, xp: Any = np) -> Any:
        return (self.stabilise(z, xp) - self.stabilise(mean, xp)) ** 2

    def stabilise(self, z: Any, xp: Any = np) -> Any:
        return self.reach * xp.arcsinh((z - self.middle) / self.reach)

    def unstabilise(self, position: Any, xp: Any = np) -> Any:
        return self.middle + self.reach * xp.sinh(position / self.reach)


class HalfLine(NamedTuple):
    """A line with one bound. The variance function is the squared distance to it."""

    bound: float
    direction: float

    @property
    def lower(self) -> float:
        return self.bound if self.direction > 0 else -math.inf

    @property
    def upper(self) -> float:
        return math.inf if self.direction > 0 else self.bound

    def spread(self, z: Any, xp: Any = np) -> Any:
        return self.direction * (z - self.bound)

    def deviance(self, z: Any, mean: Any, xp: Any = np) -> Any:
        ratio = (z - self.bound) / (mean - self.bound)
        return 2 * (ratio - 1 - xp.log(ratio))

    def stabilise(self, z: Any, xp: Any = np) -> Any:
        return self.direction * xp.log(self.direction * (z - self.bound))

    def unstabilise(self, position: Any, xp: Any = np) -> Any:
        return self.bound + self.direction * xp.exp(self.direction * position)


class Interval(NamedTuple):
    """A bounded interval. The variance function is the product of the distances to its ends."""

    lower: float
    upper: float

    def spread(self, z: Any, xp: Any = np) -> Any:
        return xp.sqrt((z - self.lower) * (self.upper - z))

    def deviance(self, z: Any, mean: Any, xp: Any = np) -> Any:
        below, above = z - self.lower, self.upper - z
        divergence = below * xp.log(below / (mean - self.lower)) + above * xp.log(above / (self.upper - mean))
        return 2 * divergence / (self.upper - self.lower)

    def stabilise(self, z: Any, xp: Any = np) -> Any:
        return 2 * xp.arctan2(xp.sqrt(z - self.lower), xp.sqrt(self.upper - z))

    def unstabilise(self, position: Any, xp: Any = np) -> Any:
        return self.lower + (self.upper - self.lower) * xp.sin(position / 2) ** 2


class Counts(NamedTuple):
    """The means of counts, with variance function z."""

    lower: float = 0.0
    upper: float = math.inf

    def spread(self, z: Any, xp: Any = np) -> Any:
        return xp.sqrt(z)

    def deviance(self, z: Any, mean: Any, xp: Any = np) -> Any:
        return 2 * (z * xp.log((z + (z <= 0)) / mean) - z + mean)

    def stabilise(self, z: Any, xp: Any = np) -> Any:
        return 2 * xp.sqrt(z)

    def unstabilise(self, position: Any, xp: Any = np) -> Any:
        return (position / 2) ** 2


Domain: TypeAlias = Line | AsinhLine | HalfLine | Interval | Counts


def same_domain(first: Domain, second: Domain) -> bool:
    """As tuples, the half-line (0, None) would equal the interval (0, 1)."""
    return type(first) is type(second) and first == second


def domain_between(lower: float, upper: float) -> Domain:
    """The domain with these bounds, either of which may be infinite."""
    if math.isfinite(lower):
        return Interval(lower, upper) if math.isfinite(upper) else HalfLine(lower, 1.0)
    return HalfLine(upper, -1.0) if math.isfinite(upper) else Line()


def interior(domain: Domain, values: Any) -> Any:
    """Whether each value lies strictly inside the domain."""
    return (values > domain.lower) & (values < domain.upper)
