"""Sums over the atoms of a mixture of Normals, one for each row, with their gradients.

Every function takes vectors with a value a row, then `atoms` and `log_weights`, and holds no array of rows by atoms.
The Normal kernel has standard deviation 1 here, so callers measure in kernel widths. A `*_pullback` takes the same
inputs, their result and its cotangent, and gives the cotangent of each input, as in reverse-mode differentiation.
Results go into a last argument that starts at zero, which `equations.on_fresh_copies` supplies.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.numerics.compiling import compiled, inlined
from pymc_dpglm.numerics.vector_math import exp, log

OPEN_END = 1e100
"""Stands for an infinite end of an interval. Its square is still finite."""

_NORMAL_PEAK = 1 / math.sqrt(2 * math.pi)
_MILLS_PIVOT, _MILLS_DEGREE = 4.0, 19
"""With these the polynomial of `_mills` is good to 14 digits."""
_LAST_STEP, _MOST_STEPS = 3e-5, 200
"""Halley's method cubes the error, so a step this small leaves none. Bisection alone would need under 200."""
_NEGLIGIBLE = 40.0
"""A term whose log is this far under another's is lost to rounding."""
_NORMAL_REACH = 40.0
"""No float is as small as a Normal's tail beyond this."""


def _mills_coefficients() -> tuple[float, ...]:
    def stretched(t: Any) -> Any:
        x = _MILLS_PIVOT * (1 + t) / (1 - t)
        return (x + _MILLS_PIVOT) * special.erfcx(x / math.sqrt(2)) / 2

    chebyshev = np.polynomial.chebyshev
    return tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(stretched, _MILLS_DEGREE)).tolist())


_MILLS = _mills_coefficients()


@inlined
def _mills(x: float) -> float:
    """P(Z > x) exp(x^2 / 2) for x >= 0, as a polynomial in (x - k) / (x + k) (Shepherd and Laframboise 1981).

    A loop over this vectorises, and runs over ten times as fast as one over `math.erfc`.
    """
    inverse = 1 / (x + _MILLS_PIVOT)
    t, c = (x - _MILLS_PIVOT) * inverse, _MILLS
    square = t * t
    fourth = square * square
    first = c[0] + fourth * (c[4] + fourth * (c[8] + fourth * (c[12] + fourth * c[16])))
    second = c[1] + fourth * (c[5] + fourth * (c[9] + fourth * (c[13] + fourth * c[17])))
    third = c[2] + fourth * (c[6] + fourth * (c[10] + fourth * (c[14] + fourth * c[18])))
    last = c[3] + fourth * (c[7] + fourth * (c[11] + fourth * (c[15] + fourth * c[19])))
    return (first + t * second + square * (third + t * last)) * inverse


@inlined
def _atoms_that_count(t: Floats, atoms: Floats, log_weights: Floats) -> Floats:
    """1 for each atom, or 0 if its term is negligible in every row, as most in the tails are.

    An atom that lies above the one that leads at the largest t only falls further behind it at smaller t.
    """
    least, most, counts = math.inf, -math.inf, np.empty(len(atoms))
    for i in range(len(t)):
        least, most = min(least, t[i]), max(most, t[i])
    counts[:] = 1.0
    for end, side in ((least, -1.0), (most, 1.0)):
        lead, leader = -math.inf, 0.0
        for h in range(len(atoms)):
            if log_weights[h] + end * atoms[h] > lead:
                lead, leader = log_weights[h] + end * atoms[h], atoms[h]
        for h in range(len(atoms)):
            if side * (atoms[h] - leader) > 0 and log_weights[h] + end * atoms[h] < lead - _NEGLIGIBLE:
                counts[h] = 0.0
    return counts


@compiled
def summed_cumulant(t: Floats, atoms: Floats, log_weights: Floats, total: Floats) -> None:
    """log sum_h w_h exp(t a_h), for each t."""
    largest, counts = np.empty(len(t)), _atoms_that_count(t, atoms, log_weights)
    for i in range(len(t)):
        largest[i], total[i] = -math.inf, 0.0
    for h in range(len(atoms)):
        if not counts[h]:
            continue
        atom, log_weight = atoms[h], log_weights[h]
        for i in range(len(t)):
            term = log_weight + t[i] * atom
            largest[i] = term if term > largest[i] else largest[i]
    for h in range(len(atoms)):
        if not counts[h]:
            continue
        atom, log_weight = atoms[h], log_weights[h]
        for i in range(len(t)):
            total[i] += exp(log_weight + t[i] * atom - largest[i])
    for i in range(len(t)):
        total[i] = largest[i] + log(total[i])


@compiled
def summed_cumulant_pullback(
    t: Floats, atoms: Floats, log_weights: Floats, result: Floats, cotangent: Floats, out: tuple[Floats, ...]
) -> None:
    in_t, in_atoms, in_log_weights = out
    counts = _atoms_that_count(t, atoms, log_weights)
    for h in range(len(atoms)):
        if not counts[h]:
            continue
        atom, log_weight, total, moment = atoms[h], log_weights[h], 0.0, 0.0
        for i in range(len(t)):
            share = cotangent[i] * exp(log_weight + t[i] * atom - result[i])
            in_t[i] += share * atom
            total += share
            moment += share * t[i]
        in_atoms[h], in_log_weights[h] = moment, total


@inlined
def _weighted_probability(lower: float, upper: float, log_weight: float) -> tuple[float, float, float]:
    """w P(lower < Z <= upper), and w times the Normal density at each end. Only the nearer tails are used."""
    at_lower, at_upper = exp(log_weight - lower * lower / 2), exp(log_weight - upper * upper / 2)
    past_lower, past_upper = at_lower * _mills(abs(lower)), at_upper * _mills(abs(upper))
    whole = exp(log_weight if (lower <= 0) & (upper > 0) else -math.inf)
    probability = whole + (past_lower if lower > 0 else -past_lower) - (past_upper if upper > 0 else -past_upper)
    return probability, at_lower * _NORMAL_PEAK, at_upper * _NORMAL_PEAK


@compiled
def log_between(lower: Floats, upper: Floats, atoms: Floats, log_weights: Floats, total: Floats) -> None:
    """log sum_h w_h P(lower < a_h + Z <= upper), for ends within `OPEN_END`. It is accurate far into the tails."""
    largest = np.empty(len(lower))
    for i in range(len(lower)):
        largest[i], total[i] = -math.inf, 0.0
    for h in range(len(atoms)):
        atom, log_weight = atoms[h], log_weights[h]
        for i in range(len(lower)):
            distance = max(max(lower[i] - atom, atom - upper[i]), 0.0)
            term = log_weight - distance * distance / 2
            largest[i] = term if term > largest[i] else largest[i]
    for h in range(len(atoms)):
        atom, log_weight = atoms[h], log_weights[h]
        for i in range(len(lower)):
            total[i] += _weighted_probability(lower[i] - atom, upper[i] - atom, log_weight - largest[i])[0]
    for i in range(len(lower)):
        total[i] = largest[i] + log(total[i]) if (total[i] > 0) & (lower[i] < upper[i]) else -math.inf


@compiled
def log_between_pullback(
    lower: Floats,
    upper: Floats,
    atoms: Floats,
    log_weights: Floats,
    result: Floats,
    cotangent: Floats,
    out: tuple[Floats, ...],
) -> None:
    in_lower, in_upper, in_atoms, in_log_weights = out
    for h in range(len(atoms)):
        atom, log_weight, total, slope = atoms[h], log_weights[h], 0.0, 0.0
        for i in range(len(lower)):
            share, at_lower, at_upper = _weighted_probability(lower[i] - atom, upper[i] - atom, log_weight - result[i])
            weight = cotangent[i]
            in_lower[i] -= weight * at_lower
            in_upper[i] += weight * at_upper
            total += weight * share
            slope += weight * (at_lower - at_upper)
        in_atoms[h], in_log_weights[h] = slope, total


@inlined
def _cdf_and_density(z: float) -> tuple[float, float]:
    gauss = exp(-z * z / 2)
    tail = gauss * _mills(abs(z))
    return 1 - tail if z > 0 else tail, gauss * _NORMAL_PEAK


@compiled
def cdf(x: Floats, atoms: Floats, log_weights: Floats, total: Floats) -> None:
    """sum_h w_h Phi(x - a_h). Predictions use it, since it is several times as fast as `log_between`."""
    least, most, passed = math.inf, -math.inf, 0.0
    for i in range(len(x)):
        least, most = min(least, x[i]), max(most, x[i])
    for h in range(len(atoms)):
        atom, weight = atoms[h], exp(log_weights[h])
        if atom < least - math.sqrt(2 * _NEGLIGIBLE):
            passed += weight
        elif atom < most + _NORMAL_REACH:
            for i in range(len(x)):
                total[i] += weight * _cdf_and_density(x[i] - atom)[0]
    for i in range(len(x)):
        total[i] = min(total[i] + passed, 1.0)


@inlined
def _lower_root(level: float, stretch: float, atoms: Floats, weights: Floats, reach: float, spread: float) -> float:
    """The root of `probit_offset` for a level up to a half: Halley's method on the log, kept within a bracket."""
    high = abs(stretch) * reach + _NORMAL_REACH
    low, target = -high, math.log(level)
    # The start is the root if the atoms were Normal, by Pólya's (1949) approximation to the Normal's quantile.
    x = -math.sqrt(abs(math.pi / 2 * math.log(4 * level * (1 - level)) * (1 + stretch * stretch * spread)))
    for _ in range(_MOST_STEPS):
        total, slope, bend = 0.0, 0.0, 0.0
        for h in range(len(atoms)):
            z = x + stretch * atoms[h]
            below, density = _cdf_and_density(z)
            total += weights[h] * below
            slope += weights[h] * density
            bend -= weights[h] * density * z
        excess, log_slope = math.log(total) - target, slope / total
        low, high = (low, x) if excess > 0 else (x, high)
        step = -excess / log_slope
        correction = step * (bend / slope - log_slope) / 2
        if abs(correction) < 0.5:  # Further from the root, Newton's step is the better.
            step /= 1 + correction
        if abs(step) < _LAST_STEP:
            return x + step
        x = x + step if low < x + step < high else (low + high) / 2
    return x


@compiled
def probit_offset(levels: Floats, stretch: Floats, atoms: Floats, log_weights: Floats, roots: Floats) -> None:
    """The x at which sum_h w_h Phi(x + stretch a_h) is the level. Weights sum to 1, and levels lie in (0, 1)."""
    weights, reach, spread = np.zeros(len(atoms)), 0.0, 0.0
    for h in range(len(atoms)):
        weights[h] = exp(log_weights[h])
        reach, spread = max(reach, abs(atoms[h])), spread + weights[h] * atoms[h] * atoms[h]
    for i in range(len(levels)):
        side = -1.0 if levels[i] > 0.5 else 1.0
        roots[i] = side * _lower_root(min(levels[i], 1 - levels[i]), side * stretch[i], atoms, weights, reach, spread)


@compiled
def probit_offset_pullback(
    levels: Floats,
    stretch: Floats,
    atoms: Floats,
    log_weights: Floats,
    result: Floats,
    cotangent: Floats,
    out: tuple[Floats, ...],
) -> None:
    """By the implicit function theorem. It holds for changes of the weights that keep their sum."""
    in_levels, in_stretch, in_atoms, in_log_weights = out
    weights, tails, densities = np.zeros(len(atoms)), np.zeros(len(atoms)), np.zeros(len(atoms))
    for h in range(len(atoms)):
        weights[h] = exp(log_weights[h])
    for i in range(len(levels)):
        side, root, own_stretch, slope, moment = -1.0 if levels[i] > 0.5 else 1.0, result[i], stretch[i], 0.0, 0.0
        for h in range(len(atoms)):
            tail, density = _cdf_and_density(side * (root + own_stretch * atoms[h]))
            weighted = weights[h] * density
            slope += weighted
            moment += weighted * atoms[h]
            tails[h], densities[h] = weights[h] * tail, weighted
        rate = cotangent[i] / slope
        in_levels[i], in_stretch[i] = rate, -rate * moment
        for h in range(len(atoms)):
            in_atoms[h] -= rate * own_stretch * densities[h]
            in_log_weights[h] -= rate * side * tails[h]
