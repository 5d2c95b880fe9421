"""The continuous kernels as compiled code sees them: a scale, the support's bounds, and a few scalar methods.

A family splits log K(y | z) so that the work in y is done once a row and the work in z once an atom:

- `of_outcome(y)` gives `(statistic, shift, constant)`, and `of_atom(z)` gives `(slope, offset)`;
- `log_shape(statistic, shift, slope, offset) + constant` is log K, and `log_shape` is never far above zero;
- `reach(y)` is the range of z that is likely to matter for y. K must be unimodal in z;
- `scores(y, z)` are the derivatives of log K in z, y and the scale;
- `atom_gradient(z)` of a smooth kernel gives two numbers: d log K / dz is `statistic * first + second`;
- `rate(statistic, slope)` of a smooth kernel is the derivative of `log_shape` in the statistic, and `is_curved()`
  says whether that is other than linear in z;
- `draw(z, rng)` draws y.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_dpglm.numerics import vector_math
from pymc_dpglm.numerics.compiling import compiled_method, inlined
from pymc_dpglm.numerics.vector_math import digamma, finite, lgamma

Pair: TypeAlias = tuple[float, float]
Triple: TypeAlias = tuple[float, float, float]

_REACH = 7.5
"""Standard deviations of a smooth kernel past which its density is negligible."""


class Normal(NamedTuple):
    scale: float
    lower: float
    upper: float

    def of_outcome(self, y: float) -> Triple:
        return y, 0.0, -math.log(self.scale * math.sqrt(2 * math.pi))

    def of_atom(self, z: float) -> Pair:
        return z, 0.0

    def log_shape(self, statistic: float, shift: float, slope: float, offset: float) -> float:
        distance = (statistic - slope) / self.scale
        return -0.5 * distance * distance

    def reach(self, y: float) -> Pair:
        return y - _REACH * self.scale, y + _REACH * self.scale

    def rate(self, statistic: float, slope: float) -> float:
        return (slope - statistic) / self.scale**2

    def is_curved(self) -> bool:
        return False

    def atom_gradient(self, z: float) -> Pair:
        return 1 / self.scale**2, -z / self.scale**2

    def scores(self, y: float, z: float) -> Triple:
        slope = (y - z) / self.scale**2
        return slope, -slope, (slope * (y - z) - 1) / self.scale

    def draw(self, z: float, rng: np.random.Generator) -> float:
        return z + self.scale * rng.standard_normal()


@inlined
def _from_bound(kernel: "Gamma", value: float) -> float:
    return value - kernel.lower if kernel.upper == math.inf else kernel.upper - value


@inlined
def _direction(kernel: "Gamma") -> float:
    return 1.0 if kernel.upper == math.inf else -1.0


@inlined
def _at_distance(kernel: "Gamma", distance: float) -> float:
    return kernel.lower + distance if kernel.upper == math.inf else kernel.upper - distance


@inlined
def _off_bounds(kernel: "Gamma | Beta", y: float) -> float:
    """A draw that rounded onto a bound, where the density is undefined, is the nearest number inside."""
    return min(max(y, np.nextafter(kernel.lower, math.inf)), np.nextafter(kernel.upper, -math.inf))


class Gamma(NamedTuple):
    scale: float
    lower: float
    upper: float

    def of_outcome(self, y: float) -> Triple:
        shape, distance = self.scale**-2, _from_bound(self, y)
        log_y = math.log(distance)
        return distance, shape * (1 + log_y), shape * (math.log(shape) - 1) - math.lgamma(shape) - log_y

    def of_atom(self, z: float) -> Pair:
        shape, mean = self.scale**-2, _from_bound(self, z)
        return -shape / mean, -shape * vector_math.log(mean)

    def log_shape(self, statistic: float, shift: float, slope: float, offset: float) -> float:
        return statistic * slope + shift + offset

    def reach(self, y: float) -> Pair:
        width, distance = _REACH * self.scale, _from_bound(self, y)
        near = _at_distance(self, distance / (1 + width * (1 + width / 2)))
        far = _at_distance(self, distance * math.exp(min(width * (1 + width / 4), 300.0)))
        return min(near, far), max(near, far)

    def rate(self, statistic: float, slope: float) -> float:
        return slope

    def is_curved(self) -> bool:
        return True

    def atom_gradient(self, z: float) -> Pair:
        mean = _from_bound(self, z)
        pull = _direction(self) / (self.scale**2 * mean)
        return pull / mean, -pull

    def scores(self, y: float, z: float) -> Triple:
        shape, distance, mean = self.scale**-2, _from_bound(self, y), _from_bound(self, z)
        ratio = distance / mean
        in_shape = math.log(shape * ratio) + 1 - ratio - digamma(shape)
        return (
            _direction(self) * shape * (ratio - 1) / mean,
            _direction(self) * (shape * (1 - ratio) - 1) / distance,
            -2 * shape / self.scale * in_shape,
        )

    def draw(self, z: float, rng: np.random.Generator) -> float:
        shape = self.scale**-2
        return _off_bounds(self, _at_distance(self, _from_bound(self, z) * rng.standard_gamma(shape) / shape))


@inlined
def _shares(kernel: "Beta", value: float) -> Pair:
    """The parts of the interval below and above a value, each accurate near its own end."""
    width = kernel.upper - kernel.lower
    return (value - kernel.lower) / width, (kernel.upper - value) / width


class Beta(NamedTuple):
    scale: float
    lower: float
    upper: float

    def of_outcome(self, y: float) -> Triple:
        below, above = _shares(self, y)
        log_below, log_above = math.log(below), math.log(above)
        constant = -log_below - log_above - math.log(self.upper - self.lower)
        return log_below - log_above, log_above / self.scale**2, constant

    def of_atom(self, z: float) -> Pair:
        precision = self.scale**-2
        below, above = _shares(self, z)
        offset = lgamma(precision) - lgamma(below * precision) - lgamma(above * precision)
        return below * precision, offset

    def log_shape(self, statistic: float, shift: float, slope: float, offset: float) -> float:
        return statistic * slope + shift + offset

    def reach(self, y: float) -> Pair:
        width = _REACH * self.scale
        radius = width * math.sqrt((y - self.lower) * (self.upper - y))
        return y - radius - width**2 * (y - self.lower) / 3, y + radius + width**2 * (self.upper - y) / 3

    def rate(self, statistic: float, slope: float) -> float:
        return slope

    def is_curved(self) -> bool:
        return False

    def atom_gradient(self, z: float) -> Pair:
        precision = self.scale**-2
        below, above = _shares(self, z)
        pull = precision / (self.upper - self.lower)
        return pull, pull * (digamma(above * precision) - digamma(below * precision))

    def scores(self, y: float, z: float) -> Triple:
        precision, width = self.scale**-2, self.upper - self.lower
        y_below, y_above = _shares(self, y)
        below, above = _shares(self, z)
        in_first = math.log(y_below) - digamma(below * precision)
        in_second = math.log(y_above) - digamma(above * precision)
        return (
            precision * (in_first - in_second) / width,
            ((below * precision - 1) / y_below - (above * precision - 1) / y_above) / width,
            -2 * precision / self.scale * (below * in_first + above * in_second + digamma(precision)),
        )

    def draw(self, z: float, rng: np.random.Generator) -> float:
        precision = self.scale**-2
        below, above = _shares(self, z)
        share = rng.beta(below * precision, above * precision)
        return _off_bounds(self, self.lower + (self.upper - self.lower) * share)


class Uniform(NamedTuple):
    scale: float
    lower: float
    upper: float

    def of_atom(self, z: float) -> Pair:
        return z, 0.0

    def reach(self, y: float) -> Pair:
        return y - self.scale, y + self.scale

    def of_outcome(self, y: float) -> Triple:
        return y, 0.0, -math.log(2 * self.scale)

    def log_shape(self, statistic: float, shift: float, slope: float, offset: float) -> float:
        return 0.0 if abs(statistic - slope) <= self.scale else -math.inf

    def scores(self, y: float, z: float) -> Triple:
        return 0.0, 0.0, -1 / self.scale

    def draw(self, z: float, rng: np.random.Generator) -> float:
        return z + self.scale * (2 * rng.random() - 1)


class Triangular(NamedTuple):
    scale: float
    lower: float
    upper: float

    def of_atom(self, z: float) -> Pair:
        return z, 0.0

    def reach(self, y: float) -> Pair:
        return y - self.scale, y + self.scale

    def of_outcome(self, y: float) -> Triple:
        return y, 0.0, -math.log(self.scale)

    def log_shape(self, statistic: float, shift: float, slope: float, offset: float) -> float:
        height = 1 - abs(statistic - slope) / self.scale
        return math.log(height) if height > 0 else -math.inf

    def scores(self, y: float, z: float) -> Triple:
        room = self.scale - abs(y - z)
        slope = np.sign(y - z) / room
        return slope, -slope, 1 / room - 2 / self.scale

    def draw(self, z: float, rng: np.random.Generator) -> float:
        return z + self.scale * (rng.random() - rng.random())


class Epanechnikov(NamedTuple):
    scale: float
    lower: float
    upper: float

    def of_atom(self, z: float) -> Pair:
        return z, 0.0

    def reach(self, y: float) -> Pair:
        return y - self.scale, y + self.scale

    def of_outcome(self, y: float) -> Triple:
        return y, 0.0, math.log(0.75 / self.scale)

    def log_shape(self, statistic: float, shift: float, slope: float, offset: float) -> float:
        height = 1 - ((statistic - slope) / self.scale) ** 2
        return math.log(height) if height > 0 else -math.inf

    def scores(self, y: float, z: float) -> Triple:
        slope = 2 * (y - z) / (self.scale**2 - (y - z) ** 2)
        return slope, -slope, (slope * (y - z) - 1) / self.scale

    def draw(self, z: float, rng: np.random.Generator) -> float:
        return z + self.scale * 2 * math.sin(math.asin(2 * rng.random() - 1) / 3)


Smooth: TypeAlias = Normal | Gamma | Beta
Compact: TypeAlias = Uniform | Triangular | Epanechnikov
Family: TypeAlias = Smooth | Compact


of_outcome = compiled_method("of_outcome")
of_atom = compiled_method("of_atom")
log_shape = compiled_method("log_shape")
reach = compiled_method("reach")
atom_gradient = compiled_method("atom_gradient")
rate = compiled_method("rate")
is_curved = compiled_method("is_curved")
scores = compiled_method("scores")
draw = compiled_method("draw")


@inlined
def log_kernel(kernel: Family, y: float, z: float) -> float:
    """log K(y | z). It is -inf wherever the kernel gives y no density or cannot have mean z."""
    statistic, shift, constant = of_outcome(kernel, y)
    slope, offset = of_atom(kernel, z)
    value = log_shape(kernel, statistic, shift, slope, offset) + constant
    return value if finite(value) else -math.inf
