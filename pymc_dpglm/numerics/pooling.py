"""Rows pooled onto a small grid of means and outcomes.

A sum over rows of a smooth function of (mu, y) is close to a weighted sum over grid cells, whose number does not
grow with the rows. Pooled rows only steer proposals: those are accepted on the real rows.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_dpglm.numerics import discrete, families, kernel_functions
from pymc_dpglm.numerics.compiling import Floats, Ints, compiled
from pymc_dpglm.numerics.domains import Domain, Interval, Line, interior
from pymc_dpglm.numerics.kernel_functions import EXACTLY, Kernel
from pymc_dpglm.numerics.observations import Observations

_STENCIL = 4
_OUTCOME_SPACING = 0.7
"""In standard deviations of the kernel."""
_MEAN_SPACING = 0.4
"""In standard deviations of the residuals."""


class Pool(NamedTuple):
    """Cells `starts[g]` to `starts[g + 1]` have mean `mu[g]`, the records `columns` and signed `weights`.

    Record b is `y[b]` with `sides[b]`. For a censored one, P(Y <= y[b] | z) is nearly the Normal CDF of `shifts[b]`
    plus the kernel widths from z to y[b]. `table` is empty, or holds K for atoms that do not move. `guesses` holds
    the last theta found for each mean, as a start for the next search.
    """

    kernel: Kernel
    domain: Domain
    points: Floats
    mu: Floats
    y: Floats
    sides: Floats
    shifts: Floats
    starts: Ints
    columns: Ints
    weights: Floats
    guesses: Floats
    table: Floats

    def tabulated(self, atoms: Floats) -> "Pool":
        """The pool for these ascending atoms only. It no longer needs its kernel, so all kinds share compiled code."""
        table = kernel_functions.log_table(self.kernel, tuple(self.points), self.y, self.sides, atoms)
        table = np.exp(table - table.max(axis=1, keepdims=True, initial=-1e300))
        return self._replace(kernel=families.Normal(1.0, 0.0, 0.0), domain=Line(), table=table)


class _Axis(NamedTuple):
    """Row i is spread over `nodes[first[i]]` and those after it, by the interpolation weights `shares[i]`."""

    nodes: Floats
    first: Ints
    shares: Floats


@compiled
def _axis(values: Floats, positions: Floats, order: Ints, spacing: float) -> _Axis:
    """Take as nodes values whose positions are more than `spacing` apart, and interpolate the rest by cubics."""
    nodes, places, count = np.empty(len(values)), np.empty(len(values)), 0
    first = np.empty(len(values), np.intp)
    for i in order:
        if count == 0 or positions[i] > places[count - 1] + spacing:
            nodes[count], places[count] = values[i], positions[i]
            count += 1
        first[i] = count - 1
    size = min(_STENCIL, count)
    shares = np.empty((len(values), size))
    for i in range(len(values)):
        start = first[i] = max(0, min(first[i] - 1, count - size))
        for j in range(size):
            numerator = denominator = 1.0
            for k in range(size):
                if k != j:
                    numerator *= positions[i] - places[start + k]
                    denominator *= places[start + j] - places[start + k]
            shares[i, j] = numerator / denominator
    return _Axis(nodes[:count], first, shares)


@compiled
def _cell_weights(means: _Axis, rows: Ints, outcomes: _Axis, weights: Floats) -> Floats:
    table = np.zeros((len(means.nodes), len(outcomes.nodes)))
    for i in range(len(rows)):
        for j in range(means.shares.shape[1]):
            node, share = means.first[rows[i]] + j, weights[rows[i]] * means.shares[rows[i], j]
            for k in range(outcomes.shares.shape[1]):
                table[node, outcomes.first[i] + k] += share * outcomes.shares[i, k]
    return table


def _positions(kernel: Kernel, values: Floats, width: float) -> Floats:
    """The values on a scale where the kernel has about the standard deviation `kernel.scale` everywhere."""
    if isinstance(kernel, discrete.Count):
        rate = np.sqrt(kernel.quadratic + 1e-30)
        return 2 * np.arcsinh(rate * np.sqrt(values / kernel.linear)) / rate
    domain = kernel_functions.domain_of(kernel)
    if isinstance(domain, Interval):  # Near a bound a Beta kernel varies with the log of the distance to it.
        return domain.stabilise(values) + 0.2 * width * np.log((values - domain.lower) / (domain.upper - values))
    return domain.stabilise(values)


def _mean_axis(rows: Observations, coarseness: float) -> _Axis:
    kernel, thin = rows.kernel, slice(None, None, 1 + len(rows.y) // 1000)
    if isinstance(kernel, discrete.Exact):  # The likelihood varies with the log of the distance to the last atom.
        low, high = min(rows.y.min(), rows.mu.min()), max(rows.y.max(), rows.mu.max())
        margin = 1e-9 * (high - low) + 1e-300
        places, residual = np.log((rows.mu - low + margin) / (high - rows.mu + margin)), 0.7
    else:
        # The median keeps one far outlier from coarsening the grid for all the other rows.
        with np.errstate(divide="ignore", invalid="ignore"):
            sample = np.abs(_positions(kernel, rows.y[thin], 0.0) - _positions(kernel, rows.mu[thin], 0.0))
        sample = sample[np.isfinite(sample)]
        middle = np.partition(sample, len(sample) // 2)[len(sample) // 2] if len(sample) else 0.0
        residual = max(1.5 * middle, kernel.scale)
        places = _positions(kernel, rows.mu, residual)
        if isinstance(kernel, discrete.Counting):
            places = places + 0.4 * residual * np.log(rows.mu)
    return _axis(rows.mu, places, np.argsort(places), coarseness * _MEAN_SPACING * residual)


def _outcome_axis(kernel: Kernel, y: Floats, coarseness: float) -> _Axis:
    if coarseness == 0 or isinstance(kernel, families.Compact | discrete.Exact):
        nodes, first = np.unique(y, return_inverse=True)
        return _Axis(nodes, first, np.ones((len(y), 1)))
    places = _positions(kernel, y, kernel.scale)
    return _axis(y, places, np.argsort(places), coarseness * _OUTCOME_SPACING * kernel.scale)


def pool_rows(rows: Observations, coarseness: float) -> Pool | None:
    """Pool the rows that can steer, if there are any. At coarseness zero only ties are pooled."""
    kernel, domain = rows.kernel, kernel_functions.domain_of(rows.kernel)
    sharp = ~interior(domain, rows.y) | np.isin(rows.y, rows.points)
    kept = interior(domain, rows.mu) & (rows.y >= domain.lower) & (rows.y <= domain.upper)
    if not kept.all():
        rows, sharp = rows.take(kept), sharp[kept]
    if not len(rows.y):
        return None
    means, weights, kinds = _mean_axis(rows, coarseness), rows.all_weights, 2 * rows.all_sides + sharp
    tables, nodes, node_sides = [], [], []
    for kind in np.unique(kinds) if kinds.any() else [0]:
        chosen = np.flatnonzero(kinds == kind)
        outcomes = _outcome_axis(kernel, rows.y[chosen], 0.0 if kind % 2 else coarseness)
        tables.append(_cell_weights(means, chosen, outcomes, weights))
        nodes.append(outcomes.nodes)
        node_sides.append(np.full(len(outcomes.nodes), float(kind // 2)))
    table, y, sides = np.hstack(tables), np.concatenate(nodes), np.concatenate(node_sides)
    shifts = np.zeros(len(y))
    if isinstance(kernel, families.Smooth) and (censored := sides != EXACTLY).any():
        shifts[censored] = special.ndtri(kernel_functions.tail(kernel, (), y[censored], y[censored])).clip(-3, 3)
    groups, columns = np.nonzero(table)
    cells = np.searchsorted(groups, np.arange(len(table) + 1)), columns.copy(), table[groups, columns]
    points = np.array(rows.points, dtype=float)
    return Pool(kernel, domain, points, means.nodes, y, sides, shifts, *cells, np.zeros(len(table)), np.empty((0, 0)))
