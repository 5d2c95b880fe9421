"""Quantiles of one draw's mixtures, as the least y at which the CDF reaches the level.

Continuous parts are solved on panels where that is provably accurate, and by root finding elsewhere.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import elementwise

from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.kernels.discrete import Exact
from pymc_dpglm.numerics import panels
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.domains import HalfLine, Interval
from pymc_dpglm.posterior.mixtures import Mixtures, cdf_table

_PANEL_WIDTH = 1.5
"""In standard deviations of a smooth kernel."""
_SMOOTH_NODES, _COMPACT_NODES = 14, 5
_ROOTS_AT_ONCE = 2000
_ROUNDING = 1e-12
"""A step of the CDF that falls short of a level by this share of it still reaches it."""


@functools.cache
def _gauss_rule(n_nodes: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(n_nodes)
    polynomials = np.polynomial.legendre.legvander(nodes, n_nodes - 1).T
    return nodes, np.ascontiguousarray((np.arange(n_nodes)[:, None] + 0.5) * polynomials * weights)


def _edges(kernel: Kernel, atoms: Floats) -> Floats:
    """On the stabilised scale. Between a compact kernel's knots the density is a polynomial."""
    if kernel.compact:
        return np.unique(atoms + kernel.scale * np.array([[-1], [0], [1]]))
    domain, width = kernel.domain, _PANEL_WIDTH * kernel.scale
    places = domain.stabilise(atoms)
    edges = places[0] + width * np.unique(np.round((places - places[0]) / width) + np.arange(-5, 6)[:, None])
    if isinstance(domain, Interval):  # The density may be singular at a bound, so panels shrink towards it.
        near = np.geomspace(1e-4, min(2 * width, 1.5), 16)
        edges = np.concatenate([near, edges[(edges > near[-1]) & (edges < math.pi - near[-1])], math.pi - near[::-1]])
    return edges


def _on_panels(kernel: Kernel, atoms: Floats, probabilities: Floats, levels: Floats) -> Floats:
    """Each mixture's quantiles at its own row of levels, or NaN where the panels are not accurate enough."""
    domain, edges = kernel.domain, _edges(kernel, atoms)
    nodes, to_series = _gauss_rule(_COMPACT_NODES if kernel.compact else _SMOOTH_NODES)
    half_widths = np.diff(edges) / 2
    y = domain.unstabilise(edges[:-1, None] + half_widths[:, None] * (nodes + 1))
    densities = np.exp(kernel.log_density(y.reshape(-1, 1), atoms)) * (domain.spread(y) * half_widths[:, None]).reshape(
        -1, 1
    )
    edge_cdfs = probabilities @ cdf_table(kernel, domain.unstabilise(edges), atoms).T
    grid = panels.Panels(densities.reshape(*y.shape, -1), to_series)
    found, places = panels.locate(probabilities, edge_cdfs, grid, levels)
    return domain.unstabilise(edges[found] + half_widths[found] * (places + 1))


def by_root_finding(kernel: Kernel, z: Floats, probabilities: Floats, levels: Floats) -> Floats:
    """The plain way. Row i of `z` (ascending) and of `probabilities` is a mixture, wanted at `levels[i]`."""
    domain = kernel.domain
    reach = kernel.scale * (40 + 750 * kernel.scale * isinstance(domain, HalfLine))
    low, high = domain.stabilise(z[:, 0]) - reach, domain.stabilise(z[:, -1]) + reach
    if isinstance(domain, Interval):
        low, high = np.zeros_like(low), np.full_like(high, math.pi)

    def excess(places: Floats, rows: np.ndarray) -> Floats:
        y, result = domain.unstabilise(places), np.empty(len(rows))
        for upper, sign in ((False, 1), (True, -1)):
            side = (levels[rows] > 0.5) == upper
            chosen = rows[side]
            tails = (probabilities[chosen] * kernel.tail(y[side, None], z[chosen], upper=upper)).sum(1)
            result[side] = sign * np.log((tails + 1e-305) / (1 - levels[chosen] if upper else levels[chosen]))
        return result

    with np.errstate(over="ignore"):
        roots = elementwise.find_root(excess, (low, high), args=(np.arange(len(z)),), tolerances={"fatol": 1e-12})
        # A level below the smallest float's tail has no root, and its quantile is the bracket's end.
        return domain.unstabilise(np.where(roots.status == -1, np.where(levels > 0.5, high, low), roots.x))


def _continuous(kernel: Kernel, atoms: Floats, probabilities: Floats, levels: Floats, wanted: np.ndarray) -> Floats:
    """Quantiles of mixtures of smoothed atoms. Only those `wanted` are sure to be found."""
    result = _on_panels(kernel, atoms, probabilities, levels)
    rows, columns = np.nonzero(np.isnan(result) & wanted)
    for start in range(0, len(rows), _ROOTS_AT_ONCE):
        row, column = rows[start : start + _ROOTS_AT_ONCE], columns[start : start + _ROOTS_AT_ONCE]
        z = np.broadcast_to(atoms, (len(row), len(atoms)))
        result[row, column] = by_root_finding(kernel, z, probabilities[row], levels[row, column])
    return result


def _with_point_masses(mixtures: Mixtures, levels: Floats) -> Floats:
    """A level within a point's step of the CDF has that point. The others fall to the continuous part."""
    kernel, atoms, probabilities = mixtures.kernel, mixtures.atoms, mixtures.probabilities
    smoothed = kernel.smoothed(atoms)
    result, remaining = np.full((len(probabilities), len(levels)), np.nan), np.tile(levels, (len(probabilities), 1))
    if not smoothed.all():
        points = np.unique(atoms[~smoothed])
        tops = probabilities @ cdf_table(kernel, points, atoms).T
        for point, top in zip(points, tops.T[..., None], strict=True):
            mass = probabilities[:, atoms == point].sum(axis=1, keepdims=True)
            result[np.isnan(result) & (levels > top - mass) & (levels <= top * (1 + _ROUNDING))] = point
            remaining -= mass * (levels > top)
        if not smoothed.any():
            return np.where(np.isnan(result), atoms[-1], result)
        total = probabilities[:, smoothed].sum(axis=1, keepdims=True).clip(min=1e-300)
        atoms, probabilities = atoms[smoothed], np.ascontiguousarray(probabilities[:, smoothed]) / total
        remaining = (remaining / total).clip(1e-300, 1 - 1e-16)
    wanted = np.isnan(result)
    solved = _continuous(kernel.on(kernel.support), atoms, probabilities, remaining, wanted)
    return np.where(wanted, solved, result)


def _of_counts(cdf: Callable[[Floats], Floats], means: Floats, levels: Floats) -> Floats:
    """Bisection. `cdf` takes a count for each mean and level. Brackets hold powers of two, so counts recur."""
    levels = levels * (1 - _ROUNDING)
    high = np.ones((len(means), len(levels))) * 2 ** np.ceil(np.log2(means + 2))[:, None] - 1
    while (short := (cdf(high) < levels) & (high < 2.0**52)).any():
        high[short] = 2 * high[short] + 1
    low = np.full_like(high, -1.0)
    while (high - low > 1).any():
        middle = np.ceil((low + high) / 2)
        reached = cdf(middle) >= levels
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return high


def _spreads_over_counts(kernel: Kernel) -> bool:
    return kernel.discrete and not isinstance(kernel, Exact)


def _inside(mixtures: Mixtures, levels: Floats) -> Floats:
    if not _spreads_over_counts(mixtures.kernel):
        return _with_point_masses(mixtures, levels)

    def cdf(counts: Floats) -> Floats:
        distinct, index = np.unique(counts, return_inverse=True)
        table = cdf_table(mixtures.kernel, distinct, mixtures.atoms)
        return np.einsum("ih,ijh->ij", mixtures.probabilities, table[index.reshape(counts.shape)])

    return _of_counts(cdf, mixtures.means[~mixtures.beyond], levels)


def _beyond(mixtures: Mixtures, levels: Floats) -> Floats:
    kernel, means = mixtures.kernel, mixtures.means[mixtures.beyond]
    if _spreads_over_counts(kernel):
        return _of_counts(lambda y: kernel.tail(y, means[:, None]), means, levels)
    result = np.repeat(means[:, None], len(levels), axis=1)
    if (smoothed := kernel.smoothed(means)).any():
        own, family = result[smoothed].reshape(-1, 1), kernel.on(kernel.support)
        roots = by_root_finding(family, own, np.ones_like(own), np.tile(levels, smoothed.sum()))
        result[smoothed] = roots.reshape(-1, len(levels))
    return result


def _ends(mixtures: Mixtures, upper: bool) -> Floats | float:
    """The quantile at level 0 or 1."""
    kernel, domain = mixtures.kernel, mixtures.kernel.domain
    if not (kernel.compact or isinstance(kernel, Exact)):
        return domain.upper if upper else domain.lower
    sign = 1 if upper else -1

    def ends(z: Floats) -> Floats:
        return sign * z + kernel.scale * kernel.smoothed(z)

    return sign * np.where(mixtures.beyond, ends(mixtures.means), ends(mixtures.atoms).max())


def quantiles(mixtures: Mixtures, levels: Floats) -> Floats:
    """Every mixture's quantile at every level from 0 to 1."""
    result, inner = np.empty((len(mixtures.means), len(levels))), (levels > 0) & (levels < 1)
    for rows, solve in ((~mixtures.beyond, _inside), (mixtures.beyond, _beyond)):
        if rows.any() and inner.any():
            result[np.ix_(rows, inner)] = solve(mixtures, levels[inner])
    for level in np.unique(levels[~inner]):
        result[:, levels == level] = np.reshape(_ends(mixtures, upper=level == 1), (-1, 1))
    # Levels closer together than the solvers' tolerance could otherwise come out in the wrong order.
    order = np.argsort(levels)
    result[:, order] = np.maximum.accumulate(result[:, order], axis=1)
    return result
