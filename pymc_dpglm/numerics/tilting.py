"""Solving b'(theta) = mu. Throughout, atoms are finite and ascending, and log weights are finite.

Many means share one baseline, so `tilts` solves a few of them in full. Around each such anchor it expands the
moment generating function, out to a radius at which a bound on the remainder still holds, and solves the other
means on that polynomial. The bound counts every atom, so none can rise and fall unseen between two anchors.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_dpglm.numerics import vector_math
from pymc_dpglm.numerics.compiling import Floats, compiled, compiled_finite, inlined

_DEGREE = 14
_SERIES_TOLERANCE = 1e-8
"""The bound on the relative error of b''. Those of b' and b are smaller by a factor of 10 or more each."""
_REMAINDER_FACTORIAL = float(math.factorial(_DEGREE - 1))
_MAX_ANCHORS = 256

# The columns of an anchor's row. The coefficients of its series follow.
_MEAN, _THETA, _LOG_TOTAL, _SD, _LOWEST, _HIGHEST, _SERIES = range(7)


class Tilt(NamedTuple):
    """The baseline tilted to a mean mu. Atom h has log probability `log w_h + theta (a_h - mu) - log_total`."""

    theta: float
    log_total: float
    variance: float


class Tilts(NamedTuple):
    """A `Tilt` for each row. All three are zero where the mean is beyond the atoms."""

    theta: Floats
    log_total: Floats
    variance: Floats


@inlined
def inside(atoms: Floats, mu: float) -> bool:
    """Whether some tilt has this mean. If none has, the mean is its own latent value."""
    return atoms[0] < mu < atoms[len(atoms) - 1]


@inlined
def count_below(ascending: Floats, value: float) -> int:
    """How many elements are less than the value."""
    first, size = 0, len(ascending)
    if size == 0:
        return 0
    while size > 1:
        half = size >> 1
        first += half * (ascending[np.uintp(first + half - 1)] < value)
        size -= half
    return first + (ascending[first] < value)


@compiled_finite
def _moments(atoms: Floats, log_weights: Floats, mu: float, theta: float) -> tuple[float, float, float, float]:
    """The largest tilted log weight and, relative to it, the tilted moments about mu of order 0, 1 and 2."""
    peak = -1e300
    for h in range(len(atoms)):
        peak = max(peak, log_weights[h] + theta * (atoms[h] - mu))
    total = first = second = 0.0
    for h in range(len(atoms)):
        distance = atoms[h] - mu
        weight = vector_math.exp(log_weights[h] + theta * distance - peak)
        total += weight
        first += weight * distance
        second += weight * distance * distance
    return peak, total, first, second


@compiled
def log_totals(atoms: Floats, log_weights: Floats, means: Floats, thetas: Floats) -> Floats:
    """log sum_h w_h exp(theta (a_h - mu)) for each mean, at a theta that need not be its own."""
    result = np.empty(len(means))
    for i in range(len(means)):
        peak, total, _, _ = _moments(atoms, log_weights, means[i], thetas[i])
        result[i] = peak + math.log(total)
    return result


@compiled
def solve(atoms: Floats, log_weights: Floats, mu: float, theta: float) -> Tilt:
    """The tilt with mean mu, which is `inside` the atoms, from a first guess at theta."""
    # Newton's method on log(pull of the atoms above mu) - log(pull of those below). Unlike b', that stays
    # nearly straight in gaps and tails, and each side has its own scale, so neither underflows.
    start = stop = count_below(atoms, mu)
    while atoms[stop] == mu:
        stop += 1
    low, high = -math.inf, math.inf
    for _ in range(200):
        left_peak, left, left_pull, left_second = _moments(atoms[:start], log_weights[:start], mu, theta)
        right_peak, right, right_pull, right_second = _moments(atoms[stop:], log_weights[stop:], mu, theta)
        imbalance = right_peak - left_peak + math.log(-right_pull / left_pull)
        if not abs(imbalance) > 1e-10 + 1e-15 * abs(left_peak):
            break
        low, high = (low, theta) if imbalance > 0 else (theta, high)
        proposal = theta - imbalance / (right_second / right_pull - left_second / left_pull)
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


@compiled_finite
def _weigh(weights: Floats, atoms: Floats, log_weights: Floats, mu: float, theta: float) -> tuple[float, ...]:
    """Fill in the tilted weights, the largest being one. Their total, and their moments about mu of order 1 to 4."""
    peak = -1e300
    for h in range(len(atoms)):
        peak = max(peak, log_weights[h] + theta * (atoms[h] - mu))
    for h in range(len(atoms)):
        weights[h] = vector_math.exp(log_weights[h] + theta * (atoms[h] - mu) - peak)
    total = first = second = third = fourth = 0.0
    for h in range(len(atoms)):
        distance = atoms[h] - mu
        term = weights[h] * distance * distance
        total, first, second = total + weights[h], first + weights[h] * distance, second + term
        third, fourth = third + term * distance, fourth + term * distance * distance
    return total, first / total, second / total, third / total, fourth / total


@compiled
def tilt_into(probs: Floats, atoms: Floats, log_weights: Floats, mu: float, theta: float) -> tuple[float, float]:
    """Fill in the atoms' probabilities under the tilt with mean mu, and give its theta and variance.

    From a close guess at theta this takes two passes over the atoms, where `solve` alone takes four.
    """
    for attempt in range(5):
        total, first, second, third, fourth = _weigh(probs, atoms, log_weights, mu, theta)
        step = -first / second
        size = abs(step) * math.sqrt(fourth / second)
        if size < 0.7:  # Invert the series of the pull, first + second s + third s^2 / 2 + fourth s^3 / 6.
            bend = step * third / (2 * second)
            step *= 1 - bend + 2 * bend * bend - step * step * fourth / (6 * second)
        if size < 1e-4 or attempt == 4:
            break
        theta = theta + step if size < 0.7 and attempt < 3 else solve(atoms, log_weights, mu, theta).theta
    step = step if size < 1e-4 else 0.0
    growth = 1 + step * (first + step * second / 2)
    for h in range(len(atoms)):
        change = step * (atoms[h] - mu)
        probs[h] *= (1 + change * (1 + change * (0.5 + change / 6))) * (1 / (total * growth))
    return theta + step, (second + step * (third + step * fourth / 2)) / growth


@inlined
def _series(anchor: Floats, step: float) -> tuple[float, float, float]:
    """The generating function of the standardised atom, with its first two derivatives."""
    value, first, half_second = anchor[_SERIES + _DEGREE], 0.0, 0.0
    for k in range(_DEGREE - 1, -1, -1):
        half_second = half_second * step + first
        first = first * step + value
        value = value * step + anchor[_SERIES + k]
    return value, first, 2 * half_second


@compiled
def _expand(atoms: Floats, log_weights: Floats, mu: float, tilt: Tilt, anchor: Floats, work: Floats) -> None:
    """Fill an anchor's row: the series about this tilt, and the range of means for which it is accurate."""
    sd = math.sqrt(tilt.variance)
    anchor[_MEAN] = anchor[_LOWEST] = anchor[_HIGHEST] = mu
    anchor[_THETA], anchor[_LOG_TOTAL], anchor[_SD] = tilt.theta, tilt.log_total, sd
    standard, log_probs, powers = work[0], work[1], work[2]
    for h in range(len(atoms)):
        standard[h] = (atoms[h] - mu) / sd
        log_probs[h] = log_weights[h] + tilt.theta * (atoms[h] - mu) - tilt.log_total
        powers[h] = vector_math.exp(log_probs[h])
    factorial = 1.0
    for k in range(_DEGREE + 1):
        moment = 0.0
        for h in range(len(atoms)):
            moment += powers[h]
            powers[h] *= standard[h]
        anchor[_SERIES + k] = moment / factorial
        factorial *= k + 1

    radius = 0.45
    for _ in range(8):
        remainder = 0.0
        for h in range(len(atoms)):
            size = abs(standard[h])
            remainder += size ** (_DEGREE + 1) * vector_math.exp(log_probs[h] + radius * size)
        excess = remainder * radius ** (_DEGREE - 1) / (_REMAINDER_FACTORIAL * _SERIES_TOLERANCE)
        if excess <= 1:
            value, first, _second = _series(anchor, -radius)
            anchor[_LOWEST] = mu + sd * first / value
            value, first, _second = _series(anchor, radius)
            anchor[_HIGHEST] = mu + sd * first / value
            return
        radius *= max(0.3, excess ** (-1 / (_DEGREE + 1)) * 0.95)


@inlined
def _solve_near(anchor: Floats, mu: float) -> Tilt:
    """The tilt for a mean within an anchor's range, by Newton's method on its series."""
    target = (mu - anchor[_MEAN]) / anchor[_SD]
    skew, kurtosis = 6 * anchor[_SERIES + 3], 24 * anchor[_SERIES + 4] - 3
    step = target * (1 - target * (skew / 2 - target * (skew * skew / 2 - kurtosis / 6)))
    for _ in range(30):
        value, first, second = _series(anchor, step)
        mean = first / value
        variance = second / value - mean * mean
        change = (target - mean) / variance
        if abs(change) * (1 + abs(skew) + math.sqrt(abs(kurtosis))) < 2e-8:
            break
        step += change
    theta = anchor[_THETA] + step / anchor[_SD]
    log_total = anchor[_LOG_TOTAL] + math.log(value) - theta * (mu - anchor[_MEAN])
    # The log total is stationary in theta at the solution, so the last small step leaves it as it is.
    return Tilt(theta + change / anchor[_SD], log_total, variance * anchor[_SD] ** 2)


@compiled
def thetas_near(atoms: Floats, log_weights: Floats, mu: float, tilt: Tilt, reach: float, places: Floats) -> Floats:
    """theta at `mu + reach * places`, for places within (-1, 1). All are NaN unless one series covers that range."""
    anchor, thetas = np.empty(_SERIES + _DEGREE + 1), np.empty(len(places))
    _expand(atoms, log_weights, mu, tilt, anchor, np.empty((3, len(atoms))))
    covered = anchor[_LOWEST] < mu - reach and mu + reach < anchor[_HIGHEST]
    for j in range(len(places)):
        thetas[j] = _solve_near(anchor, mu + reach * places[j]).theta if covered else math.nan
    return thetas


@compiled
def tilts(atoms: Floats, log_weights: Floats, means: Floats) -> Tilts:
    """The tilt for each mean, in time linear in the number of means."""
    result = Tilts(np.zeros(len(means)), np.zeros(len(means)), np.zeros(len(means)))
    capacity = min(len(means), _MAX_ANCHORS)
    anchors = np.empty((capacity, _SERIES + _DEGREE + 1))
    ordered_means, order = np.empty(capacity), np.empty(capacity, np.intp)
    work = np.empty((3, len(atoms)))
    count, tilt = 0, Tilt(0.0, 0.0, 0.0)
    for i in range(len(means)):
        mu = means[i]
        if not inside(atoms, mu):
            continue
        if i == 0 or mu != means[i - 1]:
            rank = count_below(ordered_means[:count], mu)
            if rank > 0 and mu < anchors[order[rank - 1], _HIGHEST]:
                tilt = _solve_near(anchors[order[rank - 1]], mu)
            elif rank < count and mu > anchors[order[rank], _LOWEST]:
                tilt = _solve_near(anchors[order[rank]], mu)
            else:
                guess = anchors[order[min(rank, count - 1)], _THETA] if count else 0.0
                tilt = solve(atoms, log_weights, mu, guess)
                if count < capacity:
                    _expand(atoms, log_weights, mu, tilt, anchors[count], work)
                    for k in range(count, rank, -1):
                        ordered_means[k], order[k] = ordered_means[k - 1], order[k - 1]
                    ordered_means[rank], order[rank] = mu, count
                    count += 1
        result.theta[i], result.log_total[i], result.variance[i] = tilt
    return result
