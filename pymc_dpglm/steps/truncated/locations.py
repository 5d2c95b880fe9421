"""Moves of atoms with their jumps held."""

import numpy as np

from pymc_dpglm.steps.labels import Labelling
from pymc_dpglm.steps.target import State, Transition, metropolis
from pymc_dpglm.steps.truncated.target import TruncatedTarget


def move_locations(
    state: State, target: TruncatedTarget, labelling: Labelling, window: np.ndarray, rng: np.random.Generator
) -> Transition:
    """A random walk of the occupied atoms in a window of slots, given z.

    Each atom first takes its own Metropolis step under the kernel alone. That step is reversible for the
    kernel's part of the target, so the joint acceptance needs only the other parts.
    """
    baseline, counts = state.baseline, labelling.counts[: len(window)]
    # Rows pin an atom to 1 / sqrt(count) of a smooth kernel's width, and to 1 / count of a uniform one's.
    shrinkage = np.maximum(counts, 1) ** -rng.uniform(0.5, 1.0, len(counts))
    widths = 2 * target.width(baseline.atoms) * shrinkage
    moved = baseline.atoms + widths * rng.standard_normal(len(counts))
    reverse_widths = 2 * target.width(moved) * shrinkage
    log_ratios = labelling.log_kernels(moved) - labelling.log_kernels(baseline.atoms)
    log_ratios += _log_normal(moved - baseline.atoms, reverse_widths) - _log_normal(moved - baseline.atoms, widths)
    taken = window & (counts > 0) & (-rng.standard_exponential(len(counts)) < log_ratios)
    proposal = baseline._replace(atoms=np.where(taken, moved, baseline.atoms))
    return metropolis(state, labelling.evaluate(proposal), 0.0, rng)


def move_outermost(state: State, target: TruncatedTarget, rng: np.random.Generator) -> Transition:
    """A random walk of the lowest or the highest free atom, with z summed out.

    No move given z can change which rows lie beyond the atoms. This one can.
    """
    baseline = state.baseline
    outermost = np.argmin if rng.random() < 0.5 else np.argmax
    slot = outermost(baseline.atoms)
    reach = (target.base.edges[-5] - target.base.edges[4]) * 10 ** rng.uniform(-2.5, -0.5)
    atoms = baseline.atoms.copy()
    atoms[slot] += reach * rng.standard_normal()
    if outermost(atoms) != slot:
        return Transition(state, 0.0)
    return metropolis(state, target.evaluate(baseline._replace(atoms=atoms)), 0.0, rng)


def _log_normal(distance: np.ndarray, sd: np.ndarray) -> np.ndarray:
    return -0.5 * (distance / sd) ** 2 - np.log(sd)
