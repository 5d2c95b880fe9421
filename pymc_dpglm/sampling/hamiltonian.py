"""A Hamiltonian move of the jumps, the atoms and alpha at once, with z summed out."""

import math
from typing import NamedTuple

import numpy as np

from pymc_dpglm.numerics import families
from pymc_dpglm.numerics.domains import Domain, Line
from pymc_dpglm.numerics.trajectory import Course, Curve, Phase, Prior, slope_curve, travel
from pymc_dpglm.sampling.base_table import midpoints
from pymc_dpglm.sampling.target import Baseline, State, Target, Transition, acceptance_probability, metropolis


class Stride(NamedTuple):
    """The step sizes in the log jumps and in log alpha, and the number of pairs of leapfrog steps."""

    step: float
    alpha_step: float
    pairs: int


class Flight(NamedTuple):
    """A transition, with its two sources of rejection told apart so that each can be tuned.

    `pooled_acceptance` is what the acceptance would be if the pooled rows were the real ones. `agreement` is
    exp(-|their error|), or None after a trajectory too wild to judge by.
    """

    transition: Transition
    pooled_acceptance: float
    agreement: float | None


def _prior(target: Target, domain: Domain) -> Prior:
    base, (center, theta, scale, mean) = target.base, target.weighting
    log_density = np.log(base.masses / np.diff(domain.stabilise(base.edges)))
    # The slope between the thin cells of the far tails is mostly noise.
    base_force = slope_curve(domain.stabilise(midpoints(base.edges)), np.where(base.masses > 1e-3, log_density, np.nan))
    alpha_force = target.alpha_force or Curve(np.zeros(1), np.zeros(1))
    return Prior(center or Line(), theta, scale**-2 if center else 0.0, mean, base_force, alpha_force)


def _kinetic(momentum: Phase) -> float:
    return sum(float(part @ part) for part in momentum) / 2


def hamiltonian_move(state: State, target: Target, stride: Stride, rng: np.random.Generator) -> Flight:
    """Steer by the pooled rows, and accept on the real ones. Atoms move only under a smooth kernel.

    An atom with m rows has curvature m both in its log jump and in its place in kernel widths, so the two share
    one step size.
    """
    baseline, kernel = state.baseline, target.terms[0].kernel
    domain = families.domain_of(kernel)
    low, high = domain.stabilise(np.clip([target.base.lower, target.base.upper], domain.lower, domain.upper))
    place_step = stride.step * kernel.scale * target.smooth
    course = Course(domain, low, high, place_step, stride.step, stride.alpha_step * target.learns_alpha, stride.pairs)

    atoms = baseline.atoms.copy()
    position = Phase(domain.stabilise(atoms).copy(), baseline.log_jumps.copy(), np.array([math.log(baseline.alpha)]))
    momentum = Phase(*(rng.standard_normal(len(part)) for part in position))
    log_correction = _kinetic(momentum)
    prior = _prior(target, domain)
    log_jacobian, pooled_gain = travel(atoms, atoms.argsort(), position, momentum, target.pools, prior, course)
    log_correction += (
        log_jacobian + np.log(domain.spread(atoms) / domain.spread(baseline.atoms)).sum() - _kinetic(momentum)
    )
    if not math.isfinite(log_correction):
        return Flight(Transition(state, 0.0), 0.0, None)
    alpha = float(np.exp(position.log_alpha[0])) if target.learns_alpha else baseline.alpha
    proposed = target.evaluate(Baseline(atoms, position.log_jumps, alpha))
    pooled_acceptance = acceptance_probability(proposed.log_rest - state.log_rest + pooled_gain + log_correction)
    agreement = acceptance_probability(-abs(proposed.log_likelihood - state.log_likelihood - pooled_gain))
    transition = metropolis(state, proposed, log_correction, rng)
    return Flight(transition, pooled_acceptance, agreement if pooled_acceptance > 0.01 else None)
