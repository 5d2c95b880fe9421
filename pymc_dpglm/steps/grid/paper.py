"""The paper's sampler, as printed, for a grid."""

import math

import numpy as np

from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.steps.conjugate import log_gamma_draws
from pymc_dpglm.steps.grid.target import GridTarget
from pymc_dpglm.steps.paper import Exposure, printed_steps, update_u
from pymc_dpglm.steps.target import Baseline, State, SweepResult, Transition, metropolis


def walk_hyperparameters(state: State, target: GridTarget, rng: np.random.Generator) -> Transition:
    """A random walk of a grid's log alpha and phi, with the jumps over their means held."""
    baseline, step = state.baseline, 1 / math.sqrt(len(target.grid.atoms))
    alpha = baseline.alpha * math.exp(target.learns_alpha * step * rng.standard_normal())
    phi = baseline.phi + target.learns_phi * step / 2 * rng.standard_normal(len(baseline.phi))
    return metropolis(state, target.evaluate(target.baseline_of(target.noise(baseline), alpha, phi)), 0.0, rng)


def paper_sweep(
    baseline: Baseline, target: GridTarget, log_u: Floats, rng: np.random.Generator
) -> tuple[SweepResult, Floats]:
    """The paper fixes alpha and has no phi. Here they move given all the jumps."""

    def propose(log_u: Floats, theta: Floats, sizes: Ints, counts: Floats) -> tuple[Floats, Baseline]:
        (atoms, log_weights), shapes = target.measure(baseline), target.grid.shapes(baseline.alpha) + counts
        exposure = update_u(Exposure(log_u, theta, lambda _: log_weights - baseline.fixed), atoms, shapes, sizes, rng)
        return exposure.log_u, baseline._replace(fixed=log_gamma_draws(shapes, rng) - np.log1p(exposure.psi(atoms)))

    (state, acceptances, counts), log_u = printed_steps(baseline, target, log_u, propose, rng)
    state, acceptances["alpha"] = walk_hyperparameters(state, target, rng)
    return SweepResult(state, acceptances, counts), log_u
