"""The Hamiltonian dynamics of a truncated CRM: they move the log jumps and the free atoms, with alpha held.

All that depends on where an atom lies is interpolated linearly between knots, so this code too knows no kernel. An
atom's place is its position among the knots, from 0 to their number less one.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.numerics import surrogate as surrogates
from pymc_dpglm.numerics.compiling import compiled, inlined
from pymc_dpglm.numerics.hamiltonian import compiled_leapfrog
from pymc_dpglm.numerics.surrogate import NEGLIGIBLE, Surrogate
from pymc_dpglm.numerics.vector_math import finite


class Knots(NamedTuple):
    """At each knot: the atom, its log weight less its log jump, the log density of G0 per knot, and a column of K."""

    atoms: Floats
    offsets: Floats
    log_base: Floats
    kernel: Floats


class Slots(NamedTuple):
    """For each slot: its jump's gamma shape (zero if it is free), and the floor of its log jump.

    `strides` has shape (2, H), and holds how far the log jump and the place go in a unit of time. The `offsets` are
    those of the atoms that do not move, whose values and kernel columns the surrogate holds.
    """

    shapes: Floats
    floors: Floats
    offsets: Floats
    strides: Floats


class FreeDynamics(NamedTuple):
    """All that a trajectory is steered by. `order` sorts the atoms, and is kept so."""

    slots: Slots
    knots: Knots
    held: Surrogate
    order: Ints


@inlined
def _interpolate(values: Floats, knot: int, share: float) -> tuple[float, float]:
    """A function's value past a knot, and its slope there."""
    slope = values[knot + 1] - values[knot]
    return values[knot] + share * slope, slope


@inlined
def _log_density(position: Floats, forces: Floats, dynamics: FreeDynamics) -> float:
    """At the log jumps `position[0]` and the places `position[1]`. The `forces` are its gradient times the strides."""
    slots, knots, held, order = dynamics
    if not finite(position[0, 0]):
        return math.nan
    (n_records, n_atoms), total = held.kernel.shape, 0.0
    atoms, before = np.empty(n_atoms), np.empty(n_atoms, np.intp)
    for h in range(n_atoms):
        before[h], atoms[h] = min(int(position[1, h]), len(knots.atoms) - 2), held.atoms[h]
        if slots.strides[1, h] > 0:
            atoms[h] = _interpolate(knots.atoms, before[h], position[1, h] - before[h])[0]
    for rank in range(1, n_atoms):  # Insertion sort, since one step leaves the atoms nearly in order.
        slot, k = order[rank], rank
        while k > 0 and atoms[order[k - 1]] > atoms[slot]:
            order[k], k = order[k - 1], k - 1
        order[k] = slot

    ascending, log_weights, slopes = np.empty(n_atoms), np.empty(n_atoms), np.empty((3, n_atoms))
    kernel, kernel_slopes = np.empty((n_records, n_atoms)), np.empty((n_records, n_atoms))
    for k in range(n_atoms):
        h = order[k]
        knot, share, offset, moves = before[h], position[1, h] - before[h], slots.offsets[h], slots.strides[1, h] > 0
        slopes[0, k] = slopes[1, k] = slopes[2, k] = 0.0
        if moves:
            slopes[0, k] = knots.atoms[knot + 1] - knots.atoms[knot]
            offset, slopes[1, k] = _interpolate(knots.offsets, knot, share)
            log_base, slopes[2, k] = _interpolate(knots.log_base, knot, share)
            total += log_base
        for r in range(n_records):
            kernel_slopes[r, k] = knots.kernel[r, knot + 1] - knots.kernel[r, knot] if moves else 0.0
            kernel[r, k] = knots.kernel[r, knot] + share * kernel_slopes[r, k] if moves else held.kernel[r, h]
        ascending[k], log_weights[k] = atoms[h], position[0, h] + offset
        total += slots.shapes[h] * position[0, h] - math.exp(position[0, h])
    if not finite(total):
        return math.nan
    first, last = np.empty(n_records, np.intp), np.empty(n_records, np.intp)
    for r in range(n_records):
        first[r], last[r] = 0, n_atoms
        while first[r] < n_atoms and kernel[r, first[r]] < NEGLIGIBLE:
            first[r] += 1
        while last[r] > first[r] and kernel[r, last[r] - 1] < NEGLIGIBLE:
            last[r] -= 1

    moved = Surrogate(ascending, kernel, first, last, held.nodes, held.bins, held.thetas)
    value, in_weights, in_atoms, probabilities, densities = surrogates.log_likelihood(log_weights, moved)
    bin_nodes, records, shares, sizes = held.bins
    for b in range(len(sizes)):
        below, record, factor = np.uintp(bin_nodes[b]), np.uintp(records[b]), sizes[b] / densities[b]
        for j in range(np.uintp(first[record]), np.uintp(last[record])):
            latent = (1 - shares[b]) * probabilities[below, j] + shares[b] * probabilities[below + np.uintp(1), j]
            slopes[2, j] += factor * kernel_slopes[record, j] * latent
    for k in range(n_atoms):
        h = order[k]
        forces[0, h] = slots.strides[0, h] * (in_weights[k] + slots.shapes[h] - math.exp(position[0, h]))
        forces[1, h] = slots.strides[1, h] * (in_atoms[k] * slopes[0, k] + in_weights[k] * slopes[1, k] + slopes[2, k])
    return total + value


@inlined
def _drift(position: Floats, momentum: Floats, step_size: float, dynamics: FreeDynamics) -> None:
    """The position bounces off the floors and the last knots. If it would bounce twice, it starts with a NaN."""
    slots = dynamics.slots
    for kind in range(2):
        for h in range(len(dynamics.order)):
            lowest, highest = (0.0, len(dynamics.knots.atoms) - 1.0) if kind else (slots.floors[h], math.inf)
            place = position[kind, h] + step_size * slots.strides[kind, h] * momentum[kind, h]
            if not lowest <= place <= highest:
                place, momentum[kind, h] = 2 * (lowest if place < lowest else highest) - place, -momentum[kind, h]
            if not lowest <= place <= highest:
                position[0, 0] = math.nan
                return
            position[kind, h] = place


@compiled
def free_trajectory(
    dynamics: FreeDynamics, position: Floats, momentum: Floats, forces: Floats, step_size: float, n_steps: int
) -> tuple[float, float]:
    """Advance the (2, H) arrays. Returns the log density at the start and at the end, which is NaN if it diverged."""
    start = _log_density(position, forces, dynamics)
    return start, compiled_leapfrog(_log_density, _drift, dynamics, position, momentum, forces, step_size, n_steps)
