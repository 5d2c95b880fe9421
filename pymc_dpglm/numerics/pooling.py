"""Rows pooled onto a small grid of means and outcomes, and the baseline's gradient on that grid.

A sum over rows of a smooth function of (mu, y) is close to a weighted sum over grid cells, whose number does not
grow with the rows. The pooled gradient only steers proposals: they are accepted on the real rows.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_dpglm.numerics import families
from pymc_dpglm.numerics.compiling import Floats, Ints, compiled
from pymc_dpglm.numerics.domains import Interval
from pymc_dpglm.numerics.families import Family, Smooth
from pymc_dpglm.numerics.mixture import Rows, band_limits
from pymc_dpglm.numerics.special import finite, vector_exp
from pymc_dpglm.numerics.tilting import inside, solve

_STENCIL = 4
_OUTCOME_SPACING = 0.7
"""In standard deviations of the kernel."""
_MEAN_SPACING = 0.4
"""In standard deviations of the residuals."""


class Pool(NamedTuple):
    """Cells `starts[g]` to `starts[g + 1]` have mean `mu[g]`, outcomes `y[columns]` and signed `weights`.

    `guesses` holds the last theta found for each mean, as a start for the next search.
    """

    kernel: Family
    mu: Floats
    y: Floats
    starts: Ints
    columns: Ints
    weights: Floats
    guesses: Floats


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
def _cell_weights(means: _Axis, outcomes: _Axis) -> Floats:
    table = np.zeros((len(means.nodes), len(outcomes.nodes)))
    for i in range(len(means.first)):
        for j in range(means.shares.shape[1]):
            for k in range(outcomes.shares.shape[1]):
                table[means.first[i] + j, outcomes.first[i] + k] += means.shares[i, j] * outcomes.shares[i, k]
    return table


def pool_rows(rows: Rows, coarseness: float) -> Pool:
    """Pool the rows. At coarseness zero only ties are pooled, and nothing is approximated."""
    kernel, domain = rows.kernel, families.domain_of(rows.kernel)
    means, outcomes = domain.stabilise(rows.mu), domain.stabilise(rows.y)
    # The median keeps one far outlier from coarsening the grid for all the other rows.
    sample = np.abs(outcomes - means)[:: 1 + len(means) // 1000]
    residual = max(1.5 * np.partition(sample, len(sample) // 2)[len(sample) // 2], kernel.scale)
    if isinstance(domain, Interval):
        # Near a bound a Beta kernel varies with the log of the distance to it.
        means += 0.2 * residual * np.log((rows.mu - domain.lower) / (domain.upper - rows.mu))
        outcomes += 0.2 * kernel.scale * np.log((rows.y - domain.lower) / (domain.upper - rows.y))
    outcome_spacing = _OUTCOME_SPACING * kernel.scale if isinstance(kernel, Smooth) else 0.0
    mean_axis = _axis(rows.mu, means, np.argsort(means), coarseness * _MEAN_SPACING * residual)
    outcome_axis = _axis(rows.y, outcomes, np.argsort(outcomes), coarseness * outcome_spacing)
    table = _cell_weights(mean_axis, outcome_axis)
    groups, columns = np.nonzero(table)
    starts = np.searchsorted(groups, np.arange(len(table) + 1))
    return Pool(
        kernel,
        mean_axis.nodes,
        outcome_axis.nodes,
        starts,
        columns.copy(),
        table[groups, columns],
        np.zeros(len(table)),
    )


@compiled
def add_pooled_gradient(atoms: Floats, log_weights: Floats, pool: Pool, gradient: Floats) -> float:
    """The pooled log likelihood, up to a constant.

    Its derivatives in the ascending atoms and in their log weights are added to the two rows of `gradient`.
    """
    kernel, n_atoms, log_likelihood = pool.kernel, len(atoms), 0.0
    slopes, offsets = np.empty(n_atoms), np.empty(n_atoms)
    for h in range(n_atoms):
        slopes[h], offsets[h] = families.of_atom(kernel, atoms[h])
    shapes = np.empty((len(pool.y), n_atoms))
    statistics, limits = np.empty(len(pool.y)), np.empty((len(pool.y), 2), np.intp)
    for b in range(len(pool.y)):
        statistic, shift, _ = families.of_outcome(kernel, pool.y[b])
        start, stop = band_limits(kernel, atoms, pool.y[b])
        statistics[b], limits[b, 0], limits[b, 1] = statistic, start, stop
        for k in range(stop - start):
            j = np.uintp(start + k)  # An unsigned index needs no check for wrapping, so the loop vectorises.
            shapes[b, j] = vector_exp(families.log_shape(kernel, statistic, shift, slopes[j], offsets[j]))

    explained = np.zeros((2, n_atoms))  # Over the rows that an atom explains: their statistics, and their number.
    probs, counts, sums = np.empty(n_atoms), np.empty(n_atoms), np.empty(n_atoms)
    for g in range(len(pool.mu)):
        mu = pool.mu[g]
        if not inside(atoms, mu):
            continue
        theta, log_total, variance = solve(atoms, log_weights, mu, pool.guesses[g])
        pool.guesses[g] = theta
        for h in range(n_atoms):
            probs[h] = vector_exp(log_weights[h] + theta * (atoms[h] - mu) - log_total)
            counts[h] = sums[h] = 0.0
        for cell in range(pool.starts[g], pool.starts[g + 1]):
            b = pool.columns[cell]
            start, stop = limits[b, 0], limits[b, 1]
            density = 1e-300
            for k in range(stop - start):
                j = np.uintp(start + k)
                density += probs[j] * shapes[b, j]
            log_likelihood += pool.weights[cell] * math.log(density)
            weight = pool.weights[cell] / density
            weighted_statistic = weight * statistics[b]
            for k in range(stop - start):
                j = np.uintp(start + k)
                counts[j] += weight * shapes[b, j]
                sums[j] += weighted_statistic * shapes[b, j]
        size = pull = 0.0
        for h in range(n_atoms):
            counts[h] *= probs[h]
            size += counts[h]
            pull += counts[h] * (atoms[h] - mu)
        in_mean = pull / variance if variance > 0 else 0.0
        if not finite(in_mean):
            continue
        for h in range(n_atoms):
            excess = counts[h] - probs[h] * (size + in_mean * (atoms[h] - mu))
            gradient[0, h] += theta * excess - probs[h] * in_mean
            gradient[1, h] += excess
            explained[0, h] += sums[h] * probs[h]
            explained[1, h] += counts[h]
    for h in range(n_atoms):
        first, second = families.atom_gradient(kernel, atoms[h])
        gradient[0, h] += first * explained[0, h] + second * explained[1, h]
    return log_likelihood
