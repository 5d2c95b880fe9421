"""Hamiltonian Monte Carlo on the surrogate likelihood, with delayed acceptance (Christen and Fox 2005).

Only a proposal that the surrogate accepts costs a pass over the real rows, which then judge the surrogate's error.
"""

import math

import numpy as np

from pymc_dpglm.numerics.hamiltonian import acceptance_probability
from pymc_dpglm.numerics.surrogate import Surrogate
from pymc_dpglm.steps.grid.dynamics import Dynamics, trajectory
from pymc_dpglm.steps.grid.target import GridTarget, Metric
from pymc_dpglm.steps.integrator import HamiltonianInfo, Integrator
from pymc_dpglm.steps.target import State, Transition, metropolis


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
    dynamics = Dynamics.of(baseline.alpha, target.prior_given(baseline), metric.whitening, surrogate)
    values, surrogate_gain, rates = None, 0.0, []
    for integrator in integrators:
        proposal, momentum = position.copy(), rng.standard_normal(len(position))
        kinetic = momentum @ momentum / 2
        start, end, jacobian_gain = trajectory(dynamics, proposal, momentum, np.empty(len(position)), *integrator)
        rates.append(acceptance_probability(float(end - start + kinetic - momentum @ momentum / 2)))
        if rng.random() < rates[-1]:
            position, values = proposal, dynamics.values.copy()
            surrogate_gain += end - start - jacobian_gain
    if values is None:
        return Transition(state, 0.0), HamiltonianInfo(sum(rates) / len(rates), math.nan)
    proposed = target.evaluate(target.baseline_at(values, dynamics.alpha_at(position), baseline))
    transition = metropolis(state, proposed, -surrogate_gain, rng)
    return transition, HamiltonianInfo(sum(rates) / len(rates), transition.acceptance)
