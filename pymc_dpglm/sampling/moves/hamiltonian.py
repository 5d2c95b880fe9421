"""Hamiltonian Monte Carlo on the surrogate likelihood, with delayed acceptance (Christen and Fox 2005)."""

import math
from typing import NamedTuple

import numpy as np

from pymc_dpglm.numerics.hamiltonian import leapfrog
from pymc_dpglm.numerics.surrogate import Surrogate
from pymc_dpglm.sampling.grid_target import GridTarget, Metric
from pymc_dpglm.sampling.target import Baseline, State, Target, Transition, acceptance_probability, metropolis


class Integrator(NamedTuple):
    """The leapfrog's step size, and its number of steps."""

    step_size: float
    n_steps: int

    @classmethod
    def jittered(cls, step_size: float, duration: float, most_steps: int, rng: np.random.Generator) -> "Integrator":
        """A random step size avoids resonance, and lets a chain leave a place where the usual one is too long."""
        step_size *= rng.uniform(0.4, 1.4)
        return cls(step_size, min(math.ceil(duration * rng.uniform(0.6, 1.2) / step_size), most_steps))


class HamiltonianInfo(NamedTuple):
    """The acceptance probabilities of the two stages. The second is NaN if the first refused."""

    on_surrogate: float
    on_real_rows: float


def delayed_acceptance(
    state: State, target: Target, proposal: Baseline, log_ratio: float, log_correction: float, rng: np.random.Generator
) -> tuple[Transition, HamiltonianInfo]:
    """Only a proposal that the surrogate accepts costs a pass over the real rows, which judge its error.

    `log_ratio` is the surrogate's whole Metropolis ratio, and `log_correction` as in `metropolis`.
    """
    first = acceptance_probability(log_ratio)
    if not rng.random() < first:
        return Transition(state, 0.0), HamiltonianInfo(first, math.nan)
    transition = metropolis(state, target.evaluate(proposal), log_correction - log_ratio, rng)
    return transition, HamiltonianInfo(first, transition.acceptance)


def hamiltonian_on_grid(
    state: State,
    target: GridTarget,
    metric: Metric,
    surrogate: Surrogate,
    integrator: Integrator,
    rng: np.random.Generator,
) -> tuple[Transition, HamiltonianInfo]:
    """Move all the jumps, phi and alpha at once."""
    baseline, position = state.baseline, target.position(state.baseline, metric)
    momentum, prior = rng.standard_normal(len(position)), target.prior_given(baseline)
    path = leapfrog(position, momentum, *integrator, baseline.alpha, prior, metric.whitening, surrogate)
    return delayed_acceptance(state, target, target.baseline_at(path.end, baseline), *path[1:], rng)
