"""A reversible trajectory of the atoms, the log jumps and log alpha, steered by an approximate gradient.

The atoms and jumps follow leapfrog steps and bounce off walls. As log alpha drifts it carries the jumps along,
so that their Ferguson-Klass arrival times nearly stay: given fixed jumps it could hardly move. That flow does not
keep volume, and its Jacobian is returned. The jumps of fixed atoms move in standardised form, to the same end.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import literal_unroll

from pymc_dpglm.numerics import domains, levy, vector_math
from pymc_dpglm.numerics.compiling import Floats, Ints, compiled, inlined
from pymc_dpglm.numerics.domains import Domain
from pymc_dpglm.numerics.pooling import Pool
from pymc_dpglm.numerics.steering import add_pooled_gradient
from pymc_dpglm.numerics.vector_math import digamma, finite

_TINY = -36.0
"""Below this log jump, the expansions for J near zero are exact in floating point."""


class Curve(NamedTuple):
    """A function that is linear between evenly spaced `values`, the first at `start`, and constant outside them."""

    start: float = 0.0
    spacing: float = 1.0
    values: Floats = np.zeros(2)


def slope_curve(places: Floats, log_density: Floats) -> Curve:
    """The slope of a log density that is tabulated at ascending places, over those where it is finite."""
    known = np.isfinite(places + log_density)
    places, log_density = places[known], log_density[known]
    if len(places) < 3:
        return Curve()
    middles = (places[1:] + places[:-1]) / 2
    grid, spacing = np.linspace(middles[0], middles[-1], 4 * len(places), retstep=True)
    return Curve(float(grid[0]), float(spacing), np.interp(grid, middles, np.diff(log_density) / np.diff(places)))


class Fixed(NamedTuple):
    """Fixed atoms. A jump is Gamma(alpha share + mass), its log weight is `offsets` more, and it has about `rows`."""

    shares: Floats
    masses: Floats
    offsets: Floats
    rows: Floats


@inlined
def _frame(fixed: Fixed, k: int, alpha: float, n_free: int) -> tuple[float, float, float, float]:
    """Roughly the middle and spread of a fixed log jump, and the slopes of the middle and log spread in log alpha.

    A jump with no share of alpha follows the sum of the free jumps, which stops growing like alpha past their number.
    """
    learned = alpha * fixed.shares[k]
    shape = learned + fixed.masses[k] + fixed.rows[k] + 0.2
    mass, growth = learned if learned > 0 else alpha, 1.0
    if learned == 0 and n_free:
        mass = n_free * math.log1p(alpha / n_free)
        growth = alpha / (1 + alpha / n_free) / mass
    return math.log(mass), math.sqrt(1 + shape) / shape, growth, learned * (0.5 / (1 + shape) - 1 / shape)


@compiled
def frames(fixed: Fixed, alpha: float, n_free: int) -> tuple[Floats, Floats]:
    """The middles and spreads by which the fixed atoms' log jumps are standardised."""
    middles, spreads = np.empty(len(fixed.rows)), np.empty(len(fixed.rows))
    for k in range(len(middles)):
        middles[k], spreads[k], _, _ = _frame(fixed, k, alpha, n_free)
    return middles, spreads


class Prior(NamedTuple):
    """The prior's forces. A log weight is `log J + theta a - precision * deviance(a, mean) / 2`."""

    center: Domain
    theta: float
    precision: float
    mean: float
    base_force: Curve
    alpha_force: Curve
    fixed: Fixed


class Course(NamedTuple):
    """How far each kind of coordinate goes in a step at unit momentum. Places are atoms on `domain`'s scale."""

    domain: Domain
    lowest_place: float
    highest_place: float
    place_step: float
    jump_step: float
    fixed_step: float
    alpha_step: float
    pairs: int
    cushion: float
    """The depth, in log jumps, over which the smallest jump repels the others. At zero they bounce off it."""


class Phase(NamedTuple):
    """Positions, momenta or forces. `fixed` holds standardised log jumps, and `log_alpha` has one element."""

    places: Floats
    log_jumps: Floats
    fixed: Floats
    log_alpha: Floats


@inlined
def _at(curve: Curve, place: float) -> float:
    steps = min(max((place - curve.start) / curve.spacing, 0.0), len(curve.values) - 1.0)
    left = np.uintp(min(int(steps), len(curve.values) - 2))
    return curve.values[left] + (steps - left) * (curve.values[left + np.uintp(1)] - curve.values[left])


@inlined
def _arrival(log_jump: float) -> tuple[float, float, float]:
    """f = -log(1 - exp(-s)) at s = J exp(gamma), with the flow's velocity in log J and that velocity's slope.

    f is close to E1(J), and is its own inverse in s.
    """
    scaled = vector_math.exp(max(log_jump, _TINY) + np.euler_gamma)
    grown = vector_math.expm1(scaled)
    arrival = vector_math.log1p(1 / grown) + max(_TINY - log_jump, 0.0)
    velocity = arrival * grown / scaled
    return arrival, velocity, arrival * (grown + 1) - velocity - 1


@compiled
def _flow(log_jumps: Floats, change: float) -> float:
    """Move the jumps as log alpha changes, with alpha f(J) held. The log Jacobian, or NaN for a huge jump."""
    factor, log_jacobian, largest = math.exp(-change), 0.0, math.log(vector_math.LARGEST_EXPONENT) - np.euler_gamma
    for h in range(len(log_jumps)):
        log_jump = log_jumps[h]
        arrival, velocity, _ = _arrival(log_jump)
        arrival *= factor
        grown = vector_math.expm1(min(arrival, -_TINY))
        scaled = vector_math.log1p(1 / grown)
        log_jumps[h] = vector_math.log(scaled) - np.euler_gamma - max(arrival + _TINY, 0.0)
        log_ratio = vector_math.log(arrival / (grown * scaled * velocity))
        log_jacobian += log_ratio if log_jump < largest else math.nan
    return log_jacobian


@compiled
def _drift(position: Floats, momentum: Floats, step: float, lowest: float, highest: float, held: int) -> None:
    """Move and bounce. What would bounce twice becomes NaN."""
    for h in range(len(position)):
        if h != held:
            place = position[h] + step * momentum[h]
            if not lowest <= place <= highest:
                place = 2 * (lowest if place < lowest else highest) - place
                momentum[h] = -momentum[h]
            position[h] = place if lowest <= place <= highest else math.nan


@compiled
def _glide(log_jumps: Floats, momentum: Floats, course: Course, smallest: int) -> float:
    """Move each height x above the smallest log jump in u = x - cushion^2 / x, which has no wall. The log Jacobian."""
    floor, square, log_jacobian = log_jumps[smallest], course.cushion**2, 0.0
    for h in range(len(log_jumps)):
        old = log_jumps[h] - floor
        u = old - square / old + course.jump_step * momentum[h]
        larger = (abs(u) + math.sqrt(u * u + 4 * square)) / 2
        new = larger if u > 0 else square / larger
        log_ratio = vector_math.log((1 + square / (old * old)) / (1 + square / (new * new)))
        log_jumps[h] = floor + new
        log_jacobian += log_ratio if h != smallest else 0.0
    log_jumps[smallest] = floor
    return log_jacobian


@inlined
def _cushioned(force: float, height: float, cushion: float) -> float:
    """The force on `_glide`'s u, from that on the log jump."""
    total = height * height + cushion * cushion
    return (force * height * height + 2 * height * cushion * cushion / total) / total


@inlined
def _sort(order: Ints, atoms: Floats) -> None:
    """Insertion sort, since one step leaves the atoms nearly in order."""
    for rank in range(1, len(order)):
        slot, k = order[rank], rank
        while k > 0 and atoms[order[k - 1]] > atoms[slot]:
            order[k] = order[k - 1]
            k -= 1
        order[k] = slot


@inlined
def _add_gradients(atoms: Floats, log_weights: Floats, pools: tuple[Pool, ...], gradient: Floats) -> float:
    log_likelihood = 0.0
    for pool in literal_unroll(pools):
        log_likelihood += add_pooled_gradient(atoms, log_weights, pool, gradient)
    return log_likelihood


@compiled
def _alpha_force(log_jumps: Floats, alpha: float, jump_forces: Floats, smallest: int) -> float:
    """The derivative of the free jumps' log density along the flow, with the flow's divergence."""
    floor = log_jumps[smallest]
    total = len(log_jumps) - alpha * levy.tail(floor) + alpha * math.exp(-math.exp(floor)) * _arrival(floor)[1]
    for h in range(len(log_jumps)):
        _, velocity, divergence = _arrival(log_jumps[h])
        total += jump_forces[h] * velocity + divergence
    return total


@inlined
def _weigh_free(atoms: Floats, position: Phase, prior: Prior, course: Course, log_weights: Floats) -> None:
    """Fill in the free atoms, if they move, and their log weights."""
    places, log_jumps, domain = position.places, position.log_jumps, course.domain
    for h in range(len(places) if course.place_step > 0 else 0):
        atoms[h] = domains.unstabilise(domain, places[h], vector_math)
    offsets = domains.offsets(prior.center, atoms, prior.theta, prior.precision, prior.mean)
    for h in range(len(places)):
        log_weights[h] = log_jumps[h] + offsets[h]


@inlined
def _place_forces(atoms: Floats, prior: Prior, domain: Domain, gradient: Floats, forces: Floats) -> None:
    """The likelihood's force on each free place, through its atom and through that atom's weight."""
    center, theta, precision, mean = prior.center, prior.theta, prior.precision, prior.mean
    for h in range(len(forces)):
        slope = theta - precision * domains.score(center, atoms[h], mean, vector_math)
        forces[h] = (gradient[0, h] + gradient[1, h] * slope) * domains.spread(domain, atoms[h], vector_math)


@compiled
def travel(
    atoms: Floats, order: Ints, position: Phase, momentum: Phase, pools: tuple[Pool, ...], prior: Prior, course: Course
) -> tuple[float, float]:
    """Follow the trajectory in place. Its log Jacobian and its gain in pooled log likelihood, or NaN if it broke.

    `atoms` are the free ones and then the fixed ones, and `order` sorts them. The smallest free jump only follows
    the flow, and the others stay above it.
    """
    n_atoms, n_free, smallest, fixed = len(atoms), len(position.log_jumps), 0, prior.fixed
    for h in range(n_free):
        if position.log_jumps[h] < position.log_jumps[smallest]:
            smallest = h
    jump_forces, place_forces, fixed_frames = np.empty(n_free), np.empty(n_free), np.empty((n_atoms - n_free, 4))
    log_weights, gradient = np.empty(n_atoms), np.empty((2, n_atoms))
    sorted_atoms, sorted_weights, sorted_gradient = np.empty(n_atoms), np.empty(n_atoms), np.empty((2, n_atoms))
    places, log_jumps, place_momenta, jump_momenta = position.places, position.log_jumps, momentum[0], momentum[1]
    log_jacobian, pooled_at_start, n_steps = 0.0, 0.0, 2 * course.pairs
    for step in range(n_steps + 1):
        _weigh_free(atoms, position, prior, course, log_weights)
        total, alpha = log_jacobian, math.exp(position.log_alpha[0])
        for j in range(n_atoms - n_free):
            middle, fixed_frames[j, 1], fixed_frames[j, 2], fixed_frames[j, 3] = _frame(fixed, j, alpha, n_free)
            fixed_frames[j, 0] = middle + fixed_frames[j, 1] * position.fixed[j]
            log_weights[n_free + j] = fixed_frames[j, 0] + fixed.offsets[j]
        if course.place_step > 0:
            _sort(order, atoms)
            for h in range(n_free):
                total += places[h]
        for k in range(n_atoms):
            at = np.uintp(order[k])
            sorted_atoms[k], sorted_weights[k] = atoms[at], log_weights[at]
            sorted_gradient[0, k] = sorted_gradient[1, k] = 0.0
            total += log_weights[at]
        if not finite(total):
            return math.nan, math.nan
        pooled = _add_gradients(sorted_atoms, sorted_weights, pools, sorted_gradient)
        if step == 0:
            pooled_at_start = pooled
        for k in range(n_atoms):
            at = np.uintp(order[k])
            gradient[0, at], gradient[1, at] = sorted_gradient[0, k], sorted_gradient[1, k]

        kick = 0.5 if step == 0 or step == n_steps else 1.0
        alpha_force = _at(prior.alpha_force, position.log_alpha[0])
        for j in range(n_atoms - n_free):
            log_jump, spread = fixed_frames[j, 0], fixed_frames[j, 1]
            growth, stretch = fixed_frames[j, 2], fixed_frames[j, 3]
            shape = alpha * fixed.shares[j] + fixed.masses[j]
            force = gradient[1, n_free + j] + shape - math.exp(log_jump)
            momentum.fixed[j] += kick * course.fixed_step * spread * force
            alpha_force += force * (growth + stretch * spread * position.fixed[j]) + stretch
            alpha_force += alpha * fixed.shares[j] * (log_jump - digamma(shape))
        floor = log_jumps[smallest] if n_free else 0.0
        for h in range(n_free):
            jump_forces[h] = force = gradient[1, h] - vector_math.exp(log_jumps[h])
            force = _cushioned(force, log_jumps[h] - floor, course.cushion) if course.cushion > 0 else force
            jump_momenta[h] += kick * course.jump_step * force * (h != smallest)
        if course.place_step > 0:
            _place_forces(atoms, prior, course.domain, gradient, place_forces)
            for h in range(n_free):
                place_momenta[h] += kick * course.place_step * (place_forces[h] + _at(prior.base_force, places[h]))
        if course.alpha_step > 0:
            alpha_force += _alpha_force(log_jumps, alpha, jump_forces, smallest) if n_free else 0.0
            momentum.log_alpha[0] += kick * course.alpha_step * alpha_force
        if step == n_steps:
            break

        # The flow comes first in even steps and last in odd ones, so each pair reads the same backwards.
        for turn in range(2):
            if turn == step % 2:
                if course.alpha_step > 0:
                    change = course.alpha_step * momentum.log_alpha[0]
                    position.log_alpha[0] += change
                    log_jacobian += _flow(log_jumps, change)
            elif n_free and course.cushion > 0:
                log_jacobian += _glide(log_jumps, jump_momenta, course, smallest)
            elif n_free:
                _drift(log_jumps, jump_momenta, course.jump_step, log_jumps[smallest], math.inf, smallest)
        for j in range(n_atoms - n_free):
            position.fixed[j] += course.fixed_step * momentum.fixed[j]
        if course.place_step > 0:
            _drift(places, place_momenta, course.place_step, course.lowest_place, course.highest_place, n_free)
    return log_jacobian, pooled - pooled_at_start
