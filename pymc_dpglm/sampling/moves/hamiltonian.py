"""Hamiltonian Monte Carlo on the surrogate likelihood, with delayed acceptance (Christen and Fox 2005)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.hamiltonian import Point, Prior, Whitening, leapfrog
from pymc_dpglm.numerics.surrogate import Surrogate
from pymc_dpglm.sampling.target import Baseline, State, Target, Transition, acceptance_probability, metropolis


class Coordinates(NamedTuple):
    """A baseline as the integrator sees it, and the way back from a point of its trajectory."""

    position: Floats
    prior: Prior
    whitening: Whitening
    baseline_at: Callable[[Point], Baseline]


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


def hamiltonian_move(
    state: State,
    target: Target,
    coordinates: Coordinates,
    surrogate: Surrogate,
    integrator: Integrator,
    rng: np.random.Generator,
) -> tuple[Transition, HamiltonianInfo]:
    """Only a trajectory that the surrogate accepts costs a pass over the real rows, which judge its error."""
    position, prior, whitening, baseline_at = coordinates
    momentum = rng.standard_normal(len(position))
    path = leapfrog(position.copy(), momentum, *integrator, state.baseline.alpha, prior, whitening, surrogate)
    first = acceptance_probability(path.log_ratio)
    if not rng.random() < first:
        return Transition(state, 0.0), HamiltonianInfo(first, math.nan)
    transition = metropolis(state, target.evaluate(baseline_at(path.end)), path.log_correction - path.log_ratio, rng)
    return transition, HamiltonianInfo(first, transition.acceptance)
