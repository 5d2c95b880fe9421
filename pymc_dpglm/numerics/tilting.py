"""Exponential tilting: solving b'(theta) = mu, where b(theta) = log sum_h w_h exp(theta a_h).

Throughout, the atoms a_h are finite and ascending, and their log weights are finite.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.numerics import vector_math
from pymc_dpglm.numerics.compiling import compiled, filling, inlined, inlined_finite

_DEFECT_TOLERANCE = 3e-8
"""Of a polynomial piece, in log probability. The piece is then corrected, which leaves errors of about 1e-9."""
_SHORTEST_STEP, _LONGEST_STEP = 0.05, 0.5
"""Between knots: the change in theta, times the distance from the mean at which the tilted weight lies."""
_KNOTS_A_ROW, _MOST_KNOTS = 3, 8192
"""A knot costs one pass over the atoms, and a direct solution four or five."""
_DEGREE = 6
_CLOSE, _CONVERGED = 0.5, 2e-3
"""In the units of a step between knots. The error after a step is about its fourth power."""
_SHORT_GRID = 80
"""On a longer one, a sum takes only the atoms whose tilted log weights may be within `_DEPTH` of the largest."""
_DEPTH = 60.0


class Tilt(NamedTuple):
    """The baseline tilted to a mean mu. Atom h has log probability `log w_h + theta (a_h - mu) - log_total`.

    So `log_total` is b(theta) - theta mu, and `variance` is b''(theta).
    """

    theta: float
    log_total: float
    variance: float


class Tilts(NamedTuple):
    """A `Tilt` for each row. All three are zero where the mean is beyond the atoms."""

    theta: Floats
    log_total: Floats
    variance: Floats


class _Knot(NamedTuple):
    """A tilt that is known exactly, with theta's first two derivatives in the mean.

    `reach` is the root of the fourth moment over the second: how far from the mean the weight lies.
    """

    mean: float
    theta: float
    log_total: float
    slope: float
    curvature: float
    reach: float


@inlined
def inside(atoms: Floats, mu: float) -> bool:
    """Whether some tilt has this mean. If none has, the mean is its own latent value."""
    return atoms[0] < mu < atoms[len(atoms) - 1]


@inlined
def count_below(ascending: Floats, size: int, value: float) -> int:
    """How many of the first `size` elements, at least one, are less than the value: bisection with no branches."""
    first = 0
    while size > 1:
        half = size >> 1
        first += half * (ascending[np.uintp(first + half - 1)] < value)
        size -= half
    return first + (ascending[first] < value)


@inlined_finite
def _moments(
    atoms: Floats, log_weights: Floats, start: int | np.intp, stop: int, mu: float, theta: float
) -> tuple[float, ...]:
    """The largest tilted log weight of some atoms and, relative to it, their moments about mu of order 0 to 4."""
    peak, indices = -1e300, range(np.uintp(start), np.uintp(stop))
    for h in indices:
        peak = max(peak, log_weights[h] + theta * (atoms[h] - mu))
    total = first = second = third = fourth = 0.0
    for h in indices:
        distance = atoms[h] - mu
        weight = vector_math.exp(log_weights[h] + theta * distance - peak)
        square = weight * distance * distance
        total, first, second = total + weight, first + weight * distance, second + square
        third, fourth = third + square * distance, fourth + square * distance * distance
    return peak, total, first, second, third, fourth


@inlined
def solve(atoms: Floats, log_weights: Floats, mu: float, theta: float) -> Tilt:
    """The tilt with mean mu, which is `inside` the atoms, from a first guess at theta."""
    size, zero = len(atoms), np.intp(0)
    # From a close guess, invert the Taylor series of E (z - mu) exp(step (z - mu)), which is zero at the solution.
    for _ in range(3):
        peak, total, first, second, third, fourth = _moments(atoms, log_weights, zero, size, mu, theta)
        step = -first / second
        distance, bend = abs(step) * math.sqrt(fourth / second), step * third / (2 * second)
        if not distance < _CLOSE:
            break
        step *= 1 - bend + 2 * bend * bend - step * step * fourth / (6 * second)
        theta += step
        # The second condition keeps a far, light atom from rising unseen within the step.
        if distance < _CONVERGED and abs(step) * (atoms[size - 1] - atoms[0]) < 1:
            total += step * (first + step * (second / 2 + step * third / 6))
            return Tilt(theta, peak + math.log(total), (second + step * (third + step * fourth / 2)) / total)

    # Otherwise, Newton's method within a bracket on log E(z - mu)+ - log E(mu - z)+. Unlike b', that stays nearly
    # straight in gaps and tails, and each side has its own scale, so neither underflows.
    start = stop = count_below(atoms, size, mu)
    while atoms[stop] == mu:
        stop += 1
    low, high = -math.inf, math.inf
    for _ in range(200):
        left_peak, left, left_first, left_second = _moments(atoms, log_weights, zero, start, mu, theta)[:4]
        right_peak, right, right_first, right_second = _moments(atoms, log_weights, stop, size, mu, theta)[:4]
        imbalance = right_peak - left_peak + math.log(-right_first / left_first)
        if not abs(imbalance) > 1e-10 + 1e-15 * abs(left_peak):
            break
        low, high = (low, theta) if imbalance > 0 else (theta, high)
        proposal = theta - imbalance / (right_second / right_first - left_second / left_first)
        if not low < proposal < high:
            proposal = (low + high) / 2
            if not low < proposal < high:
                break
        theta = proposal

    peak = max(left_peak, right_peak)
    for h in range(start, stop):
        peak = max(peak, log_weights[h])
    left_scale, right_scale = math.exp(left_peak - peak), math.exp(right_peak - peak)
    total = left * left_scale + right * right_scale
    for h in range(start, stop):
        total += math.exp(log_weights[h] - peak)
    return Tilt(theta, peak + math.log(total), (left_second * left_scale + right_second * right_scale) / total)


@inlined
def majorant(atoms: Floats, log_weights: Floats) -> Floats:
    """The least concave majorant of the log weights, by Andrew's (1979) monotone chain. A short grid gets none."""
    size = len(atoms) if len(atoms) > _SHORT_GRID else 0
    corners, count, heights = np.empty(size, np.intp), 0, np.empty(size)
    for h in range(size):
        while count > 1:
            a, b = corners[count - 2], corners[count - 1]
            rise, run = log_weights[b] - log_weights[a], atoms[b] - atoms[a]
            if rise * (atoms[h] - atoms[a]) > (log_weights[h] - log_weights[a]) * run:
                break
            count -= 1
        corners[count], count, heights[h] = h, count + 1, log_weights[h]
    for k in range(count - 1):
        a, b = corners[k], corners[k + 1]
        for h in range(a + 1, b):
            line = log_weights[a] + (log_weights[b] - log_weights[a]) * (atoms[h] - atoms[a]) / (atoms[b] - atoms[a])
            heights[h] = line if line > heights[h] else heights[h]
    return heights


@inlined
def _window(
    atoms: Floats, log_weights: Floats, heights: Floats, mu: float, theta: float, depth: float
) -> tuple[int, int]:
    """The start and stop of the atoms that matter under this tilt, with one on each side of mu if there are any.

    The tilted majorant `heights` is concave, so once it is `depth` under the weight of an atom at mu it stays so.
    """
    size = len(atoms)
    if not len(heights):
        return 0, size
    middle = min(count_below(atoms, size, mu), size - 1)
    floor, start, stop = log_weights[middle] + theta * (atoms[middle] - mu) - depth, middle, middle
    while start > 0 and heights[start] + theta * (atoms[start] - mu) > floor:
        start -= 1
    while stop < size - 1 and (heights[stop] + theta * (atoms[stop] - mu) > floor or atoms[stop] <= mu):
        stop += 1
    return start, stop + 1


@inlined
def solve_nearby(atoms: Floats, log_weights: Floats, heights: Floats, mu: float, theta: float) -> tuple[Tilt, int, int]:
    """`solve` on just the atoms that matter, with their start and stop. `heights` is the `majorant`."""
    if len(heights):  # Under a strong signal theta is far from zero, and the majorant's slope is the safer guess.
        above = count_below(atoms, len(atoms), mu)
        level = (heights[above - 1] - heights[above]) / (atoms[above] - atoms[above - 1])
        theta = theta if abs(theta - level) * (atoms[above] - atoms[above - 1]) < 1 else level
    start, stop = _window(atoms, log_weights, heights, mu, theta, _DEPTH + 10)
    while True:
        tilt = solve(atoms[start:stop], log_weights[start:stop], mu, theta)
        low, high = _window(atoms, log_weights, heights, mu, tilt.theta, _DEPTH)
        if start <= low and high <= stop:
            return tilt, start, stop
        theta, start, stop = tilt.theta, min(start, low), max(stop, high)


@inlined
def _knot(atoms: Floats, log_weights: Floats, heights: Floats, theta: float, near: float) -> _Knot:
    """The knot at theta. Moments are taken about a value `near` its mean, lest E z^2 - (E z)^2 cancel."""
    start, stop = _window(atoms, log_weights, heights, near, theta, _DEPTH)
    peak, total, first, second, third, fourth = _moments(atoms, log_weights, start, stop, near, theta)
    shift = first / total
    variance = second / total - shift * shift
    skew = third / total - shift * (3 * variance + shift * shift)
    mean = near + shift
    log_total = peak + math.log(total) - theta * (mean - near)
    return _Knot(
        mean, theta, log_total, 1 / variance, -skew / (variance * variance * variance), (fourth / second) ** 0.5
    )


@inlined
def _fit_piece(left: _Knot, right: _Knot, piece: Floats) -> float:
    """Fill in theta between two knots, as coefficients in t from 0 to 1, and return the error that was corrected.

    The quintic Hermite interpolant matches theta and two derivatives at both knots. The integral of theta is known
    too, since `log_total` has derivative -theta in the mean. The quintic's defect in it measures its error, and a
    multiple of t^3 (1 - t)^3 then makes the integral exact.
    """
    width = right.mean - left.mean
    rise, d0, d1 = right.theta - left.theta, width * left.slope, width * right.slope
    e0, e1 = width * width * left.curvature, width * width * right.curvature
    defect = (left.log_total - right.log_total) / width - left.theta - (rise / 2 + (d0 - d1) / 10 + (e0 + e1) / 120)
    piece[0], piece[1], piece[2] = left.theta, d0, e0 / 2
    piece[3] = 10 * rise - 6 * d0 - 4 * d1 - 1.5 * e0 + 0.5 * e1 + 140 * defect
    piece[4] = -15 * rise + 8 * d0 + 7 * d1 + 1.5 * e0 - e1 - 420 * defect
    piece[5] = 6 * rise - 3 * (d0 + d1) - 0.5 * (e0 - e1) + 420 * defect
    piece[6] = -140 * defect
    return abs(defect) * max(left.reach, right.reach)


@filling(lambda atoms, log_weights, means: Tilts(np.empty(len(means)), np.empty(len(means)), np.empty(len(means))))
def tilts(atoms: Floats, log_weights: Floats, means: Floats, out: Tilts) -> None:
    """The tilt for each mean.

    Many means share the baseline, so theta is tabulated as a piecewise polynomial from the lowest to the highest of
    them, and a row then costs the same for any number of atoms. Where no piece is accurate, `solve` takes the row.
    """
    thetas, log_totals, variances = out
    lowest, highest = math.inf, -math.inf
    for i in range(len(means)):
        thetas[i] = log_totals[i] = variances[i] = 0.0
        if inside(atoms, means[i]):
            lowest, highest = min(lowest, means[i]), max(highest, means[i])
    if lowest > highest:
        return

    capacity = min(_KNOTS_A_ROW * len(means), _MOST_KNOTS)
    edges, levels, errors = np.empty(capacity + 1), np.empty(capacity), np.empty(capacity)
    pieces = np.empty((capacity, _DEGREE + 1))
    heights = majorant(atoms, log_weights)
    tilt = solve_nearby(atoms, log_weights, heights, lowest, 0.0)[0]
    knot, count, step = _knot(atoms, log_weights, heights, tilt.theta, lowest), 0, _LONGEST_STEP / 2
    edges[0] = knot.mean
    while knot.mean < highest and count < capacity:
        change = step / knot.reach
        following = _knot(atoms, log_weights, heights, knot.theta + change, knot.mean + change / knot.slope)
        if not following.mean > knot.mean:  # All the weight is on one atom.
            break
        levels[count], errors[count] = knot.log_total, _fit_piece(knot, following, pieces[count])
        # The error grows as the sixth power of the step, and the next piece aims at a fifth of the tolerance.
        step *= (0.2 * _DEFECT_TOLERANCE / (errors[count] + 1e-300)) ** (1 / 6)
        knot, count, step = following, count + 1, min(max(step, _SHORTEST_STEP), _LONGEST_STEP)
        edges[count] = knot.mean

    for i in range(len(means)):
        mu = means[i]
        if not inside(atoms, mu):
            continue
        k = max(count_below(edges, count + 1, mu) - 1, 0)
        if k < count and errors[k] < _DEFECT_TOLERANCE:
            width = edges[k + 1] - edges[k]
            t = (mu - edges[k]) / width
            theta = slope = integral = 0.0
            for power in range(_DEGREE, -1, -1):
                slope = slope * t + theta
                theta = theta * t + pieces[k, power]
                integral = (integral + pieces[k, power] / (power + 1)) * t
            tilt = Tilt(theta, levels[k] - width * integral, width / slope)
        elif i == 0 or mu != means[i - 1]:
            tilt = solve_nearby(atoms, log_weights, heights, mu, pieces[k, 0] if k < count else knot.theta)[0]
        thetas[i], log_totals[i], variances[i] = tilt


def log_probabilities(atoms: Floats, log_weights: Floats, means: Floats, tilted: Tilts) -> Floats:
    """log P(z = a_h) at each mean inside the atoms, with shape (means, atoms)."""
    return log_weights + tilted.theta[:, None] * (atoms - means[:, None]) - tilted.log_total[:, None]


@filling(lambda atoms, log_weights, means, tilted: np.empty((len(means), len(atoms))))
def latent_probabilities(atoms: Floats, log_weights: Floats, means: Floats, tilted: Tilts, table: Floats) -> None:
    """The exponential of `log_probabilities`, (means, atoms), in one pass and with rows that sum to one."""
    for i in range(len(means)):
        mu, theta, log_total, total = means[i], tilted.theta[i], tilted.log_total[i], 0.0
        for h in range(len(atoms)):
            table[i, h] = vector_math.exp(log_weights[h] + theta * (atoms[h] - mu) - log_total)
            total += table[i, h]
        for h in range(len(atoms)):
            table[i, h] /= total


def ascending(baseline: Floats) -> tuple[Floats, Floats]:
    """The atoms and log weights of a (2, H) baseline, by increasing atom."""
    order = baseline[0].argsort()
    return baseline[0][order], baseline[1][order]


@filling(lambda atoms, log_weights, means, *_: np.empty(len(means)))
def draw_latents(
    atoms: Floats, log_weights: Floats, means: Floats, tilted: Tilts, uniforms: Floats, latents: Floats
) -> None:
    """One z for each mean, by inverting its CDF at a uniform draw."""
    for i in range(len(means)):
        latents[i], left = means[i], uniforms[i]
        for h in range(len(atoms) if inside(atoms, means[i]) else 0):
            probability = vector_math.exp(
                log_weights[h] + tilted.theta[i] * (atoms[h] - means[i]) - tilted.log_total[i]
            )
            if probability > 0 and left >= 0:
                latents[i] = atoms[h]
            left -= probability


@compiled
def log_tilt_factors(atoms: Floats, means: Floats, tilted: Tilts, z: Floats, counts: Floats) -> float:
    """sum_i counts_i (theta_i z_i - b(theta_i)), which is -inf if a mean is beyond the atoms."""
    total = 0.0
    for i in range(len(means)):
        if not inside(atoms, means[i]):
            return -math.inf
        total += counts[i] * (tilted.theta[i] * (z[i] - means[i]) - tilted.log_total[i])
    return total


@filling(lambda places, *_: np.empty(len(places)))
def mixed_weights(places: Floats, offsets: Floats, means: Floats, tilted: Tilts, sizes: Floats, totals: Floats) -> None:
    """At each place a, sum_g sizes_g exp(offset + theta_g a - b(theta_g)), with no term above exp(700)."""
    for k in range(len(places)):
        total = 0.0
        for g in range(len(means)):
            total += sizes[g] * vector_math.exp(
                offsets[k] + tilted.theta[g] * (places[k] - means[g]) - tilted.log_total[g]
            )
        totals[k] = total
