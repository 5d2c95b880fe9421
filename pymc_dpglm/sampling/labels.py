"""The latent z, as the atom that each row is assigned to, and the likelihood given it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pymc_dpglm.numerics import tilting
from pymc_dpglm.numerics.compiling import Floats, Ints
from pymc_dpglm.numerics.observations import Observations
from pymc_dpglm.sampling.target import Baseline, State, Target


@dataclass(frozen=True)
class Labelling:
    """For each term the rows inside the atoms with their slots, and the means of the rows beyond the atoms.

    The copies of a weighted row may have several slots, and the row then appears once for each.
    """

    target: Target
    rows: tuple[Observations, ...]
    slots: tuple[Ints, ...]
    beyond: Floats
    counts: Floats

    def log_kernels(self, atoms: Floats) -> Floats:
        """For each free atom, the sum of log K(y_i | atom) over its rows."""
        n_free, atoms = len(atoms), np.concatenate([atoms, self.target.weighting.fixed.values])
        totals = np.zeros(len(atoms))
        for rows, slots in zip(self.rows, self.slots, strict=True):
            totals += np.bincount(slots, rows.all_weights * rows.log_kernels(atoms[slots]), len(atoms))
        return totals[:n_free]

    def log_likelihood(self, atoms: Floats, log_weights: Floats) -> float:
        """log p(z | baseline), which is -inf unless the same rows lie beyond the atoms. It leaves out K."""
        order = atoms.argsort()
        lowest, highest = atoms[order[0]], atoms[order[-1]]
        if ((self.beyond > lowest) & (self.beyond < highest)).any():
            return -math.inf
        total = self.counts @ log_weights
        for rows, slots in zip(self.rows, self.slots, strict=True):
            if len(slots) and not lowest < rows.mu.min() <= rows.mu.max() < highest:
                return -math.inf
            tilted = tilting.tilts(atoms[order], log_weights[order], rows.mu)
            total += rows.all_weights @ (tilted.theta * (atoms[slots] - rows.mu) - tilted.log_total)
        return float(total)

    def evaluate(self, baseline: Baseline) -> State:
        """The state at a baseline, given z."""
        return self.target.evaluate(baseline, self.log_likelihood)


def draw_labels(baseline: Baseline, target: Target, rng: np.random.Generator) -> Labelling:
    """The paper's step 4: each z_i from its full conditional."""
    order, atoms, log_weights = target.ascending(baseline)
    labelled, slots, beyond, counts = [], [], [np.empty(0)], np.zeros(len(atoms))
    for rows in target.terms:
        labels = rows.draw_labels(atoms, log_weights, rng)
        labelled.append(replace(rows.take(labels.rows), weights=labels.counts))
        slots.append(order[labels.atoms])
        beyond.append(rows.mu[(rows.mu <= atoms[0]) | (rows.mu >= atoms[-1])])
        counts += np.bincount(slots[-1], labels.counts, len(atoms))
    return Labelling(target, tuple(labelled), tuple(slots), np.concatenate(beyond), counts)
