"""The paper's baseline update for atoms that move, with the exact acceptance ratio."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.numerics import levy
from pymc_dpglm.steps.conjugate import Groups, psi
from pymc_dpglm.steps.labels import Labelling
from pymc_dpglm.steps.target import Baseline, State, Transition, metropolis
from pymc_dpglm.steps.truncated.base_table import BaseTable, midpoints
from pymc_dpglm.steps.truncated.target import TruncatedTarget


class Posterior(NamedTuple):
    """Proposition 3 for fixed u and theta, over jumps above `floor`. A rate is 1 + psi.

    An occupied atom's jump is Gamma(count, rate). A free atom has density G0(a) exp(-J rate(a)) / J, with the
    rate constant on each of the base's cells.
    """

    floor: float
    counts: Floats
    rates: Floats
    base: BaseTable
    cell_rates: Floats

    def _cell_tails(self) -> Floats:
        return levy.tails(self.floor + np.log(self.cell_rates))

    def _occupied_tails(self) -> Floats:
        return special.gammaincc(self.counts, math.exp(self.floor) * self.rates)

    def draw_occupied(self, rng: np.random.Generator) -> Floats:
        """The log jumps of the occupied atoms."""
        tails = self._occupied_tails() * (1 - rng.random(len(self.counts)))
        return np.log(special.gammainccinv(self.counts, tails) / self.rates)

    def draw_free(self, size: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Free atoms and their log jumps."""
        tails = self._cell_tails()
        atoms = self.base.reweighted(tails).draw(size, rng)
        cells = self.base.cells(atoms)
        return atoms, levy.inverse_tails(tails[cells] * (1 - rng.random(size))) - np.log(self.cell_rates[cells])

    def log_density(self, occupied_log_jumps: Floats, free_atoms: Floats, free_log_jumps: Floats) -> float:
        """In atoms and log jumps, with the normalising constants, which depend on theta."""
        scaled = occupied_log_jumps + np.log(self.rates)
        occupied = self.counts * scaled - np.exp(scaled) - np.log(self._occupied_tails())
        free = self.base.log_density(free_atoms) - np.exp(free_log_jumps) * self.cell_rates[self.base.cells(free_atoms)]
        return float(occupied.sum() + free.sum() - len(free) * np.log(self.base.masses @ self._cell_tails()))


def conjugate_free(
    state: State,
    target: TruncatedTarget,
    labelling: Labelling,
    groups: Groups,
    window: np.ndarray,
    rng: np.random.Generator,
) -> Transition:
    """Redraw the jumps in a window of free slots, and the atoms of those that are empty, from Proposition 3.

    The smallest jump is held, and the others stay above it.
    """
    baseline = state.baseline
    smallest = baseline.log_jumps.argmin()
    window = window & (np.arange(len(window)) != smallest)
    used = labelling.counts[: len(window)] > 0
    occupied, free = np.flatnonzero(window & used), np.flatnonzero(window & ~used)
    places = np.concatenate([baseline.atoms[occupied], midpoints(target.base.edges)])

    def posterior_from(start: Baseline) -> Posterior:
        rates = 1 + psi(start, target, groups, places, target.weighting.offset(places))
        counts, floor = labelling.counts[occupied], baseline.log_jumps[smallest]
        return Posterior(floor, counts, rates[: len(occupied)], target.base, rates[len(occupied) :])

    def log_proposal(posterior: Posterior, end: Baseline) -> float:
        return posterior.log_density(end.log_jumps[occupied], end.atoms[free], end.log_jumps[free])

    forward = posterior_from(baseline)
    proposal = baseline.replaced(free, *forward.draw_free(len(free), rng))
    proposal.log_jumps[occupied] = forward.draw_occupied(rng)
    proposed = labelling.evaluate(proposal)
    if not math.isfinite(proposed.log_likelihood) or proposal.log_jumps.argmin() != smallest:
        return Transition(state, 0.0)
    log_correction = log_proposal(posterior_from(proposal), baseline) - log_proposal(forward, proposal)
    return metropolis(state, proposed, log_correction, rng)
