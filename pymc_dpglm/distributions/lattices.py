"""The default baselines of counts and of finite scales. Their atoms are fixed, and only the weights are learned.

With all jumps at their means, the weights are those of a classical GLM. docs/outcomes.md gives the rules.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy import integrate, optimize, special

from pymc_dpglm import kernels
from pymc_dpglm.distributions import defaults
from pymc_dpglm.distributions.crm import TiltedGammaCRM
from pymc_dpglm.distributions.fixed_atoms import FixedAtoms
from pymc_dpglm.distributions.outcomes import Outcomes
from pymc_dpglm.numerics import discrete, tilting
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.domains import Domain, HalfLine, Interval, interior

_USUAL_CAP, _HARD_CAP = 200, 2000
_LONGEST_SCALE = 200
"""A scale of whole numbers up to this long gets an atom at each, seen or not."""


class Lattice(NamedTuple):
    """A default model with fixed atoms only."""

    chosen_kernel: kernels._Kernel
    fixed: FixedAtoms
    alpha_scale: float

    def kernel(self) -> kernels._Kernel:
        return self.chosen_kernel

    def baseline(self, name: str) -> TensorVariable:
        """Add `{name}_alpha` and `{name}_baseline` to the current model."""
        alpha = pm.InverseGamma(f"{name}_alpha", 1.0, self.alpha_scale) if self.fixed.shares.any() else 1.0
        return TiltedGammaCRM(f"{name}_baseline", alpha, base=self.fixed, n_atoms=len(self.fixed.values))


def _lattice(
    kernel: kernels._Kernel,
    values: Floats,
    log_center: Floats,
    widths: Floats,
    heaped: np.ndarray,
    outcomes: Outcomes,
    mean: float | None = None,
) -> Lattice:
    """`widths` are the atoms' cells in residual standard deviations. The `heaped` values get a weak prior.

    That prior is set against the other atoms tilted to `mean`, by default the mean of the outcomes off the heaps.
    """
    shapes = defaults.ALPHA_PER_DISPERSION * widths.clip(0.25, 1.0) * ~heaped
    on_heaps = (outcomes.y[:, None] == values[heaped]).T @ outcomes.weights
    others = outcomes.take(~np.isin(outcomes.y, values[heaped]))
    atoms, log_weights = values[~heaped], log_center[~heaped] - log_center[~heaped].max()
    if mean is None:
        mean = np.average(others.y, weights=others.weights) if len(others.y) else atoms.mean()
    theta = tilting.tilts(atoms, log_weights, np.array([mean])).theta
    log_weights = special.log_softmax(log_weights + theta * (atoms - mean))
    log_scales = np.empty(len(values))
    log_scales[~heaped] = log_weights - np.log(shapes[~heaped])
    log_scales[heaped] = np.log(defaults.HEAP_ROOM * on_heaps / max(others.size, 1.0))
    fixed = FixedAtoms(values, shapes / shapes.sum(), defaults.HEAP_MASS * heaped, log_scales, heaped)
    return Lattice(kernel, fixed, float(shapes.sum()))


def scale_values(name: str, y: Floats, support: Domain) -> Floats:
    """The values of a finite scale: those seen, the support's two bounds, and any whole numbers between."""
    values = np.union1d(y, support if isinstance(support, Interval) else [])
    if len(values) > 2 and (values == np.floor(values)).all() and np.ptp(values) <= _LONGEST_SCALE:
        step = np.gcd.reduce(np.diff(values).astype(int))
        return np.arange(values[0], values[-1] + 1, step)
    if len(values) > _HARD_CAP:
        raise ValueError(
            f"The Exact kernel needs an atom for each of the {len(values):,} distinct values of {name}, and the "
            f"default allows {_HARD_CAP:,}. Leave out kernel=, or round the outcomes."
        )
    return values


def binary(values: Floats) -> Lattice:
    """The mean fixes a distribution on two values, so its weights are idle."""
    return Lattice(kernels.Exact(), FixedAtoms.point_masses(values), 1.0)


def finite_scale(values: Floats, outcomes: Outcomes, support: Domain, dispersion: float) -> Lattice:
    """The center is the support's classical family, gathered into a cell about each value."""
    heaped = ~interior(support, values) & np.isin(values, outcomes.y)
    edges = np.concatenate(
        [[1.5 * values[0] - values[1] / 2], (values[1:] + values[:-1]) / 2, [1.5 * values[-1] - values[-2] / 2]]
    )
    if isinstance(support, HalfLine):  # The log scale has no room for a cell that touches the bound.
        nearest = support.spread(values[interior(support, values)]).min()
        edges = support.bound + support.direction * support.spread(edges).clip(min=nearest / 4)
    places = support.stabilise(edges.clip(support.lower, support.upper))
    middles, widths = support.unstabilise((places[1:] + places[:-1]) / 2), np.diff(places) / dispersion
    log_center = np.log(widths) - support.deviance(middles, outcomes.y.mean()) / (2 * dispersion**2)
    return _lattice(kernels.Exact(), values, log_center, widths, heaped, outcomes)


class CountVariance(NamedTuple):
    """The variance of counts with mean z is `linear z + quadratic z^2`."""

    linear: float
    quadratic: float

    @classmethod
    def fitted(cls, means: Floats, residuals: Floats) -> "CountVariance":
        """From Poisson residuals: a multiple of its variance if they are small, or else a negative binomial's."""
        squares = residuals**2
        if squares.mean() <= 1:
            return cls(float(squares.mean()), 0.0)
        highest = squares.mean() / means.min()
        return cls(
            1.0,
            optimize.brentq(
                lambda rate: np.mean(squares / (1 + rate * means)) - 1, 0, highest, xtol=1e-300, rtol=1e-8, maxiter=2000
            ),
        )

    def at(self, z: Floats) -> Floats:
        return z * (self.linear + self.quadratic * z)

    def stabilise(self, z: Floats) -> Floats:
        """To the scale on which the standard deviation is one."""
        rate = math.sqrt(self.quadratic + 1e-30)
        return 2 * np.arcsinh(rate * np.sqrt(z / self.linear)) / rate

    def unstabilise(self, place: Floats) -> Floats:
        rate = math.sqrt(self.quadratic + 1e-30)
        return self.linear * (np.sinh(rate * np.maximum(place, 0.0) / 2) / rate) ** 2

    def log_center(self, counts: Floats) -> Floats:
        """Up to a tilt: the negative binomial's log probabilities, or the Conway-Maxwell Poisson's."""
        if self.quadratic * counts[-1] < 1e-6:
            return -special.gammaln(counts + 1) / self.linear
        return special.gammaln(counts + 1 / self.quadratic) - special.gammaln(counts + 1)


def _walk(low: float, high: float, step: Callable[[float], float]) -> Floats:
    """From low to past high, or as far as one value more than the cap."""
    values = [low]
    while values[-1] < high and len(values) <= _HARD_CAP:
        values.append(values[-1] + step(values[-1]))
    return np.array(values)


def _span(y: Floats, means: Floats, variance: CountVariance) -> tuple[float, float]:
    """Six standard deviations past the counts and nine past the means, or a factor of 20 and 90 if that is less."""
    room = np.array([-1, 1]) * min(6.0, 3 / math.sqrt(variance.quadratic + 1e-30))
    ends = [
        variance.stabilise(np.array([part.min(), part.max()])) + reach * room for part, reach in ((y, 1), (means, 1.5))
    ]
    low, high = variance.unstabilise(np.array([np.min(ends), np.max(ends)]))
    return math.floor(low), max(high, y.max() + 3)


def counts(
    name: str,
    outcomes: Outcomes,
    means: Floats,
    variance: CountVariance,
    bandwidth: float,
    kernel: kernels._Kernel | None,
) -> Lattice:
    """`means` are fitted ones. Whole numbers are atoms where the kernel is narrow, and one a kernel width elsewhere."""
    if isinstance(kernel, kernels.Poisson):
        return _poisson_mixture(outcomes, means, variance)
    zeros = (outcomes.y == 0).any()
    low, high = _span(outcomes.y[outcomes.y > 0], means, variance)
    span = np.ptp(variance.stabilise(np.array([low, high])))
    scale = 0.0 if kernel else max(bandwidth, min(span / _USUAL_CAP, 0.9))
    family = discrete.Count(scale, 0.0, math.inf, *variance)
    values = _walk(low, high, lambda z: max(1, math.floor(1.2 * math.sqrt(family.wanted_variance(z)))))
    if len(values) > _HARD_CAP:
        advice = "Leave out kernel=." if kernel else "Counts this large and precise fit with support=(0, None)."
        raise ValueError(f"{name} would need over {_HARD_CAP:,} atoms to cover its counts. {advice}")
    # The kernel adds its variance to the baseline's, so the center curves more steeply than the counts' family.
    total, kernels_part = variance.at(values.clip(min=1)), family.wanted_variance(values)
    slope = integrate.cumulative_trapezoid(1 / (total - kernels_part) - 1 / total, values, initial=0)
    cells = np.gradient(values)
    log_center = variance.log_center(values) + np.log(cells) - integrate.cumulative_trapezoid(slope, values, initial=0)
    widths = cells / np.sqrt(total)
    if zeros and low > 0:
        values, log_center, widths = (np.insert(column, 0, 0.0) for column in (values, log_center, widths))
    kernel = kernel or kernels._Count(scale, *variance)
    return _lattice(kernel, values, log_center, widths, (values == 0) & zeros, outcomes)


def _poisson_mixture(outcomes: Outcomes, means: Floats, variance: CountVariance) -> Lattice:
    """Rates whose center is the gamma that turns Poisson counts into the fitted negative binomial."""
    spread = max(
        math.sqrt(variance.quadratic + max(variance.linear - 1, 0) / means.mean()),
        min(0.1, 0.3 / math.sqrt(means.mean())),
    )
    low, high = means.min() * math.exp(-min(6 * spread, 3.0)), _span(outcomes.y, means, variance)[1]
    top = 1.5 * outcomes.y.max()  # Past it, rates lie further apart than Poisson counts can bridge.
    coarseness = max(1.0, math.sqrt(top) / 1000)
    values = _walk(
        low, high, lambda z: min(z * min(spread, 0.5), 1.5 * coarseness * math.sqrt(z) * max(z / top, 1) ** 4)
    )
    widths = np.gradient(np.log(values)) / spread
    log_center = np.log(widths) - HalfLine(0.0, 1.0).deviance(values, means.mean()) / (2 * spread**2)
    if (outcomes.y == 0).any():
        values, log_center, widths = (np.insert(column, 0, 0.0) for column in (values, log_center, widths))
    return _lattice(kernels.Poisson(), values, log_center, widths, values == 0, outcomes, means.mean())
