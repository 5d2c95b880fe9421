"""The gradient of the pooled rows' log likelihood in the baseline."""

import math
from typing import NamedTuple

import numpy as np

from pymc_dpglm.numerics import domains, families, vector_math
from pymc_dpglm.numerics.compiling import Floats, Ints, compiled, inlined
from pymc_dpglm.numerics.kernel_functions import AT_LEAST, EXACTLY
from pymc_dpglm.numerics.mixture import band_limits
from pymc_dpglm.numerics.pooling import Pool
from pymc_dpglm.numerics.tilting import count_below, inside, tilt_into
from pymc_dpglm.numerics.vector_math import finite

_LINEAR, _CUBIC = 1.5976, 0.070566
"""The Normal CDF at d is within 2e-4 of the logistic function of `_LINEAR d + _CUBIC d^3`."""


class _Columns(NamedTuple):
    """K(record b | atom h) up to a factor, and its derivative in the atom, for h within `limits[b]`."""

    shapes: Floats
    slopes: Floats
    limits: Ints


@inlined
def _is_point(pool: Pool, value: float) -> bool:
    found = False
    for point in pool.points:
        found |= value == point
    return found


@inlined
def _held_columns(pool: Pool) -> _Columns:
    limits = np.empty((len(pool.y), 2), np.intp)
    for b in range(len(pool.y)):
        start, stop = 0, pool.table.shape[1]
        while start < stop and pool.table[b, start] < 1e-30:
            start += 1
        while start < stop and pool.table[b, stop - 1] < 1e-30:
            stop -= 1
        limits[b, 0], limits[b, 1] = start, stop
    return _Columns(pool.table, pool.table, limits)


@inlined
def _moving_columns(atoms: Floats, pool: Pool) -> _Columns:
    kernel, n_atoms = pool.kernel, len(atoms)
    work = np.zeros((7, n_atoms))
    smoothed, slope, offset, first, second, place, rate = work[0], work[1], work[2], work[3], work[4], work[5], work[6]
    for h in range(n_atoms):
        slope[h], offset[h] = families.of_atom(kernel, atoms[h])
    for h in range(n_atoms):
        first[h], second[h] = families.atom_gradient(kernel, atoms[h])
        smoothed[h] = 1.0
    for h in range(n_atoms if len(pool.points) else 0):
        if _is_point(pool, atoms[h]):
            smoothed[h] = slope[h] = offset[h] = first[h] = second[h] = 0.0
    shapes, slopes = np.empty((len(pool.y), n_atoms)), np.empty((len(pool.y), n_atoms))
    limits, placed = np.empty((len(pool.y), 2), np.intp), False
    for b in range(len(pool.y)):
        y, start, stop = pool.y[b], 0, n_atoms
        if pool.sides[b] != EXACTLY:
            for h in range(0 if placed else n_atoms):
                if smoothed[h]:
                    place[h] = domains.stabilise(pool.domain, atoms[h], np) / kernel.scale
                    rate[h] = 1 / (kernel.scale * domains.spread(pool.domain, atoms[h], np))
            placed, sign = True, -1.0 if pool.sides[b] == AT_LEAST else 1.0
            limit = domains.stabilise(pool.domain, y, np) / kernel.scale + pool.shifts[b]
            for h in range(n_atoms):
                d = min(max(sign * (limit - place[h]), -18.0), 18.0)
                odds = vector_math.exp(-d * (_LINEAR + _CUBIC * d * d))
                shape = 1 / (1 + odds)
                shapes[b, h] = shape if smoothed[h] else 1.0 * (sign * (y - atoms[h]) >= 0)
                slopes[b, h] = -sign * rate[h] * shape * (1 - shape) * (_LINEAR + 3 * _CUBIC * d * d)
        elif _is_point(pool, y):
            start = stop = count_below(atoms, y)
            while stop < n_atoms and atoms[stop] == y:
                shapes[b, stop], slopes[b, stop] = 1.0, 0.0
                stop += 1
        else:
            statistic, shift, _ = families.of_outcome(kernel, y)
            start, stop = band_limits(kernel, atoms, y)  # type: ignore[arg-type]
            for k in range(stop - start):
                j = np.uintp(start + k)  # An unsigned index needs no check for wrapping, so the loop vectorises.
                shape = smoothed[j] * vector_math.exp(families.log_shape(kernel, statistic, shift, slope[j], offset[j]))
                shapes[b, j], slopes[b, j] = shape, shape * (statistic * first[j] + second[j])
        limits[b, 0], limits[b, 1] = start, stop
    return _Columns(shapes, slopes, limits)


@compiled
def add_pooled_gradient(atoms: Floats, log_weights: Floats, pool: Pool, gradient: Floats) -> float:
    """The pooled log likelihood, up to a constant.

    Its derivatives in the ascending atoms and in their log weights are added to the two rows of `gradient`. The
    first means nothing for a tabulated pool.
    """
    shapes, slopes, limits = _held_columns(pool) if pool.table.size else _moving_columns(atoms, pool)
    n_atoms, log_likelihood = len(atoms), 0.0
    probs, counts, pulls = np.empty(n_atoms), np.empty(n_atoms), np.empty(n_atoms)
    for g in range(len(pool.mu)):
        mu = pool.mu[g]
        if not inside(atoms, mu):
            continue
        theta, variance = tilt_into(probs, atoms, log_weights, mu, pool.guesses[g])
        pool.guesses[g] = theta
        for h in range(n_atoms):
            counts[h] = pulls[h] = 0.0
        for cell in range(pool.starts[g], pool.starts[g + 1]):
            b = pool.columns[cell]
            start, stop = limits[b, 0], limits[b, 1]
            density = 1e-300
            for k in range(stop - start):
                j = np.uintp(start + k)
                density += probs[j] * shapes[b, j]
            log_likelihood += pool.weights[cell] * math.log(density)
            weight = pool.weights[cell] / density
            for k in range(stop - start):
                j = np.uintp(start + k)
                counts[j] += weight * shapes[b, j]
                pulls[j] += weight * slopes[b, j]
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
            gradient[0, h] += theta * excess + probs[h] * (pulls[h] - in_mean)
            gradient[1, h] += excess
    return log_likelihood
