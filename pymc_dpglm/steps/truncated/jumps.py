"""Moves of a truncated CRM's jumps and alpha, with z summed out."""

import math

import numpy as np

from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.numerics import levy
from pymc_dpglm.steps.target import Baseline, State, Transition, metropolis
from pymc_dpglm.steps.truncated.target import TruncatedTarget


def _below(baseline: Baseline, kept: int) -> tuple[Ints, float]:
    """The slots after the `kept` largest jumps, in decreasing order, and E1 of the last kept jump."""
    order = np.argsort(-baseline.log_jumps)
    return order[kept:], levy.tail(baseline.log_jumps[order[kept - 1]]) if kept else 0.0


def move_alpha(state: State, target: TruncatedTarget, kept: int, step: float, rng: np.random.Generator) -> Transition:
    """A random walk of log alpha, in which all but the `kept` largest jumps keep their Ferguson-Klass spacings.

    Given all H jumps alpha is known to 1 / sqrt(H). The fewer are kept, the further the prior lets it move. Fixed
    jumps keep their standardised values.
    """
    baseline = state.baseline
    change = step * rng.standard_normal()
    slots, start = _below(baseline, kept)
    old = baseline.log_jumps[slots]
    new = levy.inverse_tails(start + (levy.tails(old) - start) * math.exp(-change))
    proposal = baseline.replaced(slots, baseline.atoms[slots], new)._replace(alpha=baseline.alpha * math.exp(change))
    log_jacobian = -len(slots) * change + np.exp(new).sum() - np.exp(old).sum()
    if len(baseline.fixed):
        (middles, spreads), (new_middles, new_spreads) = (
            target.fixed_moments(end.alpha, len(end.atoms)) for end in (baseline, proposal)
        )
        proposal = proposal._replace(fixed=new_middles + new_spreads / spreads * (baseline.fixed - middles))
        log_jacobian += np.log(new_spreads / spreads).sum()
    return metropolis(state, target.evaluate(proposal), log_jacobian, rng)


def redraw_smallest(state: State, target: TruncatedTarget, count: int, rng: np.random.Generator) -> Transition:
    """Draw the `count` smallest jumps, and their atoms, from the prior given the others."""
    baseline = state.baseline
    slots, start = _below(baseline, len(baseline.atoms) - count)
    log_jumps = levy.inverse_tails(start + rng.standard_exponential(len(slots)).cumsum() / baseline.alpha)
    atoms = target.base.draw(len(slots), rng)

    def log_proposal(atoms: Floats, log_jumps: Floats) -> float:
        return (target.base.log_density(atoms) - np.exp(log_jumps)).sum() - baseline.alpha * levy.tail(log_jumps[-1])

    log_correction = log_proposal(baseline.atoms[slots], baseline.log_jumps[slots]) - log_proposal(atoms, log_jumps)
    return metropolis(state, target.evaluate(baseline.replaced(slots, atoms, log_jumps)), log_correction, rng)


def _unseen(
    state: State, target: TruncatedTarget, proposal: Baseline, log_correction: float, rng: np.random.Generator
) -> Transition:
    """Accept or reject a change that the likelihood does not see."""
    return metropolis(state, target.evaluate(proposal, lambda *_: state.log_likelihood), log_correction, rng)


def move_mass(state: State, target: TruncatedTarget, rng: np.random.Generator) -> Transition:
    """Scale all jumps alike."""
    baseline = state.baseline
    fixed = target.fixed
    shape = min(baseline.alpha, len(baseline.atoms)) + (baseline.alpha * fixed.shares + fixed.masses).sum()
    return _unseen(state, target, baseline.shifted(2 / math.sqrt(shape) * rng.standard_normal()), 0.0, rng)


def move_tilt(state: State, target: TruncatedTarget, step: float, rng: np.random.Generator) -> Transition:
    """Tilt the jumps exponentially. `step` is the change in the log jumps at one standard deviation of the atoms."""
    baseline = state.baseline
    atoms = np.concatenate([baseline.atoms, target.fixed.values])
    proposal = baseline.shifted(step * rng.standard_normal() * (atoms - atoms.mean()) / atoms.std())
    return _unseen(state, target, proposal, 0.0, rng)


def shuffle(state: State, target: TruncatedTarget, rng: np.random.Generator) -> Transition:
    """Put the atoms in a new random order. They have no identity, and `pm.sample` then raises no alarm on them."""
    baseline = state.baseline
    order = rng.permutation(len(baseline.atoms) + len(baseline.fixed))
    return _unseen(state, target, baseline._replace(order=order), 0.0, rng)
