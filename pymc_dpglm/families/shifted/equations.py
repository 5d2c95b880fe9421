"""The equations of the shifted model, in which each row is the baseline moved and stretched.

    h(y) = m + sigma e,        e ~ sum_h w_h Normal(a_h, c^2),        E(y) = mu

The errors e have mean 0 and variance 1, and the last equation fixes m. Each equation is written once, for NumPy
arrays and for PyTensor's: `xp` holds the functions to use.
"""

import math
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import Domain, HalfLine, Interval, interior
from pymc_dpglm.families.shifted import sums

_HALF_LOG_2_PI = math.log(2 * math.pi) / 2


def on_fresh_copies(function: Any) -> Any:
    """A sum or a pullback that returns its results. Fresh copies all have one layout, so it is compiled only once."""
    is_pullback = function.__name__.endswith("_pullback")

    def call(*vectors: Floats) -> Any:
        copies = [np.array(vector, dtype=float) for vector in vectors]
        out = tuple(np.zeros(len(vector)) for vector in copies[:-2]) if is_pullback else np.zeros(len(copies[0]))
        function(*copies, out)
        return out

    return call


NUMPY = SimpleNamespace(
    log=np.log,
    sqrt=np.sqrt,
    where=np.where,
    probit=special.ndtri,
    cumulant=on_fresh_copies(sums.summed_cumulant),
    log_between=on_fresh_copies(sums.log_between),
    probit_offset=on_fresh_copies(sums.probit_offset),
)


class Errors(NamedTuple):
    """The distribution of e: atoms and log weights of shape (H,), and the kernel's standard deviation c."""

    atoms: Any
    log_weights: Any
    scale: Any


def inner_point(support: Domain) -> float:
    """A value inside the support, to compute with in place of one outside it."""
    return float(from_line(support, np.zeros(())))


def to_line(support: Domain, y: Any, xp: Any = NUMPY) -> Any:
    """h(y), for y inside the support: the identity, the log of the distance to the bound, or the probit."""
    if isinstance(support, Interval):
        # Measuring from the nearer bound keeps the digits of an outcome close to it.
        below, above, width = y - support.lower, support.upper - y, support.upper - support.lower
        return xp.where(below > above, -1.0, 1.0) * xp.probit(xp.where(below > above, above, below) / width)
    return support.stabilise(y, xp)


def from_line(support: Domain, position: Floats) -> Floats:
    """The inverse of h."""
    if isinstance(support, Interval):
        distance = (support.upper - support.lower) * special.ndtr(-np.abs(position))
        return np.where(position > 0, support.upper - distance, support.lower + distance)
    with np.errstate(over="ignore"):
        return support.unstabilise(position)


def _log_slope(support: Domain, position: Any) -> Any:
    """log h'(y), given h(y)."""
    if isinstance(support, Interval):
        return position**2 / 2 + np.float64(_HALF_LOG_2_PI - math.log(support.upper - support.lower))
    return -support.direction * position if isinstance(support, HalfLine) else 0.0


def log_moment(errors: Errors, t: Any, xp: Any = NUMPY) -> Any:
    """log E exp(t e)."""
    return xp.cumulant(t, errors.atoms, errors.log_weights) + (t * errors.scale) ** 2 / 2


def location(support: Domain, mu: Any, sigma: Any, errors: Errors, xp: Any = NUMPY) -> Any:
    """The m that gives each row the mean mu."""
    if isinstance(support, HalfLine):
        return to_line(support, mu, xp) - support.direction * log_moment(errors, support.direction * sigma, xp)
    if isinstance(support, Interval):
        # E Phi(m + sigma e) = sum_h w_h Phi((m + sigma a_h) / widening).
        share, widening = (
            (mu - support.lower) / (support.upper - support.lower),
            xp.sqrt(1 + (sigma * errors.scale) ** 2),
        )
        return widening * xp.probit_offset(share, sigma / widening, errors.atoms, errors.log_weights)
    return mu


def log_density(support: Domain, y: Any, m: Any, sigma: Any, errors: Errors, xp: Any = NUMPY) -> Any:
    """The log density of each row at its own y."""
    inside = interior(support, y)
    position = to_line(support, xp.where(inside, y, np.float64(inner_point(support))), xp)
    width, atoms = sigma * errors.scale, errors.atoms / errors.scale
    x = (position - m) / width
    # Expanding the square in exp(-(x - a)^2 / 2) leaves a cumulant generating function of x.
    log_mixture = xp.cumulant(x, atoms, errors.log_weights - atoms**2 / 2) - x**2 / 2
    value = log_mixture - xp.log(width) - np.float64(_HALF_LOG_2_PI) + _log_slope(support, position)
    return xp.where(inside, value, -np.inf)


def _in_kernel_widths(support: Domain, end: Any, m: Any, sigma: Any, errors: Errors, xp: Any) -> Any:
    """e / c at an end of an interval, which may lie on a bound of the support, or past it."""
    inside, far = interior(support, end), np.float64(sums.OPEN_END)
    position = to_line(support, xp.where(inside, end, np.float64(inner_point(support))), xp)
    return xp.where(inside, (position - m) / (sigma * errors.scale), xp.where(end > support.lower, far, -far))


def log_between(support: Domain, lower: Any, upper: Any, m: Any, sigma: Any, errors: Errors, xp: Any = NUMPY) -> Any:
    """log P(lower < y <= upper) in each row."""
    ends = (_in_kernel_widths(support, end, m, sigma, errors, xp) for end in (lower, upper))
    return xp.log_between(*ends, errors.atoms / errors.scale, errors.log_weights)


def tail(support: Domain, y: Floats, m: Floats, sigma: Floats, errors: Errors, *, upper: bool = False) -> Floats:
    """The CDF, or the exceedance probability. `y`, `m` and `sigma` are NumPy arrays that broadcast together."""
    x, side = _in_kernel_widths(support, y, m, sigma, errors, NUMPY), -1.0 if upper else 1.0
    totals = on_fresh_copies(sums.cdf)(side * x.ravel(), side * errors.atoms / errors.scale, errors.log_weights)
    return totals.reshape(x.shape)
