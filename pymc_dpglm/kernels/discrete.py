"""Kernels that give probabilities, and not densities."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from pymc_dpglm.core import validation
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import Counts, Domain, Interval, Line, same_domain
from pymc_dpglm.core.records import Records
from pymc_dpglm.kernels.base import Kernel

_POISSON_SHARE = 1e-4
"""A `Count` kernel that is binomial is mixed with this much of a Poisson, so that every count is possible."""
_NARROWEST = 0.5
"""The variance that is taken off a `Count` kernel. Where none is left the counts are few, and need no smoothing."""
_NEARLY_POISSON = 0.02
"""A `Count` kernel whose variance is within this share of its mean is a Poisson."""


class DiscreteKernel(Kernel):
    """A kernel with no scale."""

    discrete = True

    def __init__(self) -> None:
        super().__init__(1.0)

    @classmethod
    def from_numbers(cls, scale: Any, constants: tuple[float, ...]) -> Self:
        return cls()

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Exact(DiscreteKernel):
    """No smoothing: the outcome is z itself. For a finite scale, such as a score from 0 to 10 or a binary outcome.

    Every outcome must be a fixed atom of the baseline: a value of its discrete `base`, or a point mass.
    """

    def _checked_support(self, support: Domain | None) -> Domain:
        return support or Line()

    def smoothed(self, z: Floats) -> np.ndarray:
        return np.zeros(np.shape(z), bool)

    def width(self, z: Any, xp: Any = np) -> Any:
        return 0.0 * z

    def _log_density(self, y: Floats, z: Floats) -> Floats:
        return np.log(y == z, dtype=float)

    def _tail(self, y: Floats, z: Floats, upper: bool) -> Floats:
        return ((z > y) == upper).astype(float)

    def _variance(self, z: Floats) -> Floats:
        return np.zeros(np.shape(z))

    def _draw(self, z: Floats, rng: np.random.Generator) -> Floats:
        return z


class Lattice(Exact):
    """`Exact`, for outcomes that were found to be rounded to multiples of a `spacing`.

    The likelihood is a histogram's density, the nearest point's probability over the spacing, so that it can be
    compared with that of a continuous model. `log_density` stays a probability.
    """

    def __init__(self, spacing: float) -> None:
        super().__init__()
        self.constants = (float(spacing),)

    @classmethod
    def from_numbers(cls, scale: Any, constants: tuple[float, ...]) -> Self:
        return cls(*constants)

    @np.errstate(divide="ignore")
    def log_density(self, y: Floats, z: Floats) -> Floats:
        return np.log(np.abs(y - z) < 1e-4 * self.constants[0], dtype=float)

    def log_probability(self, records: Records, z: Floats) -> Floats:
        steps = (records.lower[:, None] - z) / self.constants[0]
        of_exact = np.where((steps > -0.5) & (steps <= 0.5), -math.log(self.constants[0]), -np.inf)
        if records.exact.all():
            return of_exact
        return np.where(records.exact[:, None], of_exact, super().log_probability(records, z))


def _poisson_log_pmf(y: Floats, z: Floats) -> Floats:
    return np.where((y >= 0) & (y == np.floor(y)), special.xlogy(y, z) - z - special.gammaln(y + 1), -np.inf)


def _poisson_tail(y: Floats, z: Floats, upper: bool) -> Floats:
    return np.where(y < 0, float(upper), (special.gammainc if upper else special.gammaincc)(np.floor(y) + 1, z))


def _binomial_log_pmf(y: Floats, trials: Floats, probability: Floats) -> Floats:
    ways = -np.log1p(trials) - special.betaln(y + 1, trials - y + 1)
    values = ways + special.xlogy(y, probability) + special.xlog1py(trials - y, -probability)
    return np.where((y >= 0) & (y <= trials) & (y == np.floor(y)), values, -np.inf)


def _binomial_tail(y: Floats, trials: Floats, probability: Floats, upper: bool) -> Floats:
    values = (special.betainc if upper else special.betaincc)(np.floor(y) + 1, trials - np.floor(y), probability)
    return np.where((y < 0) | (y >= trials), (y < 0) == upper, values)


class Poisson(DiscreteKernel):
    """The Poisson kernel, for counts that vary at least as much as a Poisson's. The support is "count"."""

    support = Counts()

    def _checked_support(self, support: Domain | None) -> Domain:
        if support is not None and (support.lower, support.upper) != Counts():
            raise ValueError(
                f'The Poisson kernel needs support="count", but support is {validation.describe(support)}.'
            )
        return Counts()

    @property
    def domain(self) -> Domain:
        return Counts()

    def _log_density(self, y: Floats, z: Floats) -> Floats:
        return _poisson_log_pmf(y, z)

    def _tail(self, y: Floats, z: Floats, upper: bool) -> Floats:
        return _poisson_tail(y, z, upper)

    def _variance(self, z: Floats) -> Floats:
        return z

    def _draw(self, z: Floats, rng: np.random.Generator) -> Floats:
        return rng.poisson(z).astype(float)


class Binomial(DiscreteKernel):
    """The kernel of successes out of trials. Here z is the probability of a success, and so the mean of y / trials."""

    support = Interval(0.0, 1.0)
    trials: Any = 1.0

    def with_trials(self, trials: Floats | None) -> Self:
        return self if trials is None else self._with(trials=trials)

    def _checked_support(self, support: Domain | None) -> Domain:
        if support is not None and not same_domain(support, self.support):
            raise ValueError(
                f"With trials, mu is a probability with support (0, 1), but support is {validation.describe(support)}."
            )
        return self.support

    @property
    def counts(self) -> bool:
        return True

    @property
    def domain(self) -> Domain:
        return self.support

    def smoothed(self, z: Floats) -> np.ndarray:
        return (z >= 0) & (z <= 1)

    def width(self, z: Any, xp: Any = np) -> Any:
        return self.support.spread(z, xp) / xp.sqrt(self.trials)

    def position(self, y: Floats) -> Floats:
        return np.sqrt(self.trials) * self.support.stabilise(y / np.maximum(self.trials, 1))

    def _log_density(self, y: Floats, z: Floats) -> Floats:
        return _binomial_log_pmf(y, self.trials, z)

    def _tail(self, y: Floats, z: Floats, upper: bool) -> Floats:
        return _binomial_tail(y, self.trials, z, upper)

    def _variance(self, z: Floats) -> Floats:
        return self.trials * z * (1 - z)

    def _draw(self, z: Floats, rng: np.random.Generator) -> Floats:
        return rng.binomial(np.asarray(self.trials, np.int64), z).astype(float)


class CountVariance(NamedTuple):
    """Counts with mean z have variance `linear z + quadratic z^2`."""

    linear: float
    quadratic: float

    def at(self, z: Any) -> Any:
        return z * (self.linear + self.quadratic * z)

    def stabilise(self, z: Floats) -> Floats:
        """To the scale on which the standard deviation is one."""
        rate = math.sqrt(self.quadratic + 1e-30)
        return 2 * np.arcsinh(rate * np.sqrt(z / self.linear)) / rate

    def unstabilise(self, place: Floats) -> Floats:
        rate = math.sqrt(self.quadratic + 1e-30)
        return self.linear * (np.sinh(rate * np.maximum(place, 0.0) / 2) / rate) ** 2


class _Members(NamedTuple):
    """For each mean, whether a `Count` kernel is a negative binomial or a binomial there, and that one's size.

    A binomial has one more trial with probability `longer`, so that its variance changes smoothly with the mean.
    """

    over: np.ndarray
    under: np.ndarray
    size: Floats
    longer: Floats


class Count(Kernel):
    """The default kernel of counts: a binomial, Poisson or negative binomial with `scale ** 2` of their variance."""

    discrete = True
    support = Counts()

    def __init__(self, scale: Any, linear: float, quadratic: float) -> None:
        super().__init__(scale)
        self.constants: CountVariance = CountVariance(float(linear), float(quadratic))

    def _checked_support(self, support: Domain | None) -> Domain:
        return Counts()

    @property
    def domain(self) -> Domain:
        return Counts()

    def position(self, y: Floats) -> Floats:
        return self.constants.stabilise(y) / self.scale

    def wanted_variance(self, z: Any) -> Any:
        return np.maximum(self.scale**2 * self.constants.at(z) - _NARROWEST, 0.0)

    def _members(self, z: Floats) -> _Members:
        excess = self.wanted_variance(z) / z - 1
        size = z / np.maximum(np.abs(excess), _NEARLY_POISSON)
        trials = np.maximum(np.ceil(z), np.floor(size))
        longer = ((1 - trials / size) * (trials + 1)).clip(0, 1)
        return _Members(excess > _NEARLY_POISSON, excess < -_NEARLY_POISSON, np.where(excess < 0, trials, size), longer)

    def _log_density(self, y: Floats, z: Floats) -> Floats:
        (over, under, size, longer), values = self._members(z), _poisson_log_pmf(y, z)
        if over.any():
            ways = -np.log(y + size) - special.betaln(y + 1, size)
            wide = ways - size * np.log1p(z / size) - special.xlog1py(y, size / z)
            values = np.where(over & np.isfinite(values), wide, values)
        if under.any():
            narrow = np.logaddexp(
                _binomial_log_pmf(y, size, z / size) + np.log1p(-longer),
                _binomial_log_pmf(y, size + 1, z / (size + 1)) + np.log(longer),
            )
            mixed = np.logaddexp(narrow + math.log1p(-_POISSON_SHARE), values + math.log(_POISSON_SHARE))
            values = np.where(under, mixed, values)
        return values

    def _tail(self, y: Floats, z: Floats, upper: bool) -> Floats:
        (over, under, size, longer), values = self._members(z), _poisson_tail(y, z, upper)
        if over.any():
            wide = (special.betainc if upper else special.betaincc)(np.floor(y) + 1, size, z / (size + z))
            values = np.where(over & (y >= 0) & (y < np.inf), wide, values)
        if under.any():
            narrow = (1 - longer) * _binomial_tail(y, size, z / size, upper)
            narrow += longer * _binomial_tail(y, size + 1, z / (size + 1), upper)
            values = np.where(under, (1 - _POISSON_SHARE) * narrow + _POISSON_SHARE * values, values)
        return values

    def _variance(self, z: Floats) -> Floats:
        over, under, size, longer = self._members(z)
        return z + (over - (1 - _POISSON_SHARE) * under * (1 - longer / (size + 1))) * z**2 / size

    def _draw(self, z: Floats, rng: np.random.Generator) -> Floats:
        over, under, size, longer = self._members(z)
        under = under & (rng.random(len(z)) >= _POISSON_SHARE)
        counts = rng.poisson(np.where(over, rng.gamma(size, z / size), z))
        trials = (size + (rng.random(len(z)) < longer))[under].astype(np.int64)
        counts[under] = rng.binomial(trials, z[under] / trials)
        return counts.astype(float)


def latent_kernel(kernel: Kernel) -> Kernel:
    """The kernel of what is predicted. With trials that is the probability of a success, which is z itself."""
    return Exact().on(kernel.support) if isinstance(kernel, Binomial) else kernel
