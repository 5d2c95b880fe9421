"""The latent z, as the atom that each row is assigned to, and the likelihood given it."""

import math
from typing import NamedTuple

import numpy as np

from pymc_dpglm.baselines.tilting.likelihood import Labels
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.numerics import tilting
from pymc_dpglm.steps.target import Baseline, State, Target


class Labelling(NamedTuple):
    """The `labels` of each term, which name slots, the means that are `beyond` the atoms, and the rows in each slot."""

    target: Target
    labels: tuple[Labels, ...]
    beyond: Floats
    counts: Floats

    @property
    def summary(self) -> tuple[int, int]:
        """The numbers of occupied atoms, and of rows beyond the atoms."""
        return int(np.count_nonzero(self.counts)), len(self.beyond)

    def log_kernels(self, atoms: Floats) -> Floats:
        """For each free atom, the sum of log K(y_i | atom) over its rows."""
        n_free, atoms = len(atoms), np.concatenate([atoms, self.target.fixed.values])
        totals = np.zeros(len(atoms))
        for term, (rows, slots, counts) in zip(self.target.terms, self.labels, strict=True):
            totals += np.bincount(slots, counts * term.likelihood.log_kernels(atoms[slots], rows), len(atoms))
        return totals[:n_free]

    def log_likelihood(self, atoms: Floats, log_weights: Floats) -> float:
        """log p(z | baseline), which is -inf unless the same rows lie beyond the atoms. It leaves out K."""
        order = atoms.argsort()
        ascending, total = atoms[order], self.counts @ log_weights
        if len(self.beyond) and ((self.beyond > ascending[0]) & (self.beyond < ascending[-1])).any():
            return -math.inf
        for term, (rows, slots, counts) in zip(self.target.terms, self.labels, strict=True):
            means = term.means[rows]
            tilted = tilting.tilts(ascending, log_weights[order], means)
            total += tilting.log_tilt_factors(ascending, means, tilted, atoms[slots], counts)
        return float(total)

    def evaluate(self, baseline: Baseline) -> State:
        """The state at a baseline, given z."""
        return self.target.evaluate(baseline, self.log_likelihood)


def draw_labels(baseline: Baseline, target: Target, rng: np.random.Generator) -> Labelling:
    """The paper's step 4: each z_i from its full conditional."""
    order, atoms, log_weights = target.ascending(baseline)
    all_labels, beyond, counts = [], [np.empty(0)], np.zeros(len(atoms))
    for likelihood, means, weights in target.terms:
        labels = likelihood.draw_labels(atoms, log_weights, means, weights, rng)
        all_labels.append(labels := Labels(labels.rows, order[labels.atoms], labels.counts))
        beyond.append(means[(means <= atoms[0]) | (means >= atoms[-1])])
        counts += np.bincount(labels.atoms, labels.counts, len(atoms))
    return Labelling(target, tuple(all_labels), np.concatenate(beyond), counts)
