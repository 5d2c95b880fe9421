"""Hamiltonian Monte Carlo on the surrogate likelihood, with delayed acceptance (Christen and Fox 2005).

Only a proposal that the surrogate accepts costs a pass over the real rows, which then judge the surrogate's error.
"""

import math

import numpy as np

from pymc_dpglm.numerics.surrogate import Surrogate
from pymc_dpglm.steps.grid.leapfrog import leapfrog
from pymc_dpglm.steps.grid.target import GridTarget, Metric
from pymc_dpglm.steps.integrator import HamiltonianInfo, Integrator
from pymc_dpglm.steps.target import State, Transition, acceptance_probability, metropolis


def hamiltonian_on_grid(
    state: State,
    target: GridTarget,
    metric: Metric,
    surrogate: Surrogate,
    integrators: list[Integrator],
    rng: np.random.Generator,
) -> tuple[Transition, HamiltonianInfo]:
    """Move all the jumps, phi and alpha by some trajectories on the surrogate, and judge their joint result once.

    The integrators must be independent draws from one distribution, so that the sequence is reversible as a whole.
    """
    baseline, position = state.baseline, target.position(state.baseline, metric)
    given = baseline.alpha, target.prior_given(baseline), metric.whitening, surrogate
    end, surrogate_gain, rates = None, 0.0, []
    for step_size, n_steps in integrators:
        proposal, momentum = position.copy(), rng.standard_normal(len(position))
        path = leapfrog(proposal, momentum, step_size, n_steps, *given)
        rates.append(acceptance_probability(path.log_ratio))
        if rng.random() < rates[-1]:
            position, end, surrogate_gain = proposal, path.end, surrogate_gain + path.log_ratio - path.log_correction
    if end is None:
        return Transition(state, 0.0), HamiltonianInfo(sum(rates) / len(rates), math.nan)
    transition = metropolis(
        state, target.evaluate(target.baseline_at(end.values, end.alpha, baseline)), -surrogate_gain, rng
    )
    return transition, HamiltonianInfo(sum(rates) / len(rates), transition.acceptance)
