"""The Hamiltonian move of a truncated CRM's jumps and atoms, with z summed out and delayed acceptance."""

import math

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import interior
from pymc_dpglm.numerics.hamiltonian import acceptance_probability
from pymc_dpglm.numerics.surrogate import Surrogate
from pymc_dpglm.steps.binning import bin_terms
from pymc_dpglm.steps.integrator import HamiltonianInfo, Integrator
from pymc_dpglm.steps.target import Baseline, State, Transition, metropolis
from pymc_dpglm.steps.truncated.base_table import midpoints
from pymc_dpglm.steps.truncated.dynamics import FreeDynamics, Knots, Slots, free_trajectory
from pymc_dpglm.steps.truncated.target import TruncatedTarget

_KNOTS_A_WIDTH, _MOST_KNOTS = 10, 2000
"""At ten knots a kernel width, interpolating adds a sixth of a percent to the kernel's variance."""
_FIXED_STRIDE = 3.0
"""A standardised fixed jump has curvature one, and can take a longer step than the free jumps allow."""


def _knots(target: TruncatedTarget) -> tuple[Floats, float]:
    """Atoms that span the base, evenly on the kernel's variance-stabilising scale, and their number to its width."""
    if not target.atoms_have_gradient:
        return target.base.edges[[0, -1]], 0.0
    kernel = target.terms[0].likelihood.kernel
    ends = kernel.domain.stabilise(target.base.edges[interior(kernel.domain, target.base.edges)][[0, -1]])
    widths = float(np.ptp(ends)) / kernel.scale
    count = min(math.ceil(_KNOTS_A_WIDTH * widths), _MOST_KNOTS)
    return kernel.domain.unstabilise(np.linspace(ends[0], ends[1], count + 1)), count / widths


def set_up(baseline: Baseline, target: TruncatedTarget, inner_nodes: Floats) -> tuple[Floats, Slots, Knots, Surrogate]:
    """The integrator's arguments. None but the position may depend on a jump or an atom that moves."""
    (atoms, log_weights), n_free, (knots, stride) = target.measure(baseline), len(baseline.atoms), _knots(target)
    log_jumps, free = np.append(baseline.log_jumps, baseline.fixed), np.arange(len(atoms)) < n_free
    moves = free & (atoms > knots[0]) & (atoms < knots[-1]) & (stride > 0)

    # An atom with m rows has curvature m both in its log jump and in its place in kernel widths, so the two share one
    # step size. The smallest free jump is held, and is the others' floor.
    floor = baseline.log_jumps.min(initial=np.inf)
    of_fixed = target.fixed_moments(baseline.alpha, n_free)[1] * (_FIXED_STRIDE if n_free else 1.0)
    strides = np.array([np.append(baseline.log_jumps > floor, of_fixed), stride * moves])
    shapes = np.append(np.zeros(n_free), baseline.alpha * target.fixed.shares + target.fixed.masses)
    slots = Slots(shapes, np.where(free, floor, -np.inf), log_weights - log_jumps, strides)

    at_knots, at_atoms = [np.empty((0, len(knots)))], [np.empty((0, len(atoms)))]
    for rows in target.terms:
        table, peaks = rows.likelihood.binned_kernel(knots if stride else atoms)[:2]
        at_knots.append(table if stride else np.zeros((len(table), 2)))
        at_atoms.append(np.zeros((len(table), len(atoms))) if stride else table)
        if stride and not moves.all():
            held = rows.likelihood.kernel.log_probability(rows.likelihood.bins[0], atoms[None, ~moves])
            at_atoms[-1][:, ~moves] = np.exp(np.minimum(held - peaks, 300.0))
    base = target.base
    log_base = np.interp(knots, midpoints(base.edges), np.log(base.masses.clip(min=1e-300) / np.diff(base.edges)))
    tables = Knots(knots, target.weighting.offset(knots), log_base + np.log(np.gradient(knots)), np.vstack(at_knots))

    reach = np.concatenate([atoms[~moves], knots[[0, -1]] if moves.any() else []])
    nodes, bins = bin_terms(target.terms, reach.min(), reach.max(), inner_nodes)
    unused = np.empty(0, np.intp)
    surrogate = Surrogate(atoms, np.vstack(at_atoms), unused, unused, nodes, bins, np.zeros(len(nodes)))
    return np.array([log_jumps, np.interp(atoms, knots, np.arange(len(knots)))]), slots, tables, surrogate


def hamiltonian_free(
    state: State, target: TruncatedTarget, inner_nodes: Floats, integrator: Integrator, rng: np.random.Generator
) -> tuple[Transition, HamiltonianInfo]:
    """Move all the jumps but the smallest and, under a kernel that is smooth in z, the free atoms."""
    position, slots, knots, surrogate = set_up(baseline := state.baseline, target, inner_nodes)
    momentum, moves, n_free = rng.standard_normal(position.shape), slots.strides[1] > 0, len(baseline.atoms)

    def log_jacobian_less_kinetic() -> float:
        cells = np.minimum(position[1, moves].astype(int), len(knots.atoms) - 2)
        return np.log(np.diff(knots.atoms)[cells]).sum() - (momentum**2).sum() / 2

    before, kinetic = log_jacobian_less_kinetic(), (momentum**2).sum() / 2
    dynamics = FreeDynamics(slots, knots, surrogate, surrogate.atoms.argsort())
    start, end = free_trajectory(dynamics, position, momentum, np.zeros(position.shape), *integrator)
    log_ratio = end - start + kinetic - (momentum**2).sum() / 2
    if not rng.random() < (first := acceptance_probability(log_ratio)):
        return Transition(state, 0.0), HamiltonianInfo(first, math.nan)
    atoms = np.where(moves, np.interp(position[1], np.arange(len(knots.atoms)), knots.atoms), surrogate.atoms)
    proposal = baseline._replace(atoms=atoms[:n_free], log_jumps=position[0, :n_free], fixed=position[0, n_free:])
    transition = metropolis(state, target.evaluate(proposal), log_jacobian_less_kinetic() - before - log_ratio, rng)
    return transition, HamiltonianInfo(first, transition.acceptance)
