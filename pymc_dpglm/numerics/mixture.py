"""The likelihood with z summed out, p(y_i) = sum_h K[i, h] P(z_i = a_h), for any kernel matrix K."""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.numerics import vector_math
from pymc_dpglm.numerics.compiling import compiled, filling
from pymc_dpglm.numerics.tilting import Tilts, inside

_BAND_DEPTH = 40.0
"""A band holds the atoms at which log K is within this much of its peak: nine widths of a Normal kernel each way."""
LOG_TOLERANCE = math.log(1e-10)
"""Of the share of a row's likelihood that the atoms outside its band may hold."""
_LOG_UNDERFLOW = -600.0
_LANES = 4
"""Bands are lengthened to fill whole vector registers."""


class KernelMatrix(NamedTuple):
    """log K, with a row for each distinct record and a column for each atom, kept in bands.

    Row r starts at column `first[r]`, and is `peaks[r] + values[ends[r]:ends[r + 1]]`. Outside that band it is at
    most `peaks[r] + outside[r]`.
    """

    first: Ints
    ends: Ints
    values: Floats
    peaks: Floats
    outside: Floats


@compiled
def _find_bands(table: Floats, matrix: KernelMatrix) -> None:
    """Fill in all but the values."""
    n_records, n_atoms = table.shape
    first, ends, _, peaks, outside = matrix
    ends[0] = 0
    for r in range(n_records):
        peak = -1e300
        for h in range(n_atoms):
            peak = table[r, h] if table[r, h] > peak else peak
        start, stop, highest = 0, n_atoms, -math.inf
        while start < n_atoms - 1 and table[r, start] < peak - _BAND_DEPTH:
            start, highest = start + 1, max(highest, table[r, start])
        while stop > start + 1 and table[r, stop - 1] < peak - _BAND_DEPTH:
            stop, highest = stop - 1, max(highest, table[r, stop - 1])
        size = min((stop - start + _LANES - 1) // _LANES * _LANES, n_atoms)
        first[r], ends[r + 1], peaks[r], outside[r] = min(start, n_atoms - size), ends[r] + size, peak, highest - peak


@compiled
def _copy_bands(table: Floats, matrix: KernelMatrix) -> None:
    first, ends, values, peaks, _ = matrix
    for r in range(len(table)):
        for k in range(ends[r + 1] - ends[r]):
            values[ends[r] + k] = table[r, first[r] + k] - peaks[r]


def banded(table: Floats) -> KernelMatrix:
    """From the whole (records, atoms) table of log K."""
    size = len(table)
    matrix = KernelMatrix(
        np.empty(size, np.intp), np.empty(size + 1, np.intp), np.empty(0), np.empty(size), np.empty(size)
    )
    _find_bands(table, matrix)
    matrix = matrix._replace(values=np.empty(matrix.ends[-1]))
    _copy_bands(table, matrix)
    return matrix


class RowResults(NamedTuple):
    """For each row log p(y_i), its derivative in the mean, and the index of an atom drawn given y_i."""

    log_density: Floats
    slope: Floats
    labels: Ints


def _row_results(atoms: Floats, log_weights: Floats, means: Floats, *others: Any) -> RowResults:
    return RowResults(np.empty(len(means)), np.empty(len(means)), np.empty(len(others[-1]), np.intp))


@filling(_row_results)
def evaluate(
    atoms: Floats,
    log_weights: Floats,
    means: Floats,
    tilted: Tilts,
    matrix: KernelMatrix,
    records: Ints,
    uniforms: Floats,
    out: RowResults,
) -> None:
    """Sum each row's mixture over its band. Row i has the record `records[i]`.

    The log density is NaN where the band does not settle it: the mean is beyond the atoms, or the outcome is so
    unlikely that the other atoms may matter. Labels are drawn only if there are `uniforms`, one a row.
    """
    log_density, slope, labels = out
    shares, (first, ends, values, peaks, outside) = np.empty(len(atoms)), matrix
    thetas, log_totals, variances = tilted
    for i in range(len(means)):
        mu, theta, log_total, r = means[i], thetas[i], log_totals[i], np.uintp(records[i])
        start, place, size = np.uintp(first[r]), np.uintp(ends[r]), np.uintp(ends[r + np.uintp(1)] - ends[r])
        total = residual = 0.0
        for k in range(size):
            distance = atoms[start + k] - mu
            shares[k] = vector_math.exp(values[place + k] + log_weights[start + k] + theta * distance - log_total)
            total, residual = total + shares[k], residual + shares[k] * distance
        log_sum = math.log(total)
        settled = inside(atoms, mu) and log_sum > max(outside[r] - LOG_TOLERANCE, _LOG_UNDERFLOW)
        log_density[i] = log_sum + peaks[r] if settled else math.nan
        # The score of an exponential family in its mean, averaged over z given y.
        slope[i] = residual / (total * variances[i]) if variances[i] > 0 else 0.0
        if len(uniforms):
            labels[i], left = start, uniforms[i] * total
            for k in range(size):
                labels[i] = np.intp(start + k) if shares[k] > 0 and left >= 0 else labels[i]
                left -= shares[k]


def whole(table: Floats) -> KernelMatrix:
    """From the (records, atoms) table of log K, with bands that leave nothing out."""
    (n_records, n_atoms), peaks = table.shape, table.max(axis=1, initial=-1e300)
    ends, values = n_atoms * np.arange(n_records + 1), (table - peaks[:, None]).ravel()
    return KernelMatrix(np.zeros(n_records, np.intp), ends, values, peaks, np.full(n_records, -np.inf))


@filling(lambda atoms, *_: np.zeros(len(atoms)))
def weight_gradient(
    atoms: Floats,
    log_weights: Floats,
    means: Floats,
    tilted: Tilts,
    matrix: KernelMatrix,
    records: Ints,
    results: RowResults,
    weights: Floats,
    gradient: Floats,
) -> None:
    """The gradient in the log weights of the rows' weighted sum, from what `evaluate` found.

    It skips unsettled rows.
    """
    first, ends, values, peaks, _ = matrix
    for i in range(len(means)):
        if not vector_math.finite(results.log_density[i]):
            continue
        mu, theta, log_total, slope, r = means[i], tilted.theta[i], tilted.log_total[i], results.slope[i], records[i]
        weight, start, place = weights[i], np.uintp(first[r]), np.uintp(ends[r])
        for h in range(len(atoms)):  # More weight on an atom also changes theta, since the mean must stay.
            distance = atoms[h] - mu
            gradient[h] -= (
                weight * vector_math.exp(log_weights[h] + theta * distance - log_total) * (1 + slope * distance)
            )
        level = log_total + results.log_density[i] - peaks[r]
        for k in range(np.uintp(ends[r + 1] - ends[r])):
            log_joint = values[place + k] + log_weights[start + k] + theta * (atoms[start + k] - mu)
            gradient[start + k] += weight * vector_math.exp(log_joint - level)
