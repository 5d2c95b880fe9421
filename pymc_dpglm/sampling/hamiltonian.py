"""A Hamiltonian move of the jumps, the atoms and alpha at once, with z summed out."""

import math
from typing import NamedTuple

import numpy as np

from pymc_dpglm.numerics import kernel_functions
from pymc_dpglm.numerics.domains import Domain, Line
from pymc_dpglm.numerics.many_rows import Recent
from pymc_dpglm.numerics.trajectory import Course, Curve, Phase, Prior, frames, slope_curve, travel
from pymc_dpglm.sampling.base_table import BaseTable, midpoints
from pymc_dpglm.sampling.target import State, Target, Transition, acceptance_probability, metropolis


class Stride(NamedTuple):
    """The step sizes in the log jumps and in log alpha, the number of pairs of leapfrog steps, and the cushion."""

    step: float
    alpha_step: float
    pairs: int
    cushion: float = 0.0


class Flight(NamedTuple):
    """A transition, with its two sources of rejection told apart so that each can be tuned.

    `pooled_acceptance` is what the acceptance would be if the pooled rows were the real ones. `agreement` is
    exp(-|their error|), or None after a trajectory too wild to judge by.
    """

    transition: Transition
    pooled_acceptance: float
    agreement: float | None


def _base_force(base: BaseTable, domain: Domain) -> Curve:
    """An error here does not shrink with the step, so tuning would answer it with ever shorter trajectories."""
    middles = midpoints(base.edges)
    log_density = np.log(base.masses / np.diff(base.edges) * domain.spread(middles))
    # The slope between the thin cells of the far tails is mostly noise.
    return slope_curve(domain.stabilise(middles), np.where(base.masses > 1e-3, log_density, np.nan))


_base_forces: Recent[Curve] = Recent(4)


def _prior(target: Target, domain: Domain) -> Prior:
    base, (center, theta, scale, mean, _) = target.base, target.weighting
    base_force = _base_forces.get((type(domain), domain), (base.edges, base.masses), lambda: _base_force(base, domain))
    alpha_force = target.alpha_force or Curve()
    return Prior(center or Line(), theta, scale**-2 if center else 0.0, mean, base_force, alpha_force, target.fixed)


def _kinetic(momentum: Phase) -> float:
    return sum(float(part @ part) for part in momentum) / 2


def hamiltonian_move(state: State, target: Target, stride: Stride, rng: np.random.Generator) -> Flight:
    """Steer by the pooled rows, and accept on the real ones. Atoms move only under a smooth kernel.

    An atom with m rows has curvature m both in its log jump and in its place in kernel widths, so the two share
    one step size.
    """
    baseline, kernel, n_free = state.baseline, target.terms[0].kernel, len(state.baseline.atoms)
    atoms = np.concatenate([baseline.atoms, target.weighting.fixed.values])
    domain, width = (kernel_functions.domain_of(kernel), kernel.scale) if target.smooth and n_free else (Line(), 0.0)
    pools, place_step = target.steering(np.sort(atoms)), stride.step * width
    low, high = domain.stabilise(np.clip([target.base.lower, target.base.upper], domain.lower, domain.upper))
    # A standardised jump has curvature one, and can take a longer step than the free jumps allow.
    fixed_step = max(stride.step, min(3 * stride.step, 0.3)) if n_free else stride.step
    steps = place_step, stride.step, fixed_step, stride.alpha_step * target.learns_alpha
    course = Course(domain, low, high, *steps, stride.pairs, stride.cushion)

    middles, spreads = frames(target.fixed, baseline.alpha, n_free)
    places, standard = domain.stabilise(baseline.atoms).copy(), (baseline.fixed - middles) / spreads
    position = Phase(places, baseline.log_jumps.copy(), standard, np.array([math.log(baseline.alpha)]))
    momentum = Phase(*(rng.standard_normal(len(part)) for part in position))
    log_correction = _kinetic(momentum)
    prior = _prior(target, domain)
    log_jacobian, pooled_gain = travel(atoms, atoms.argsort(), position, momentum, pools, prior, course)
    alpha = float(np.exp(position.log_alpha[0])) if target.learns_alpha else baseline.alpha
    middles, new_spreads = frames(target.fixed, alpha, n_free)
    log_jacobian += np.log(domain.spread(atoms[:n_free]) / domain.spread(baseline.atoms)).sum()
    log_correction += log_jacobian + np.log(new_spreads / spreads).sum() - _kinetic(momentum)
    if not math.isfinite(log_correction):
        return Flight(Transition(state, 0.0), 0.0, None)
    fixed = middles + new_spreads * position.fixed
    proposed = target.evaluate(
        baseline._replace(atoms=atoms[:n_free], log_jumps=position.log_jumps, alpha=alpha, fixed=fixed)
    )
    pooled_acceptance = acceptance_probability(proposed.log_rest - state.log_rest + pooled_gain + log_correction)
    agreement = acceptance_probability(-abs(proposed.log_likelihood - state.log_likelihood - pooled_gain))
    transition = metropolis(state, proposed, log_correction, rng)
    return Flight(transition, pooled_acceptance, agreement if pooled_acceptance > 0.01 else None)
