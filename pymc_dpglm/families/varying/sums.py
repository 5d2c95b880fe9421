"""The sums over atoms: each row's center, its tilt, and its likelihood with all gradients from one pass.

    log w[h] = log J[h] + center[h] + theta a[h]
    r = position[h] - location,        z = (r - shift) / sd,        sd^2 = exp(2 spread) + floor^2
    center[h] = log width[h] + log t(z (1 - tanh(skew) z / sqrt(2 + z^2)); nu) + sum_k c_k cosine_k[h] - wall(r)

docs/varying.md gives the reason for each part. tests/families/varying/plain.py is the plain twin.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.numerics import tilting
from pymc_dpglm.numerics.compiling import compiled, inlined, inlined_finite
from pymc_dpglm.numerics.mixture import LOG_TOLERANCE, KernelMatrix
from pymc_dpglm.numerics.vector_math import exp, log

SHIFT, SPREAD, LOWER, UPPER, COSINES, SKEW, LOG_NU = 0, 1, 2, 3, 4, 8, 9
"""The columns of a row's parameters. Those of the four cosines start at `COSINES`."""
N_PARAMETERS = 10

WALL_WIDTH = 0.4
"""The wall is a Normal tail whose standard deviation is this share of the distance at which it starts."""

CELLS_MASS = 2.5
"""About the integral of a t density whose peak is 1. With it, a point mass's parameter is about its log odds."""

_NEGLIGIBLE_WALL = 80.0
"""Atoms at which the wall is higher are left out of a row's sums, unless its outcome lies near them."""

_CLOSE, _CONVERGED = 0.5, 1e-2
"""Of a step in theta, times the distance at which the weight lies. The error after it is about its fourth power."""


class Wall(NamedTuple):
    """It starts at the distance `start` from the location. Past that, distance is stretched at the rate `growth`."""

    start: float
    growth: float


class Cells(NamedTuple):
    """What all rows' centers share. Positions and widths are on the transformed scale, in units of the residuals' sd.

    `regressed` says whether the first and the last atom have parameters of their own. Those are added to the log
    weight, or if the ends are `apart` take its place.
    """

    atoms: Floats
    positions: Floats
    log_widths: Floats
    cosines: Floats
    floor: float
    below: Wall
    above: Wall
    regressed: tuple[bool, bool]
    apart: bool


class _Work(NamedTuple):
    """One row's log weights and probabilities, and the log weights' derivatives, with one element an atom."""

    log_weights: Floats
    probabilities: Floats
    in_shift: Floats
    in_spread: Floats
    in_skew: Floats
    in_nu: Floats
    in_wall: Floats


@inlined
def _new_work(size: int) -> _Work:
    rows = np.zeros((7, size))
    return _Work(rows[0], rows[1], rows[2], rows[3], rows[4], rows[5], rows[6])


@inlined
def _reach(wall: Wall) -> float:
    """The distance from the location at which the wall makes an atom negligible."""
    return (
        wall.start + math.log1p(wall.growth * WALL_WIDTH * wall.start * math.sqrt(2 * _NEGLIGIBLE_WALL)) / wall.growth
    )


@inlined_finite
def _add_wall(positions: Floats, start: int, stop: int, location: float, side: float, wall: Wall, work: _Work) -> None:
    precision, edge, rate = (WALL_WIDTH * wall.start) ** -2, location + side * wall.start, side * wall.growth
    log_weights, in_wall, unit = work.log_weights, work.in_wall, 1 / wall.growth
    for h in range(np.uintp(start), np.uintp(stop)):
        stretch = exp(min(rate * (positions[h] - edge), 40.0))
        excess = (stretch - 1) * unit
        log_weights[h] -= precision * excess * excess / 2
        in_wall[h] = side * precision * excess * stretch


@inlined
def _weigh(cells: Cells, log_jumps: Floats, location: float, own: Floats, start: int, stop: int, work: _Work) -> None:
    """Fill in the log weights of some atoms before tilting, and their derivatives in the parameters `own`."""
    positions, log_widths, cosines, size = cells.positions, cells.log_widths, cells.cosines, len(log_jumps)
    log_weights, _, in_shift, in_spread, in_skew, in_nu, in_wall = work
    free = exp(2 * own[SPREAD])
    variance, lean, nu = free + cells.floor**2, math.tanh(own[SKEW]), exp(own[LOG_NU])
    precision, share, middle, per_nu = 1 / math.sqrt(variance), free / variance, location + own[SHIFT], 1 / nu
    c1, c2, c3, c4 = own[COSINES], own[COSINES + 1], own[COSINES + 2], own[COSINES + 3]
    for h in range(np.uintp(start), np.uintp(stop)):
        z = (positions[h] - middle) * precision
        side = z / math.sqrt(2 + z * z)
        x = z * (1 - lean * side)
        base = 1 + x * x * per_nu
        log_base, in_x = log(base), -(1 + per_nu) * x / base
        in_z = in_x * (1 - lean * side * (2 - side * side))
        waves = c1 * cosines[0, h] + c2 * cosines[1, h] + c3 * cosines[2, h] + c4 * cosines[3, h]
        log_weights[h] = log_jumps[h] + log_widths[h] - (nu + 1) / 2 * log_base + waves
        in_shift[h], in_spread[h] = -in_z * precision, -in_z * z * share
        in_skew[h], in_nu[h], in_wall[h] = -in_x * z * side * (1 - lean * lean), -(nu * log_base + in_x * x) / 2, 0.0
    first = tilting.count_below(positions, size, location - cells.below.start)
    last = tilting.count_below(positions, size, location + cells.above.start)
    _add_wall(positions, start, max(min(first, stop), start), location, -1.0, cells.below, work)
    _add_wall(positions, min(max(last, start), stop), stop, location, 1.0, cells.above, work)
    for end in range(2):
        h = end * (size - 1)
        if cells.regressed[end] and cells.apart:
            log_weights[h] = log_jumps[h] + own[LOWER + end] + math.log(CELLS_MASS / precision)
            in_shift[h], in_spread[h], in_skew[h], in_nu[h], in_wall[h] = 0.0, share, 0.0, 0.0, 0.0
        elif cells.regressed[end]:
            log_weights[h] += own[LOWER + end]


@inlined_finite
def _moments(
    atoms: Floats, start: int, stop: int, mu: float, theta: float, level: float, work: _Work
) -> tuple[float, ...]:
    """Keep the tilted weights, over exp(level), and return their moments about mu of order 0 to 4."""
    log_weights, weights = work.log_weights, work.probabilities
    total = first = second = third = fourth = 0.0
    for h in range(np.uintp(start), np.uintp(stop)):
        distance = atoms[h] - mu
        weights[h] = weight = exp(log_weights[h] + theta * distance - level)
        square = weight * distance * distance
        total, first, second = total + weight, first + weight * distance, second + square
        third, fourth = third + square * distance, fourth + square * distance * distance
    return total, first, second, third, fourth


@inlined
def _tilt(atoms: Floats, start: int, stop: int, mu: float, work: _Work) -> tilting.Tilt:
    """Tilt the weights to the mean mu, and fill in their probabilities.

    The center is already near that mean, so Newton's method from zero mostly takes two passes.
    """
    theta, level, probabilities = 0.0, 0.0, work.probabilities
    for _ in range(8):
        total, first, second, third, fourth = _moments(atoms, start, stop, mu, theta, level, work)
        step = -first / second
        distance, bend = abs(step) * math.sqrt(fourth / second), step * third / (2 * second)
        if not (distance < 1e3 and 1e-100 < total < 1e100):
            break
        if distance > _CLOSE:
            theta += step * math.log1p(distance) / distance if bend > 0 else step
            continue
        # This inverts the Taylor series of E (z - mu) exp(step (z - mu)), which is zero at the solution.
        step *= 1 - bend + 2 * bend * bend - step * step * fourth / (6 * second)
        theta += step
        if distance < _CONVERGED:
            total += step * (first + step * (second / 2 + step * third / 6))
            scale = 1 / total
            for h in range(np.uintp(start), np.uintp(stop)):
                change = step * (atoms[h] - mu)
                probabilities[h] *= scale * (1 + change * (1 + change * (1 / 2 + change * (1 / 6 + change / 24))))
            return tilting.Tilt(theta, math.log(total), (second + step * (third + step * fourth / 2)) * scale)
    tilt = tilting.solve(atoms[start:stop], work.log_weights[start:stop], mu, 0.0)
    _moments(atoms, start, stop, mu, tilt.theta, tilt.log_total, work)
    return tilt


@inlined
def _window(cells: Cells, reaches: tuple[float, float], mu: float, location: float) -> tuple[int, int]:
    """The start and stop of the atoms that matter, among which are those on both sides of the mean."""
    size, positions = len(cells.atoms), cells.positions
    start = 0 if cells.regressed[0] and cells.apart else tilting.count_below(positions, size, location - reaches[0])
    stop = size if cells.regressed[1] and cells.apart else tilting.count_below(positions, size, location + reaches[1])
    next_up = tilting.count_below(cells.atoms, size, mu)
    return min(start, next_up - 1), min(max(stop, next_up + 2), size)


@inlined
def _repeats(means: Floats, parameters: Floats, i: int, j: int) -> bool:
    """Whether two rows have the same distribution."""
    same = means[i] == means[j]
    for k in range(N_PARAMETERS if same else 0):
        same &= parameters[i, k] == parameters[j, k]
    return same


@compiled
def probabilities(cells: Cells, log_jumps: Floats, means: Floats, locations: Floats, parameters: Floats) -> Floats:
    """P(z = a_h), with shape (rows, atoms), for means that are inside the atoms."""
    table, work = np.zeros((len(means), len(log_jumps))), _new_work(len(log_jumps))
    reaches, start, stop = (_reach(cells.below), _reach(cells.above)), 0, 0
    for i in range(len(means)):
        if not (i and _repeats(means, parameters, i, i - 1)):
            start, stop = _window(cells, reaches, means[i], locations[i])
            _weigh(cells, log_jumps, locations[i], parameters[i], start, stop, work)
            _tilt(cells.atoms, start, stop, means[i], work)
        for h in range(start, stop):
            table[i, h] = work.probabilities[h]
    return table


@compiled
def log_likelihood(
    cells: Cells,
    log_jumps: Floats,
    means: Floats,
    locations: Floats,
    parameters: Floats,
    matrix: KernelMatrix,
    records: Ints,
    order: Ints,
    weights: Floats,
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Each row's log likelihood, and the gradients of their sum under `weights`.

    The gradients are in the means, locations, parameters and log jumps, and are left at zero if there are no weights.
    Row i has the record `records[i]`. Only the rows in `order` are taken, and equal ones that follow each other there
    share their work. The log likelihood is NaN where the mean is beyond the atoms, or the band does not settle it.

    With p the probabilities of the atoms, q the same given the outcome and V the variance of z, the derivative in a
    log weight is q[h] - p[h] (1 + (a[h] - mu) (E_q a - mu) / V), since theta must change to keep the mean.
    """
    atoms, cosines, size, n_scored = cells.atoms, cells.cosines, len(log_jumps), len(weights)
    logp, in_means, in_locations = np.full(len(means), np.nan), np.zeros(n_scored), np.zeros(n_scored)
    in_parameters, in_jumps = np.zeros((n_scored, N_PARAMETERS)), np.zeros(size)
    joint, excess = np.zeros(size), np.zeros(size)
    work, reaches, (firsts, ends, values, peaks, outside) = (
        _new_work(size),
        (_reach(cells.below), _reach(cells.above)),
        matrix,
    )
    log_weights, p, in_shift, in_spread, in_skew, in_nu, in_wall = work
    last, start, stop, tilt = -1, 0, 0, tilting.Tilt(0.0, 0.0, 0.0)
    for i in order:
        mu, r = means[i], records[i]
        if not tilting.inside(atoms, mu):
            continue
        first, length = firsts[r], ends[r + 1] - ends[r]
        if last < 0 or first < start or first + length > stop or not _repeats(means, parameters, i, last):
            start, stop = _window(cells, reaches, mu, locations[i])
            start, stop, last = min(start, first), max(stop, first + length), i
            _weigh(cells, log_jumps, locations[i], parameters[i], start, stop, work)
            tilt = _tilt(atoms, start, stop, mu, work)
        band, place, level = np.uintp(first), np.uintp(ends[r]), tilt.log_total
        if outside[r] == -math.inf:  # The band is whole, so its largest term can be taken out before it underflows.
            level = -1e300
            for k in range(np.uintp(length)):
                level = max(level, values[place + k] + log_weights[band + k] + tilt.theta * (atoms[band + k] - mu))
        total = residual = 0.0
        for k in range(np.uintp(length)):
            distance = atoms[band + k] - mu
            joint[k] = exp(values[place + k] + log_weights[band + k] + tilt.theta * distance - level)
            total, residual = total + joint[k], residual + joint[k] * distance
        log_sum = math.log(total) + level - tilt.log_total
        if not log_sum >= outside[r] - LOG_TOLERANCE:
            continue
        logp[i] = log_sum + peaks[r]
        if not (n_scored and total > 0):
            continue
        weight, slope = weights[i], residual / (total * tilt.variance) if tilt.variance > 0 else 0.0
        for h in range(np.uintp(start), np.uintp(stop)):
            excess[h] = -weight * p[h] * (1 + slope * (atoms[h] - mu))
        for k in range(np.uintp(length)):
            excess[band + k] += weight / total * joint[k]
        shift = spread = skew = nu = wall = c1 = c2 = c3 = c4 = 0.0
        for h in range(np.uintp(start), np.uintp(stop)):
            score = excess[h]
            in_jumps[h] += score
            shift, spread, wall = shift + score * in_shift[h], spread + score * in_spread[h], wall + score * in_wall[h]
            skew, nu = skew + score * in_skew[h], nu + score * in_nu[h]
            c1, c2 = c1 + score * cosines[0, h], c2 + score * cosines[1, h]
            c3, c4 = c3 + score * cosines[2, h], c4 + score * cosines[3, h]
        in_means[i], in_locations[i] = weight * slope, shift + wall
        in_parameters[i, SHIFT], in_parameters[i, SPREAD] = shift, spread
        in_parameters[i, SKEW], in_parameters[i, LOG_NU] = skew, nu
        in_parameters[i, COSINES], in_parameters[i, COSINES + 1] = c1, c2
        in_parameters[i, COSINES + 2], in_parameters[i, COSINES + 3] = c3, c4
        in_parameters[i, LOWER] = excess[0] if cells.regressed[0] and start == 0 else 0.0
        in_parameters[i, UPPER] = excess[size - 1] if cells.regressed[1] and stop == size else 0.0
    return logp, in_means, in_locations, in_parameters, in_jumps
