"""The Normal, gamma and Beta kernels: the defaults on the line, a half-line and an interval."""

import math
from typing import Any, ClassVar

import numpy as np
from scipy import special

from pymc_dpglm.core import validation
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import AsinhLine, Domain, HalfLine, Interval, same_domain
from pymc_dpglm.kernels.base import Kernel


class Normal(Kernel):
    """The Normal kernel, the default on the real line.

    Parameters
    ----------
    scale : float or scalar PyMC variable
        The standard deviation.
    """

    def _log_density(self, y: Floats, z: Floats) -> Floats:
        return -math.log(self.scale * math.sqrt(2 * math.pi)) - 0.5 / self.scale**2 * (y - z) ** 2

    def _tail(self, y: Floats, z: Floats, upper: bool) -> Floats:
        return special.ndtr((z - y if upper else y - z) / self.scale)

    def _log_tail(self, y: Floats, z: Floats, upper: bool) -> Floats:
        return special.log_ndtr((z - y if upper else y - z) / self.scale)

    def _variance(self, z: Floats) -> Floats:
        return np.full(np.shape(z), self.scale**2)

    def _draw(self, z: Floats, rng: np.random.Generator) -> Floats:
        return rng.normal(z, self.scale)


class WideningNormal(Kernel):
    """A Normal kernel whose standard deviation is `scale` at the middle of an `AsinhLine`, and grows outwards."""

    def __init__(self, scale: Any, middle: float, reach: float) -> None:
        super().__init__(scale)
        self.constants = float(middle), float(reach)

    @property
    def domain(self) -> Domain:
        return AsinhLine(*self.constants)

    def _log_density(self, y: Floats, z: Floats) -> Floats:
        sd = self.width(z)
        return -np.log(sd * math.sqrt(2 * math.pi)) - ((y - z) / sd) ** 2 / 2

    def _tail(self, y: Floats, z: Floats, upper: bool) -> Floats:
        return special.ndtr((z - y if upper else y - z) / self.width(z))

    def _log_tail(self, y: Floats, z: Floats, upper: bool) -> Floats:
        return special.log_ndtr((z - y if upper else y - z) / self.width(z))

    def _variance(self, z: Floats) -> Floats:
        return self.width(z) ** 2

    def _draw(self, z: Floats, rng: np.random.Generator) -> Floats:
        return rng.normal(z, self.width(z))


class BoundedKernel(Kernel):
    """A kernel that keeps to its support. `named_support` is the one that the user gave it, if any."""

    _needs: ClassVar[str]

    def __init__(self, scale: Any, *, support: validation.Support | None = None) -> None:
        super().__init__(scale)
        self.named_support: Domain | None = None
        if support is not None:
            self.support = self.named_support = self._checked_support(validation.domain_from(support))

    def _checked_support(self, support: Domain | None) -> Domain:
        if support and self.named_support and not same_domain(support, self.named_support):
            raise ValueError(
                f"The kernel's support is {validation.describe(self.named_support)}, but the DPGLM's is "
                f"{validation.describe(support)}. Give only one of them."
            )
        if support and type(support) is not type(self.support):
            raise ValueError(
                f"The {type(self).__name__} kernel needs a support with {self._needs}, "
                f"but support is {validation.describe(support)}. Change the support or the kernel."
            )
        return support or self.support

    @property
    def domain(self) -> Domain:
        return self.support

    def _off_bounds(self, y: Floats) -> Floats:
        """A draw that rounded onto a bound, where the density is undefined, is the nearest number inside."""
        return y.clip(np.nextafter(self.lower, np.inf), np.nextafter(self.upper, -np.inf))


class Gamma(BoundedKernel):
    """The gamma kernel, the default on a half-line.

    Parameters
    ----------
    scale : float or scalar PyMC variable
        The coefficient of variation of the distance from the bound.
    support : (float, None) or (None, float), optional
        Needed only for a `center` on another half-line than (0, None). As a kernel it takes the DPGLM's.
    """

    support: HalfLine = HalfLine(0.0, 1.0)
    _needs = "one bound, such as (0, None)"

    def _log_density(self, y: Floats, z: Floats) -> Floats:
        shape, distance, mean = self.scale**-2, self.support.spread(y), self.support.spread(z)
        of_outcome = (shape - 1) * np.log(distance) + shape * math.log(shape) - math.lgamma(shape)
        return of_outcome - distance * (shape / mean) - shape * np.log(mean)

    def _tail(self, y: Floats, z: Floats, upper: bool) -> Floats:
        shape, towards_bound = self.scale**-2, upper == (self.support.direction < 0)
        standard = shape * np.maximum(self.support.spread(y), 0) / self.support.spread(z)
        return (special.gammainc if towards_bound else special.gammaincc)(shape, standard)

    def _variance(self, z: Floats) -> Floats:
        return self.width(z) ** 2

    def _draw(self, z: Floats, rng: np.random.Generator) -> Floats:
        distances = rng.gamma(self.scale**-2, self.support.spread(z) * self.scale**2)
        return self._off_bounds(self.support.bound + self.support.direction * distances)


class Beta(BoundedKernel):
    """The Beta kernel, the default on an interval.

    Parameters
    ----------
    scale : float or scalar PyMC variable
        The precision to the power -1/2.
    support : (float, float), optional
        Needed only for a `center` on another interval than (0, 1). As a kernel it takes the DPGLM's.
    """

    support = Interval(0.0, 1.0)
    _needs = "two bounds, such as (0, 1)"

    def _shares(self, value: Floats) -> tuple[Floats, Floats]:
        """The parts of the interval below and above a value, each accurate near its own end."""
        return (value - self.lower) / (self.upper - self.lower), (self.upper - value) / (self.upper - self.lower)

    def _shapes(self, z: Floats) -> tuple[Floats, Floats]:
        below, above = self._shares(z)
        return below / self.scale**2, above / self.scale**2

    def _log_density(self, y: Floats, z: Floats) -> Floats:
        (log_below, log_above), (first, second) = np.log(self._shares(y)), self._shapes(z)
        of_outcome = (self.scale**-2 - 1) * log_above - log_below - math.log(self.upper - self.lower)
        return (log_below - log_above) * first + of_outcome - special.betaln(first, second)

    def _tail(self, y: Floats, z: Floats, upper: bool) -> Floats:
        (below, above), (first, second) = np.clip(self._shares(y), 0, 1), self._shapes(z)
        return special.betainc(second, first, above) if upper else special.betainc(first, second, below)

    def _variance(self, z: Floats) -> Floats:
        return self.width(z) ** 2 / (1 + self.scale**2)

    def _draw(self, z: Floats, rng: np.random.Generator) -> Floats:
        return self._off_bounds(self.lower + (self.upper - self.lower) * rng.beta(*self._shapes(z)))

    def position(self, y: Floats) -> Floats:
        # Near a bound the density varies with the log of the distance to it.
        return super().position(y) + 0.2 * np.log((y - self.lower) / (self.upper - y))
