"""Rows pooled onto a small grid of means and outcomes.

A sum over rows of a smooth function of (mu, y) is close to a weighted sum over grid cells, whose number does not
grow with the rows. Pooled rows only steer proposals: those are accepted on the real rows.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_dpglm.numerics import discrete, families, kernel_functions
from pymc_dpglm.numerics.compiling import Floats, Ints, compiled
from pymc_dpglm.numerics.domains import Domain, Line, interior
from pymc_dpglm.numerics.kernel_functions import EXACTLY, Kernel, positions
from pymc_dpglm.numerics.many_rows import FEWEST_ROWS, Recent
from pymc_dpglm.numerics.observations import Observations
from pymc_dpglm.numerics.tilting import count_below

_STENCIL, _LONG_STENCIL, _LONG_SPACING = 4, 6, 1.6
"""Many rows need a smaller error a row. Quintics give it on a grid that is this much coarser than cubics'."""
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
def _representatives(places: Floats, low: float, width: float, size: int) -> Ints:
    """One row from each occupied bin of the places, in order. It spares sorting them all."""
    chosen = np.full(size, -1, np.intp)
    for i in range(len(places)):
        chosen[min(int((places[i] - low) / width), size - 1)] = i
    return chosen[chosen >= 0]


@compiled
def _interpolation(values: Floats, places: Floats, order: Ints, spacing: float, stencil: int) -> _Axis:
    nodes, knots, count = np.empty(len(order)), np.empty(len(order)), 0
    for rank in range(len(order)):
        i = order[rank]
        # The last value before a gap is a node too, so that no row is extrapolated into the gap.
        before_gap = rank == len(order) - 1 or places[order[rank + 1]] > places[i] + spacing
        if count == 0 or places[i] > knots[count - 1] + spacing * (0.3 if before_gap else 1.0):
            nodes[count], knots[count] = values[i], places[i]
            count += 1
    size, knots = min(stencil, count), knots[:count]
    scales = np.ones((count - size + 1, size))
    for start in range(len(scales)):
        for j in range(size):
            for k in range(size):
                scales[start, j] /= knots[start + j] - knots[start + k] if k != j else 1.0
    first, shares = np.empty(len(values), np.intp), np.empty((len(values), size))
    for i in range(len(values)):
        first[i] = max(0, min(count_below(knots, places[i]) - size // 2, count - size))
    for i in range(len(values)):
        start, before, after = first[i], 1.0, 1.0
        for j in range(size):
            shares[i, j] = before * scales[start, j]
            before *= places[i] - knots[start + j]
        for j in range(size - 1, -1, -1):
            shares[i, j] *= after
            after *= places[i] - knots[start + j]
    return _Axis(nodes[:count], first, shares)


def _axis(values: Floats, places: Floats, spacing: float) -> _Axis:
    """Take as nodes values whose places are about `spacing` apart, and interpolate the rest by polynomials."""
    stencil, spacing = (_STENCIL, spacing) if len(values) < FEWEST_ROWS else (_LONG_STENCIL, _LONG_SPACING * spacing)
    low, width = places.min(), spacing / 8
    if places.max() - low < width * len(places):
        order = _representatives(places, low, width, int((places.max() - low) / width) + 1)
    else:
        order = np.argsort(places)
    return _interpolation(values, places, order, spacing, stencil)


@compiled
def _cell_weights(means: _Axis, rows: Ints, outcomes: _Axis, weights: Floats) -> Floats:
    table = np.zeros((len(means.nodes), len(outcomes.nodes)))
    (_, nodes, mean_shares), (_, columns, outcome_shares) = means, outcomes
    for i in range(len(rows)):
        row, column = np.uintp(rows[i]), np.uintp(columns[i])
        for j in range(mean_shares.shape[1]):
            node, share = np.uintp(nodes[row] + j), weights[row] * mean_shares[row, j]
            for k in range(outcome_shares.shape[1]):
                table[node, column + np.uintp(k)] += share * outcome_shares[i, k]
    return table


def _mean_axis(rows: Observations, coarseness: float) -> _Axis:
    kernel, thin = rows.kernel, slice(None, None, 1 + len(rows.y) // 1000)
    if isinstance(kernel, discrete.Exact):  # The likelihood varies with the log of the distance to the last atom.
        low, high = min(rows.y.min(), rows.mu.min()), max(rows.y.max(), rows.mu.max())
        margin = 1e-9 * (high - low) + 1e-300
        places, residual = np.log((rows.mu - low + margin) / (high - rows.mu + margin)), 0.7
    else:
        # The median keeps one far outlier from coarsening the grid for all the other rows.
        with np.errstate(divide="ignore", invalid="ignore"):
            sample = np.abs(positions(kernel, rows.y[thin], 0.0) - positions(kernel, rows.mu[thin], 0.0))
        sample = sample[np.isfinite(sample)]
        middle = np.partition(sample, len(sample) // 2)[len(sample) // 2] if len(sample) else 0.0
        residual = max(1.5 * middle, kernel.scale)
        places = positions(kernel, rows.mu, residual)
        if isinstance(kernel, discrete.Counting):
            places = places + 0.4 * residual * np.log(rows.mu)
    return _axis(rows.mu, places, coarseness * _MEAN_SPACING * residual)


_outcome_axes: Recent[_Axis] = Recent(4)


def _outcome_axis(kernel: Kernel, y: Floats, coarseness: float) -> _Axis:
    if coarseness == 0 or isinstance(kernel, families.Compact | discrete.Exact):
        nodes, first = np.unique(y, return_inverse=True)
        return _Axis(nodes, first, np.ones((len(y), 1)))
    places = positions(kernel, y, kernel.scale)
    return _axis(y, places, coarseness * _OUTCOME_SPACING * kernel.scale)


def pool_rows(rows: Observations, coarseness: float) -> Pool | None:
    """Pool the rows that can steer, if there are any. At coarseness zero only ties are pooled."""
    kernel, domain = rows.kernel, kernel_functions.domain_of(rows.kernel)
    sharp = ~interior(domain, rows.y)
    for point in rows.points:
        sharp |= rows.y == point
    kept = interior(domain, rows.mu) & (rows.y >= domain.lower) & (rows.y <= domain.upper)
    if not kept.all():
        rows, sharp = rows.take(kept), sharp[kept]
    if not len(rows.y):
        return None
    means, weights, kinds = _mean_axis(rows, coarseness), rows.all_weights, 2 * rows.all_sides + sharp
    tables, nodes, node_sides = [], [], []
    for kind in np.unique(kinds) if kinds.any() else [0]:
        chosen = np.flatnonzero(kinds == kind)
        y, fineness = rows.y[chosen], 0.0 if kind % 2 else coarseness
        outcomes = _outcome_axes.get(
            (type(kernel), kernel, fineness), (y,), partial(_outcome_axis, kernel, y, fineness)
        )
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
