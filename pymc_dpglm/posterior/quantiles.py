"""Quantiles of one draw's mixtures: on panels where that is provably accurate, and by root finding elsewhere."""

import functools
import math

import numpy as np
from scipy.optimize import elementwise

from pymc_dpglm.numerics import families, panels
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.domains import Interval
from pymc_dpglm.numerics.families import Family
from pymc_dpglm.posterior import kernel_functions
from pymc_dpglm.posterior.mixtures import Mixtures

_PANEL_WIDTH = 1.5
"""In standard deviations of a smooth kernel."""
_SMOOTH_NODES, _COMPACT_NODES = 14, 5
_ROOTS_AT_ONCE = 2000


@functools.cache
def _gauss_rule(n_nodes: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(n_nodes)
    polynomials = np.polynomial.legendre.legvander(nodes, n_nodes - 1).T
    return nodes, np.ascontiguousarray((np.arange(n_nodes)[:, None] + 0.5) * polynomials * weights)


def _edges(kernel: Family, atoms: Floats) -> Floats:
    """On the stabilised scale. Between a compact kernel's knots the density is a polynomial."""
    if not isinstance(kernel, families.Smooth):
        return np.unique(atoms + kernel.scale * np.array([[-1], [0], [1]]))
    domain, width = families.domain_of(kernel), _PANEL_WIDTH * kernel.scale
    places = domain.stabilise(atoms)
    edges = places[0] + width * np.unique(np.round((places - places[0]) / width) + np.arange(-5, 6)[:, None])
    if isinstance(domain, Interval):  # The density may be singular at a bound, so panels shrink towards it.
        near = np.geomspace(1e-4, min(2 * width, 1.5), 16)
        edges = np.concatenate([near, edges[(edges > near[-1]) & (edges < math.pi - near[-1])], math.pi - near[::-1]])
    return edges


def _on_panels(mixtures: Mixtures, levels: Floats) -> Floats:
    """The quantiles for the means inside the atoms, or NaN where the panels are not accurate enough."""
    kernel, domain = mixtures.kernel, families.domain_of(mixtures.kernel)
    edges = _edges(kernel, mixtures.atoms)
    nodes, to_series = _gauss_rule(_SMOOTH_NODES if isinstance(kernel, families.Smooth) else _COMPACT_NODES)
    half_widths = np.diff(edges) / 2
    y = domain.unstabilise(edges[:-1, None] + half_widths[:, None] * (nodes + 1))
    log_densities = panels.log_kernel_table(kernel, y.ravel(), mixtures.atoms)
    densities = panels.scaled_exp(log_densities, (domain.spread(y) * half_widths[:, None]).ravel())
    edge_cdfs = mixtures.probabilities @ mixtures.cdf_table(domain.unstabilise(edges)).T
    grid = panels.Panels(densities.reshape(*y.shape, -1), to_series)
    found, places = panels.locate(mixtures.probabilities, edge_cdfs, grid, levels)
    return domain.unstabilise(edges[found] + half_widths[found] * (places + 1))


def by_root_finding(kernel: Family, z: Floats, probabilities: Floats, levels: Floats) -> Floats:
    """The plain way. Row i of `z` (ascending) and of `probabilities` is a mixture, wanted at `levels[i]`."""
    domain = families.domain_of(kernel)
    reach = kernel.scale * (40 + 750 * kernel.scale * isinstance(kernel, families.Gamma))
    low, high = domain.stabilise(z[:, 0]) - reach, domain.stabilise(z[:, -1]) + reach
    if isinstance(domain, Interval):
        low, high = np.zeros_like(low), np.full_like(high, math.pi)

    def excess(places: Floats, rows: np.ndarray) -> Floats:
        y, result = domain.unstabilise(places), np.empty(len(rows))
        for upper, sign in ((False, 1), (True, -1)):
            side = (levels[rows] > 0.5) == upper
            chosen = rows[side]
            tails = (probabilities[chosen] * kernel_functions.tail(kernel, y[side, None], z[chosen], upper=upper)).sum(
                1
            )
            result[side] = sign * np.log((tails + 1e-305) / (1 - levels[chosen] if upper else levels[chosen]))
        return result

    with np.errstate(over="ignore"):
        roots = elementwise.find_root(excess, (low, high), args=(np.arange(len(z)),), tolerances={"fatol": 1e-12})
        # A level below the smallest float's tail has no root, and its quantile is the bracket's end.
        return domain.unstabilise(np.where(roots.status == -1, np.where(levels > 0.5, high, low), roots.x))


def _ends(mixtures: Mixtures, upper: bool) -> Floats | float:
    """The quantile at level 0 or 1."""
    kernel, domain = mixtures.kernel, families.domain_of(mixtures.kernel)
    if isinstance(kernel, families.Smooth):
        return domain.upper if upper else domain.lower
    outermost = np.where(mixtures.beyond, mixtures.means, mixtures.atoms[-1 if upper else 0])
    return outermost + (kernel.scale if upper else -kernel.scale)


def quantiles(mixtures: Mixtures, levels: Floats) -> Floats:
    """Every mixture's quantile at every level from 0 to 1."""
    result = np.full((len(mixtures.means), len(levels)), np.nan)
    inside = np.flatnonzero(~mixtures.beyond)
    if len(inside):
        result[inside] = _on_panels(mixtures, levels)
    for level in (0, 1):
        result[:, levels == level] = np.reshape(_ends(mixtures, upper=level == 1), (-1, 1))

    rows, columns = np.nonzero(np.isnan(result[inside]))
    for start in range(0, len(rows), _ROOTS_AT_ONCE):
        row, column = rows[start : start + _ROOTS_AT_ONCE], columns[start : start + _ROOTS_AT_ONCE]
        atoms = np.broadcast_to(mixtures.atoms, (len(row), len(mixtures.atoms)))
        result[inside[row], column] = by_root_finding(
            mixtures.kernel, atoms, mixtures.probabilities[row], levels[column]
        )
    rows, columns = np.nonzero(np.isnan(result))
    if len(rows):
        own = mixtures.means[rows, None]
        result[rows, columns] = by_root_finding(mixtures.kernel, own, np.ones_like(own), levels[columns])

    # Levels closer together than the solvers' tolerance could otherwise come out in the wrong order.
    order = np.argsort(levels)
    result[:, order] = np.maximum.accumulate(result[:, order], axis=1)
    return result
