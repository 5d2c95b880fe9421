"""The paper's sampler, as printed, for its own truncated CRM."""

import math

import numpy as np

from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.numerics import levy
from pymc_dpglm.steps.paper import Exposure, printed_steps, update_u
from pymc_dpglm.steps.target import Baseline, SweepResult
from pymc_dpglm.steps.truncated import jumps
from pymc_dpglm.steps.truncated.base_table import midpoints
from pymc_dpglm.steps.truncated.target import TruncatedTarget


def draw_posterior_crm(
    exposure: Exposure, target: TruncatedTarget, baseline: Baseline, counts: Floats, rng: np.random.Generator
) -> Baseline:
    """Proposition 3: gamma jumps at the occupied atoms, and the largest jumps of the rest by Ferguson-Klass.

    Thinning the prior's jumps by exp(-J psi) gives the same law as inverting the posterior's tail.
    """
    free, occupied = np.flatnonzero(counts == 0), np.flatnonzero(counts)
    atoms, log_jumps, arrival = np.empty(0), np.empty(0), 0.0
    while len(atoms) < len(free):
        arrivals = arrival + rng.standard_exponential(len(counts)).cumsum()
        sizes, places = levy.inverse_tails(arrivals / baseline.alpha), target.base.draw(len(counts), rng)
        kept = rng.standard_exponential(len(counts)) > np.exp(sizes) * exposure.psi(places)
        atoms, log_jumps, arrival = np.append(atoms, places[kept]), np.append(log_jumps, sizes[kept]), arrivals[-1]
    proposal = baseline.replaced(free, atoms[: len(free)], log_jumps[: len(free)])
    rates = 1 + exposure.psi(baseline.atoms[occupied])
    proposal.log_jumps[occupied] = np.log(rng.standard_gamma(counts[occupied]) / rates)
    return proposal


def paper_sweep(
    baseline: Baseline, target: TruncatedTarget, log_u: Floats, rng: np.random.Generator
) -> tuple[SweepResult, Floats]:
    """The paper fixes alpha. Here it may move, given all the jumps."""
    slots = target.measure(baseline)[0]

    def propose(log_u: Floats, theta: Floats, sizes: Ints, counts: Floats) -> tuple[Floats, Baseline]:
        places = np.concatenate([midpoints(target.base.edges), slots[counts > 0]])
        masses = np.concatenate([baseline.alpha * target.base.masses, counts[counts > 0]])
        exposure = update_u(Exposure(log_u, theta, target.weighting.offset), places, masses, sizes, rng)
        return exposure.log_u, draw_posterior_crm(exposure, target, baseline, counts, rng)

    (state, acceptances, counts), log_u = printed_steps(baseline, target, log_u, propose, rng)
    if target.learns_alpha:
        state, acceptances["alpha"] = jumps.move_alpha(state, target, len(slots), 2.4 / math.sqrt(len(slots)), rng)
    return SweepResult(jumps.shuffle(state, target, rng).state, acceptances, counts), log_u
