"""The paper's u and baseline updates, with the exact acceptance ratio."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_dpglm.numerics import levy, tilting
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.sampling.base_table import BaseTable, midpoints
from pymc_dpglm.sampling.labels import Labelling
from pymc_dpglm.sampling.target import Baseline, State, Target, Transition, metropolis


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


def psi(baseline: Baseline, target: Target, places: Floats) -> Floats:
    """sum_g u_g exp(theta_g a) at each place, for groups of rows with like means.

    Any positive psi gives a valid proposal. Each u_g is set to its conditional mean n_g / T_g, which is
    accepted far more often than a draw, or than a u kept from the last sweep.
    """
    _, atoms, log_weights = target.ascending(baseline)
    total, offsets = np.zeros(len(places)), target.weighting.offset(places)
    for pool in target.pools:
        sizes = (
            np.add.reduceat(pool.weights, pool.starts[:-1]).clip(min=0) * (pool.mu > atoms[0]) * (pool.mu < atoms[-1])
        )
        tilted = tilting.tilts(atoms, log_weights, pool.mu)
        exponents = tilted.theta[:, None] * (places - pool.mu[:, None]) - tilted.log_total[:, None] + offsets
        total += sizes @ np.exp(np.fmin(exponents, 600.0))
    return total


def conjugate_move(state: State, labelling: Labelling, window: np.ndarray, rng: np.random.Generator) -> Transition:
    """Redraw the jumps in a window of free slots, and the atoms of those that are empty, from Proposition 3.

    The smallest jump is held, and the others stay above it.
    """
    baseline, target = state.baseline, labelling.target
    smallest = baseline.log_jumps.argmin()
    window = window & (np.arange(len(window)) != smallest)
    used = labelling.counts[: len(window)] > 0
    occupied, free = np.flatnonzero(window & used), np.flatnonzero(window & ~used)
    places = np.concatenate([baseline.atoms[occupied], midpoints(target.base.edges)])

    def posterior_from(start: Baseline) -> Posterior:
        rates = 1 + psi(start, target, places)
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


def conjugate_fixed(state: State, labelling: Labelling, window: np.ndarray, rng: np.random.Generator) -> Transition:
    """Redraw the jumps of a window of fixed atoms. Given u each is gamma, with its rows added to its prior shape."""
    baseline, target = state.baseline, labelling.target
    values, shares, masses, *_ = target.weighting.fixed
    shapes = (baseline.alpha * shares + masses + labelling.counts[len(baseline.atoms) :])[window]

    def log_proposal(log_rates: Floats, end: Baseline) -> float:
        scaled = end.fixed[window] + log_rates
        return float(shapes @ scaled - np.exp(scaled).sum())

    forward = np.log1p(psi(baseline, target, values[window]))
    proposal = baseline._replace(fixed=baseline.fixed.copy())
    # A gamma draw of small shape may underflow, so its log is built from one of a larger shape.
    log_gammas = np.log(rng.standard_gamma(shapes + 1)) - rng.standard_exponential(len(shapes)) / shapes
    proposal.fixed[window] = log_gammas - forward
    proposed = labelling.evaluate(proposal)
    if not math.isfinite(proposed.log_likelihood):
        return Transition(state, 0.0)
    reverse = np.log1p(psi(proposal, target, values[window]))
    return metropolis(state, proposed, log_proposal(reverse, baseline) - log_proposal(forward, proposal), rng)
