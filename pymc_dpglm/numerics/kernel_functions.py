"""Any kernel's probabilities, tails, variance and draws, on NumPy arrays that broadcast.

`points` are the baseline's point masses: values of z that the kernel leaves as they are.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, cast

import numpy as np
from scipy import special

from pymc_dpglm.numerics import discrete, families, mixture, panels
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.domains import Counts, Domain, Interval, Line, domain_between, interior

Kernel: TypeAlias = families.Family | discrete.Discrete
Points: TypeAlias = tuple[float, ...]

AT_MOST, EXACTLY, AT_LEAST, ABOVE = -1, 0, 1, 2
"""A row's side: how its outcome stands to the value y that was recorded."""

_COMPACT: dict[type, tuple[float, Callable[[Floats], Floats]]] = {
    families.Uniform: (1 / 3, lambda covered: covered / 2),
    families.Triangular: (1 / 6, lambda covered: np.where(covered < 1, covered**2 / 2, 1 - (2 - covered) ** 2 / 2)),
    families.Epanechnikov: (1 / 5, lambda covered: covered**2 * (3 - covered) / 4),
}
"""The variance at half-width 1, and the mass within `covered` half-widths of one end."""


def continuous(kernel: Kernel) -> families.Family:
    """For the type checker: a kernel that has a density, as the rows or atoms at hand imply."""
    return cast(families.Family, kernel)


def domain_of(kernel: Kernel) -> Domain:
    """Where the kernel's atoms and outcomes may lie. Symmetric kernels do not keep to the support."""
    if isinstance(kernel, discrete.Counting):
        return Counts()
    return domain_between(kernel.lower, kernel.upper) if isinstance(kernel, families.Gamma | families.Beta) else Line()


def positions(kernel: Kernel, values: Floats, width: float) -> Floats:
    """The values on a scale where the kernel has about the standard deviation `kernel.scale` everywhere."""
    if isinstance(kernel, discrete.Count):
        rate = np.sqrt(kernel.quadratic + 1e-30)
        return 2 * np.arcsinh(rate * np.sqrt(values / kernel.linear)) / rate
    domain = domain_of(kernel)
    if isinstance(domain, Interval):  # Near a bound a Beta kernel varies with the log of the distance to it.
        return domain.stabilise(values) + 0.2 * width * np.log((values - domain.lower) / (domain.upper - values))
    return domain.stabilise(values)


def smoothed(kernel: Kernel, points: Points, z: Floats) -> np.ndarray:
    """Whether the kernel spreads each z. One whose mean is on a bound cannot."""
    spreads = interior(domain_of(kernel), z) & (not isinstance(kernel, discrete.Exact))
    for point in points:
        spreads = spreads & (z != point)
    return spreads


def _where_smoothed(kernel: Kernel, points: Points, y: Floats, z: Floats, function: Any, otherwise: Any) -> Floats:
    """`function` of vectors of y and z where z is smoothed, written over the array `otherwise`."""
    result = np.array(otherwise, dtype=float)
    y, z, chosen = np.broadcast_arrays(y, z, smoothed(kernel, points, z))
    if chosen.any():
        result[chosen] = function(y[chosen], z[chosen])
    return result


def _spread_tail(kernel: Kernel, y: Floats, z: Floats, upper: bool) -> Floats:
    precision = kernel.scale**-2
    if isinstance(kernel, discrete.Counting):
        return np.exp(discrete.log_of("sf" if upper else "cdf", kernel, np.floor(y), z))
    if isinstance(kernel, families.Beta):
        near, far = (kernel.upper, kernel.lower) if upper else (kernel.lower, kernel.upper)
        first, second = precision * (z - near) / (far - near), precision * (far - z) / (far - near)
        return special.betainc(first, second, np.clip((y - near) / (far - near), 0, 1))
    if isinstance(kernel, families.Gamma):
        domain = domain_of(kernel)
        towards_bound = upper == (kernel.upper < np.inf)
        reduced = precision * np.maximum(domain.spread(y), 0) / domain.spread(z)
        return (special.gammainc if towards_bound else special.gammaincc)(precision, reduced)
    standard = (z - y if upper else y - z) / kernel.scale
    if isinstance(kernel, families.Normal):
        return special.ndtr(standard)
    return _COMPACT[type(kernel)][1](np.clip(standard + 1, 0, 2))


def tail(kernel: Kernel, points: Points, y: Floats, z: Floats, *, upper: bool = False) -> Floats:
    """P(Y <= y | z), or P(Y > y | z). Each is computed directly, and so is accurate where it is tiny."""
    if isinstance(kernel, families.Family) and smoothed(kernel, points, z).all():
        return _spread_tail(kernel, y, z, upper)
    return _where_smoothed(kernel, points, y, z, lambda y, z: _spread_tail(kernel, y, z, upper), (z > y) == upper)


def just_below(y: Floats) -> Floats:
    """P(Y > just_below(y)) is P(Y >= y)."""
    return np.nextafter(y, -np.inf)


def _log_tail(kernel: Kernel, points: Points, y: Floats, z: Floats, side: int) -> Floats:
    upper = side != AT_MOST
    y = just_below(y) if side == AT_LEAST else y

    def spread(y: Floats, z: Floats) -> Floats:
        if isinstance(kernel, families.Normal):
            return special.log_ndtr((z - y if upper else y - z) / kernel.scale)
        values = np.log(_spread_tail(kernel, y, z, upper))
        if not isinstance(kernel, families.Compact) and (lost := np.flatnonzero(values < -690)).size:
            values[lost] = _log_far_tail(kernel, y[lost], z[lost], upper)
        return values

    with np.errstate(divide="ignore"):
        return _where_smoothed(kernel, points, y, z, spread, np.log((z > y) == upper))


def _log_far_tail(kernel: Kernel, y: Floats, z: Floats, upper: bool) -> Floats:
    """A tail too small for a float, by the first term of its expansion. A chain may start that far off."""
    if isinstance(kernel, discrete.Counting):
        return discrete.log_of("pmf", kernel, np.floor(y) + upper, z)
    spread = domain_of(kernel).spread
    log_length = 2 * np.log(kernel.scale) + np.log(spread(y)) + np.log(spread(z)) - np.log(np.abs(y - z))
    return mixture.log_kernels(continuous(kernel), y, z) + log_length


def _log_mass(kernel: Kernel, points: Points, y: Floats, z: Floats) -> Floats:
    def spread(y: Floats, z: Floats) -> Floats:
        if isinstance(kernel, discrete.Counting):
            return discrete.log_of("pmf", kernel, y, z)
        return np.where(np.isin(y, points), -np.inf, mixture.log_kernels(continuous(kernel), y, z))

    return _where_smoothed(kernel, points, y, z, spread, np.where(y == z, 0.0, -np.inf))


def log_probability(kernel: Kernel, points: Points, y: Floats, sides: np.ndarray, z: Floats) -> Floats:
    """log P(the record | z), with a density in place of a probability for an exact y off the points.

    `y` and `sides` are vectors. `z` is a matrix with one row for all of them, or one row for each.
    """
    result = np.empty((len(y), z.shape[1]))
    for side in np.unique(sides):
        rows = sides == side
        arguments = kernel, points, y[rows, None], z if len(z) == 1 else z[rows]
        result[rows] = _log_mass(*arguments) if side == EXACTLY else _log_tail(*arguments, side)
    return result


def log_table(kernel: Kernel, points: Points, y: Floats, sides: np.ndarray, atoms: Floats) -> Floats:
    """`log_probability` of every record under every atom, with the densities from compiled code."""
    if isinstance(kernel, discrete.Discrete):
        return log_probability(kernel, points, y, sides, atoms[None])
    dense = (sides == EXACTLY) & smoothed(kernel, points, y)
    table = np.empty((len(y), len(atoms)))
    table[~dense] = log_probability(kernel, points, y[~dense], sides[~dense], atoms[None])
    table[dense] = np.where(smoothed(kernel, points, atoms), panels.log_kernel_table(kernel, y[dense], atoms), -np.inf)
    return table


def variance(kernel: Kernel, points: Points, z: Floats) -> Floats:
    """Var(Y | z)."""

    def spread(_: Floats, z: Floats) -> Floats:
        if isinstance(kernel, discrete.Counting):
            return discrete.variance(kernel, z)
        factor = _COMPACT[type(kernel)][0] if isinstance(kernel, families.Compact) else 1.0
        factor = 1 / (1 + kernel.scale**2) if isinstance(kernel, families.Beta) else factor
        return factor * (kernel.scale * domain_of(kernel).spread(z)) ** 2

    return _where_smoothed(kernel, points, z, z, spread, np.zeros_like(z))


def draw(kernel: Kernel, points: Points, z: Floats, rng: np.random.Generator) -> Floats:
    """One outcome for each z."""
    function: Any = discrete.draw if isinstance(kernel, discrete.Counting) else mixture.draw_around
    return _where_smoothed(kernel, points, z, z, lambda _, z: function(kernel, z, rng), z)
