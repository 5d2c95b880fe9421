"""Quantiles of one draw's mixtures, as the least y at which the CDF reaches the level.

Continuous parts are solved on panels where that is provably accurate, and by root finding elsewhere.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.optimize import elementwise

from pymc_dpglm.baselines.distributions import ROUNDING, count_quantiles
from pymc_dpglm.baselines.tilting.components import Components
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import HalfLine, Interval
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.kernels.discrete import Exact
from pymc_dpglm.numerics import panels

_ROOTS_AT_ONCE = 2000


class OnComponents(Protocol):
    """What is needed here of `mixtures.OnAtoms`."""

    components: Components
    kernel: Kernel
    atoms: Floats
    means: Floats
    beyond: np.ndarray
    probabilities: Floats


def _on_panels(components: Components, probabilities: Floats, levels: Floats) -> Floats:
    """Each mixture's quantiles at its own row of levels, or NaN where the panels are not accurate enough."""
    edges, cdfs, densities = components.panelled
    found, places = panels.locate(probabilities, probabilities @ cdfs.T, densities, levels)
    return components.kernel.domain.unstabilise(edges[found] + np.diff(edges)[found] * (places + 1) / 2)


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


def _continuous(components: Components, probabilities: Floats, levels: Floats, wanted: np.ndarray) -> Floats:
    """Quantiles of mixtures of smoothed atoms. Only those `wanted` are sure to be found."""
    result = _on_panels(components, probabilities, levels)
    rows, columns = np.nonzero(np.isnan(result) & wanted)
    for start in range(0, len(rows), _ROOTS_AT_ONCE):
        row, column = rows[start : start + _ROOTS_AT_ONCE], columns[start : start + _ROOTS_AT_ONCE]
        z = np.broadcast_to(components.atoms, probabilities[row].shape)
        result[row, column] = by_root_finding(components.kernel, z, probabilities[row], levels[row, column])
    return result


def _with_point_masses(mixtures: OnComponents, levels: Floats) -> Floats:
    """A level within a point's step of the CDF has that point. The others fall to the continuous part."""
    kernel, atoms, probabilities = mixtures.kernel, mixtures.atoms, mixtures.probabilities
    smoothed = kernel.smoothed(atoms)
    result, remaining = np.full((len(probabilities), len(levels)), np.nan), np.tile(levels, (len(probabilities), 1))
    if not smoothed.all():
        points = np.unique(atoms[~smoothed])
        tops = probabilities @ mixtures.components.tails(points, False).T
        for point, top in zip(points, tops.T[..., None], strict=True):
            mass = probabilities[:, atoms == point].sum(axis=1, keepdims=True)
            result[np.isnan(result) & (levels > top - mass) & (levels <= top * (1 + ROUNDING))] = point
            remaining -= mass * (levels > top)
        if not smoothed.any():
            return np.where(np.isnan(result), atoms[-1], result)
        total = probabilities[:, smoothed].sum(axis=1, keepdims=True).clip(min=1e-300)
        probabilities = np.ascontiguousarray(probabilities[:, smoothed]) / total
        remaining = (remaining / total).clip(1e-300, 1 - 1e-16)
    wanted = np.isnan(result)
    solved = _continuous(mixtures.components.continuous, probabilities, remaining, wanted)
    return np.where(wanted, solved, result)


def _of_counts(cdf: Callable[[Floats], Floats], means: Floats, levels: Floats) -> Floats:
    """Brackets hold powers of two, so that the same counts recur."""
    most = np.ones((len(means), len(levels))) * 2 ** np.ceil(np.log2(means + 2))[:, None] - 1
    while (short := (cdf(most) < levels * (1 - ROUNDING)) & (most < 2.0**52)).any():
        most[short] = 2 * most[short] + 1
    return count_quantiles(cdf, np.zeros_like(most), most, levels)


def _spreads_over_counts(kernel: Kernel) -> bool:
    return kernel.discrete and not isinstance(kernel, Exact)


def _inside(mixtures: OnComponents, levels: Floats) -> Floats:
    if not _spreads_over_counts(mixtures.kernel):
        return _with_point_masses(mixtures, levels)

    def cdf(counts: Floats) -> Floats:
        distinct, index = np.unique(counts, return_inverse=True)
        table = mixtures.components.count_cdfs(distinct)
        return np.einsum("ih,ijh->ij", mixtures.probabilities, table[index.reshape(counts.shape)])

    return _of_counts(cdf, mixtures.means[~mixtures.beyond], levels)


def _beyond(mixtures: OnComponents, levels: Floats) -> Floats:
    kernel, means = mixtures.kernel, mixtures.means[mixtures.beyond]
    if _spreads_over_counts(kernel):
        return _of_counts(lambda y: kernel.tail(y, means[:, None]), means, levels)
    result = np.repeat(means[:, None], len(levels), axis=1)
    if (smoothed := kernel.smoothed(means)).any():
        own, family = result[smoothed].reshape(-1, 1), kernel.on(kernel.support)
        roots = by_root_finding(family, own, np.ones_like(own), np.tile(levels, smoothed.sum()))
        result[smoothed] = roots.reshape(-1, len(levels))
    return result


def _ends(mixtures: OnComponents, upper: bool) -> Floats | float:
    """The quantile at level 0 or 1."""
    kernel, domain = mixtures.kernel, mixtures.kernel.domain
    if not (kernel.compact or isinstance(kernel, Exact)):
        return domain.upper if upper else domain.lower
    sign = 1 if upper else -1

    def ends(z: Floats) -> Floats:
        return sign * z + kernel.scale * kernel.smoothed(z)

    return sign * np.where(mixtures.beyond, ends(mixtures.means), ends(mixtures.atoms).max())


def quantiles(mixtures: OnComponents, levels: Floats) -> Floats:
    """Every mixture's quantile at every level from 0 to 1."""
    result, inner = np.empty((len(mixtures.means), len(levels))), (levels > 0) & (levels < 1)
    for rows, solve in ((~mixtures.beyond, _inside), (mixtures.beyond, _beyond)):
        if rows.any() and inner.any():
            result[rows[:, None] & inner] = solve(mixtures, levels[inner]).ravel()
    for level in set(levels[~inner]):
        result[:, levels == level] = np.reshape(_ends(mixtures, upper=level == 1), (-1, 1))
    # Levels closer together than the solvers' tolerance could otherwise come out in the wrong order.
    order = np.argsort(levels)
    result[:, order] = np.maximum.accumulate(result[:, order], axis=1)
    return result
