"""A reversible trajectory of the atoms, the log jumps and log alpha, steered by an approximate gradient.

The atoms and jumps follow leapfrog steps and bounce off walls. As log alpha drifts it carries the jumps along,
so that their Ferguson-Klass arrival times nearly stay: given fixed jumps it could hardly move. That flow does not
keep volume, and its Jacobian is returned. The jumps of fixed atoms move in standardised form, to the same end.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import literal_unroll

from pymc_dpglm.numerics import domains, levy
from pymc_dpglm.numerics.compiling import Floats, Ints, compiled, inlined
from pymc_dpglm.numerics.domains import Domain
from pymc_dpglm.numerics.pooling import Pool
from pymc_dpglm.numerics.special import digamma, finite
from pymc_dpglm.numerics.steering import add_pooled_gradient
from pymc_dpglm.numerics.tilting import count_below

_TINY = -36.0
"""Below this log jump, the expansions for J near zero are exact in floating point."""


class Curve(NamedTuple):
    """A function that is linear between ascending `places` and constant outside them."""

    places: Floats
    values: Floats


def slope_curve(places: Floats, log_density: Floats) -> Curve:
    """The slope of a tabulated log density, over the places where it is finite."""
    known = np.isfinite(places + log_density)
    places, log_density = places[known], log_density[known]
    if len(places) < 2:
        return Curve(np.zeros(1), np.zeros(1))
    return Curve((places[1:] + places[:-1]) / 2, np.diff(log_density) / np.diff(places))


class Fixed(NamedTuple):
    """Fixed atoms. A jump is Gamma(alpha share + mass), its log weight is `offsets` more, and it has about `rows`."""

    shares: Floats
    masses: Floats
    offsets: Floats
    rows: Floats


@inlined
def _frame(fixed: Fixed, k: int, alpha: float) -> tuple[float, float, float]:
    """Roughly the middle and the spread of a fixed atom's log jump, and the slope of its log spread in log alpha."""
    learned = alpha * fixed.shares[k]
    shape = learned + fixed.masses[k] + fixed.rows[k] + 0.2
    middle = math.log(learned if learned > 0 else alpha)
    return middle, math.sqrt(1 + shape) / shape, learned * (0.5 / (1 + shape) - 1 / shape)


@compiled
def frames(fixed: Fixed, alpha: float) -> tuple[Floats, Floats]:
    """The middles and spreads by which the fixed atoms' log jumps are standardised."""
    middles, spreads = np.empty(len(fixed.rows)), np.empty(len(fixed.rows))
    for k in range(len(middles)):
        middles[k], spreads[k], _ = _frame(fixed, k, alpha)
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


class Phase(NamedTuple):
    """Positions, momenta or forces. `fixed` holds standardised log jumps, and `log_alpha` has one element."""

    places: Floats
    log_jumps: Floats
    fixed: Floats
    log_alpha: Floats


@inlined
def _at(curve: Curve, place: float) -> float:
    right = count_below(curve.places, place)
    if right == 0 or right == len(curve.places):
        return curve.values[max(right - 1, 0)]
    share = (place - curve.places[right - 1]) / (curve.places[right] - curve.places[right - 1])
    return curve.values[right - 1] + share * (curve.values[right] - curve.values[right - 1])


@inlined
def _arrival(log_jump: float) -> tuple[float, float, float]:
    """f = -log(1 - exp(-s)) at s = J exp(gamma), with the flow's velocity in log J and that velocity's slope.

    f is close to E1(J), and is its own inverse in s.
    """
    if log_jump < _TINY:
        return -log_jump - np.euler_gamma, -log_jump - np.euler_gamma, -1.0
    scaled = math.exp(log_jump + np.euler_gamma)
    grown = math.expm1(scaled)
    arrival = math.log1p(1 / grown)
    velocity = arrival * grown / scaled
    return arrival, velocity, arrival * (grown + 1) - velocity - 1


@compiled
def _flow(position: Phase, change: float) -> float:
    """Add `change` to log alpha, with alpha f(J) held. The log Jacobian."""
    position.log_alpha[0] += change
    factor, log_jacobian, product = math.exp(-change), 0.0, 1.0
    for h in range(len(position.log_jumps)):
        arrival, velocity, _ = _arrival(position.log_jumps[h])
        arrival *= factor
        if arrival > -_TINY:
            position.log_jumps[h], new_velocity = -arrival - np.euler_gamma, arrival
        else:
            grown = math.expm1(arrival)
            scaled = math.log1p(1 / grown)
            position.log_jumps[h], new_velocity = math.log(scaled) - np.euler_gamma, arrival / (grown * scaled)
        product *= new_velocity / velocity
        if not 1e-100 < product < 1e100:
            log_jacobian, product = log_jacobian + math.log(product), 1.0
    return log_jacobian + math.log(product)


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


@inlined
def _alpha_force(position: Phase, jump_forces: Floats, smallest: int) -> float:
    """The derivative of the free jumps' log density along the flow, with the flow's divergence."""
    alpha, floor = math.exp(position.log_alpha[0]), position.log_jumps[smallest]
    total = len(position.log_jumps) - alpha * levy.tail(floor) + alpha * math.exp(-math.exp(floor)) * _arrival(floor)[1]
    for h in range(len(position.log_jumps)):
        _, velocity, divergence = _arrival(position.log_jumps[h])
        total += jump_forces[h] * velocity + divergence
    return total


@compiled
def travel(
    atoms: Floats, order: Ints, position: Phase, momentum: Phase, pools: tuple[Pool, ...], prior: Prior, course: Course
) -> tuple[float, float]:
    """Follow the trajectory in place. Its log Jacobian and its gain in pooled log likelihood, or NaN if it broke.

    `atoms` are the free ones and then the fixed ones, and `order` sorts them. The smallest free jump only follows
    the flow, and the others bounce off it.
    """
    n_atoms, n_free, smallest, fixed = len(atoms), len(position.log_jumps), 0, prior.fixed
    for h in range(n_free):
        if position.log_jumps[h] < position.log_jumps[smallest]:
            smallest = h
    jump_forces, fixed_frames = np.zeros(n_free), np.empty((n_atoms - n_free, 3))
    sorted_atoms, log_weights, gradient = np.empty(n_atoms), np.empty(n_atoms), np.empty((2, n_atoms))
    log_jacobian, pooled_at_start, n_steps = 0.0, 0.0, 2 * course.pairs
    for step in range(n_steps + 1):
        if course.place_step > 0:
            for h in range(n_free):
                atoms[h] = domains.unstabilise(course.domain, position.places[h], np)
            _sort(order, atoms)
        total, alpha = log_jacobian, math.exp(position.log_alpha[0])
        for k in range(n_atoms):
            h = order[k]
            atom = sorted_atoms[k] = atoms[h]
            if h < n_free:
                deviance = domains.deviance(prior.center, atom, prior.mean, np)
                log_weights[k] = position.log_jumps[h] + prior.theta * atom - prior.precision * deviance / 2
            else:
                j = h - n_free
                middle, fixed_frames[j, 1], fixed_frames[j, 2] = _frame(fixed, j, alpha)
                fixed_frames[j, 0] = middle + fixed_frames[j, 1] * position.fixed[j]
                log_weights[k] = fixed_frames[j, 0] + fixed.offsets[j]
            gradient[0, k] = gradient[1, k] = 0.0
            total += log_weights[k]
        if not finite(total):
            return math.nan, math.nan
        pooled = _add_gradients(sorted_atoms, log_weights, pools, gradient)
        if step == 0:
            pooled_at_start = pooled

        kick = 0.5 if step == 0 or step == n_steps else 1.0
        alpha_force = _at(prior.alpha_force, position.log_alpha[0])
        for k in range(n_atoms):
            h, atom = order[k], sorted_atoms[k]
            if h >= n_free:
                j = h - n_free
                log_jump, spread, stretch = fixed_frames[j, 0], fixed_frames[j, 1], fixed_frames[j, 2]
                shape = alpha * fixed.shares[j] + fixed.masses[j]
                force = gradient[1, k] + shape - math.exp(log_jump)
                momentum.fixed[j] += kick * course.fixed_step * spread * force
                alpha_force += force * (1 + stretch * spread * position.fixed[j]) + stretch
                alpha_force += alpha * fixed.shares[j] * (log_jump - digamma(shape))
                continue
            jump_forces[h] = gradient[1, k] - math.exp(position.log_jumps[h])
            if h != smallest:
                momentum.log_jumps[h] += kick * course.jump_step * jump_forces[h]
            if course.place_step > 0:
                slope = prior.theta - prior.precision * domains.score(prior.center, atom, prior.mean)
                pull = (gradient[0, k] + gradient[1, k] * slope) * domains.spread(course.domain, atom, np)
                momentum.places[h] += kick * course.place_step * (pull + _at(prior.base_force, position.places[h]))
        if course.alpha_step > 0:
            alpha_force += _alpha_force(position, jump_forces, smallest) if n_free else 0.0
            momentum.log_alpha[0] += kick * course.alpha_step * alpha_force
        if step == n_steps:
            break

        # The flow comes first in even steps and last in odd ones, so each pair reads the same backwards.
        for turn in range(2):
            if turn == step % 2:
                if course.alpha_step > 0:
                    log_jacobian += _flow(position, course.alpha_step * momentum.log_alpha[0])
            elif n_free:
                floor = position.log_jumps[smallest]
                _drift(position.log_jumps, momentum.log_jumps, course.jump_step, floor, math.inf, smallest)
        for j in range(n_atoms - n_free):
            position.fixed[j] += course.fixed_step * momentum.fixed[j]
        if course.place_step > 0:
            _drift(
                position.places, momentum.places, course.place_step, course.lowest_place, course.highest_place, n_free
            )
    return log_jacobian, pooled - pooled_at_start
