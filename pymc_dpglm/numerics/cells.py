"""The likelihood of many rows under a smooth kernel, at a cost for each row that does not grow with the atoms.

A row's mixture is sum_h exp(c_h + theta a_h + s slope_h), where s is its outcome's statistic. Rows fall into small
cells of (theta, s). About a cell's middle the sum is the generating function of u, the standardised atom, and of v,
the part of the slope that is not linear in the atom. Only a Gamma kernel has a v. A cell's series is used where a
bound on its remainder, taken over every atom, holds. Other rows are left to `mixture.log_density`.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_dpglm.numerics import families, kernel_functions, mixture, vector_math
from pymc_dpglm.numerics.compiling import Floats, Ints, compiled, compiled_finite, inlined
from pymc_dpglm.numerics.families import Smooth
from pymc_dpglm.numerics.tilting import Tilts

_TOLERANCE = 2e-7
"""The bound on a row's relative error. The error itself is far smaller."""
_OUTCOME_WIDTH, _TILT_WIDTH = 0.5, 0.5
"""Of a cell, in standard deviations of the kernel and in their reciprocals."""
_NEGLIGIBLE = -26.0
_TERMS = (12, 10, 8, 6, 4)
"""The number of powers of u that go with each power of v."""
_SLOTS, _CAPACITY = 1 << 14, 1 << 12
_NO_KEY = -(1 << 62)
_FACTORIALS = np.cumprod(np.maximum(np.arange(14.0), 1))

_LEVEL, _ATOM, _SD, _SLOPE, _LINEAR, _REACH, _SERIES = range(7)
"""The columns of a cell. `_LINEAR` is the slope's coefficient in u, and `_REACH` the largest usable step in u."""


class Binned(NamedTuple):
    """Row i is in bin `bins[i]`, with a statistic `offsets[i]` from its middle, and log K has `rests[i]` added.

    For each bin, `middles` holds the statistic, shift and half-range, and the width of its cells in theta.
    """

    bins: Ints
    offsets: Floats
    rests: Floats
    middles: Floats


class Cells(NamedTuple):
    """A hash table of the cells made so far. `work` describes the smoothed atoms."""

    work: Floats
    keys: Ints
    places: Ints
    cells: Floats
    size: Ints


@compiled
def _of_outcomes(kernel: Smooth, y: Floats) -> Floats:
    parts = np.empty((3, len(y)))
    for i in range(len(y)):
        parts[0, i], parts[1, i], parts[2, i] = families.of_outcome(kernel, y[i])
    return parts


def binned(kernel: Smooth, y: Floats) -> Binned:
    """For outcomes inside the kernel's domain."""
    width = min(_OUTCOME_WIDTH, 0.02 / kernel.scale) if isinstance(kernel, families.Gamma) else _OUTCOME_WIDTH
    places = np.floor(kernel_functions.positions(kernel, y, 2 * kernel.scale) / (width * kernel.scale))
    _, first, bins = np.unique(places, return_index=True, return_inverse=True)
    statistics, shifts, constants = _of_outcomes(kernel, y)
    low, high = statistics[first], statistics[first]
    np.minimum.at(low, bins, statistics)
    np.maximum.at(high, bins, statistics)
    sd = kernel.scale * kernel_functions.domain_of(kernel).spread(y[first])
    if isinstance(kernel, families.Beta):  # Near a bound, z given y stays this far off it.
        sd += kernel.scale**2 * (kernel.upper - kernel.lower)
    middle = (low + high) / 2
    offsets, rests = statistics - middle[bins], shifts - shifts[first][bins] + constants
    if isinstance(kernel, families.Normal):
        rests -= (offsets / kernel.scale) ** 2 / 2
    return Binned(bins, offsets, rests, np.column_stack([middle, shifts[first], (high - low) / 2, _TILT_WIDTH / sd]))


def empty_cells(atoms: Floats, log_weights: Floats, rows: mixture.Rows) -> Cells:
    keys, cells = np.full(_SLOTS, _NO_KEY, np.intp), np.empty((_CAPACITY, _SERIES + sum(_TERMS)))
    return Cells(mixture.workspace(atoms, log_weights, rows), keys, np.empty_like(keys), cells, np.zeros(1, np.intp))


@compiled_finite
def _remainder(u: Floats, v: Floats, log_probs: Floats, u_step: float, v_step: float) -> float:
    """A bound on the error of the series, whose true value is at least one, for steps up to these."""
    total = 0.0
    for h in range(len(u)):
        x, y = abs(u[h]) * u_step, abs(v[h]) * v_step
        bound, power = y / _FACTORIALS[5], x * x
        for k in range(4, -1, -1):
            power *= x * x
            bound = bound * y + power / (_FACTORIALS[k] * _FACTORIALS[12 - 2 * k])
        total += bound * vector_math.exp(log_probs[h] + x + y)
    return total


@compiled_finite
def _expand(kernel: Smooth, work: Floats, middle: Floats, theta: float, cell: Floats) -> None:
    """Fill the cell about a bin's middle and this theta."""
    n_atoms, statistic, half_range = work.shape[1], middle[0], middle[2]
    scratch = np.empty((5, n_atoms))
    log_probs, probs, u, v, powers = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    peak, total, atom, slope = -1e300, 0.0, 0.0, 0.0
    for h in range(n_atoms):
        shape = families.log_shape(kernel, statistic, middle[1], work[2, h], work[3, h])
        log_probs[h] = work[1, h] + theta * work[0, h] + shape
        v[h] = families.rate(kernel, statistic, work[2, h])
        peak = max(peak, log_probs[h])
    for h in range(n_atoms):
        probs[h] = vector_math.exp(log_probs[h] - peak)
        total, atom, slope = total + probs[h], atom + probs[h] * work[0, h], slope + probs[h] * v[h]
    level, atom, slope, variance, covariance = peak + math.log(total), atom / total, slope / total, 0.0, 0.0
    for h in range(n_atoms):
        log_probs[h], probs[h], u[h], v[h] = log_probs[h] - level, probs[h] / total, work[0, h] - atom, v[h] - slope
        variance, covariance = variance + probs[h] * u[h] * u[h], covariance + probs[h] * u[h] * v[h]
    cell[_REACH] = -1.0
    if not variance * middle[3] ** 2 > 1e-100:
        return
    sd = math.sqrt(variance)
    linear = covariance / sd
    for h in range(n_atoms):
        powers[h] = log_probs[h] + abs(u[h]) * middle[3] / 2 + abs(v[h]) * half_range  # The most it can hold.
        u[h] /= sd
        v[h] -= linear * u[h]
    reach, start, stop = sd * middle[3] / 2 + abs(linear) * half_range, 0, n_atoms
    while powers[start] < _NEGLIGIBLE:
        start += 1
    while powers[stop - 1] < _NEGLIGIBLE:
        stop -= 1
    log_probs, probs, u, v = log_probs[start:stop], probs[start:stop], u[start:stop], v[start:stop]
    for _ in range(4):
        if _remainder(u, v, log_probs, reach, half_range) < _TOLERANCE:
            cell[_REACH] = reach
            break
        reach *= 0.75
    cell[_LEVEL], cell[_ATOM], cell[_SD], cell[_SLOPE], cell[_LINEAR], column = level, atom, sd, slope, linear, _SERIES
    for k in range(len(_TERMS) if families.is_curved(kernel) else 1):
        for h in range(len(u)):
            powers[h] = probs[h]
            probs[h] *= v[h]
        for j in range(_TERMS[k]):
            moment = 0.0
            for h in range(len(u)):
                moment += powers[h]
                powers[h] *= u[h]
            cell[column] = moment / (_FACTORIALS[j] * _FACTORIALS[k])
            column += 1


@compiled
def _add(kernel: Smooth, table: Cells, middle: Floats, theta: float, key: int, slot: int) -> int:
    if table.size[0] == _CAPACITY:
        table.keys[:], table.size[0], slot = _NO_KEY, 0, _slot(key)
    place = table.size[0]
    table.keys[slot], table.places[slot], table.size[0] = key, place, place + 1
    _expand(kernel, table.work, middle, theta, table.cells[place])
    return place


@inlined
def _slot(key: int) -> int:
    return (key * 0x9E3779B1 >> 24) & (_SLOTS - 1)


@inlined
def _horner(cells: Floats, place: int, first: int, count: int, step: float) -> tuple[float, float]:
    value = slope = 0.0
    for j in range(count):
        slope = slope * step + value
        value = value * step + cells[place, first + count - 1 - j]
    return value, slope


@compiled
def log_density(kernel: Smooth, table: Cells, rows: Binned, means: Floats, tilted: Tilts) -> tuple[Floats, Floats]:
    """log p(y_i | mu_i) and its derivative in mu_i. The first is NaN for each row that no series serves."""
    (bins, offsets, rests, middles), (thetas, log_totals, variances) = rows, tilted
    keys, places, cells = table.keys, table.places, table.cells
    logp, slope = np.empty(len(means)), np.empty(len(means))
    for i in range(len(means)):
        b, mu, theta, offset, logp[i] = bins[i], means[i], thetas[i], offsets[i], math.nan
        width = middles[b, 3]
        rank = np.rint(theta / width)
        if not (variances[i] > 0 and abs(rank) < 1e6):
            continue
        key = (b << 21) + int(rank)
        slot = _slot(key)
        while keys[slot] != key and keys[slot] != _NO_KEY:
            slot = (slot + 1) & (_SLOTS - 1)
        place = places[slot] if keys[slot] == key else _add(kernel, table, middles[b], rank * width, key, slot)
        change = theta - rank * width
        step = change * cells[place, _SD] + offset * cells[place, _LINEAR]
        if not abs(step) <= cells[place, _REACH]:
            continue
        value, first = _horner(cells, place, _SERIES, 12, step)
        if families.is_curved(kernel):
            a, da = _horner(cells, place, _SERIES + 12, 10, step)
            c, dc = _horner(cells, place, _SERIES + 22, 8, step)
            d, dd = _horner(cells, place, _SERIES + 30, 6, step)
            e, de = _horner(cells, place, _SERIES + 36, 4, step)
            value += offset * (a + offset * (c + offset * (d + offset * e)))
            first += offset * (da + offset * (dc + offset * (dd + offset * de)))
        level = cells[place, _LEVEL] + change * cells[place, _ATOM] + offset * cells[place, _SLOPE]
        logp[i] = math.log(value) + level - theta * mu - log_totals[i] + rests[i]
        slope[i] = (cells[place, _ATOM] - mu + cells[place, _SD] * first / value) / variances[i]
    return logp, slope
