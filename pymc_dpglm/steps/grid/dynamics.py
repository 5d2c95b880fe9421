"""The Hamiltonian dynamics of a baseline on a grid.

They move the jumps, the center's phi and log alpha together, under their prior and the surrogate likelihood. A jump J
with gamma shape k appears as its noise q = log(J / k), the log of a gamma variable of mean one.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.numerics import ramps
from pymc_dpglm.numerics import surrogate as surrogates
from pymc_dpglm.numerics.compiling import compiled, inlined
from pymc_dpglm.numerics.hamiltonian import compiled_leapfrog
from pymc_dpglm.numerics.ramps import Ramps
from pymc_dpglm.numerics.surrogate import Surrogate
from pymc_dpglm.numerics.vector_math import finite


class GridArrays(NamedTuple):
    """The prior of the H noises, of the m elements of phi, and of alpha.

    Jump h has shape `alpha shares[h] + masses[h]`. The log weights are
    `noise + offsets - ramps @ (exp(-features @ phi) - 1)`, with `features` (H, m). phi is Normal with
    standard deviations `phi_sds`, and alpha is InverseGamma(1, `alpha_scale`).
    """

    shares: Floats
    masses: Floats
    offsets: Floats
    ramps: Ramps
    features: Floats
    phi_sds: Floats
    alpha_scale: float


class Whitening(NamedTuple):
    """Coordinates in which a Normal approximation to the posterior, given any alpha, is standard.

    The vector (noise, phi) is `basis @ u`. Let the noise of a jump of shape `alpha * share`
    have prior precision tau and mean m. The u are then independent, with precisions
    `data_precisions + tau * prior_precisions`, and with means `data_shifts + tau * m * prior_shifts` over those.

    A position is the standardised u, and then log alpha in units of `alpha_step`, which is zero if alpha is held. So
    as alpha moves it carries along just those directions of the jumps that the data leave to the prior: partial
    non-centring (Papaspiliopoulos, Roberts and Sköld 2007).
    """

    basis: Floats
    data_precisions: Floats
    prior_precisions: Floats
    data_shifts: Floats
    prior_shifts: Floats
    share: float
    alpha_step: float


@inlined
def _normaliser(shape: float) -> tuple[float, float]:
    """k log k - k - log Gamma(k), and its derivative. Stirling's series keeps the two from cancelling for large k."""
    value = slope = 0.0
    while shape < 8:
        growth = math.log1p(1 / shape)
        value, slope, shape = value + 1 - (shape + 1) * growth, slope + 1 / shape - growth, shape + 1
    r = 1 / (shape * shape)
    value += math.log(shape / (2 * math.pi)) / 2 - (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r / 1680))) / shape
    return value, slope + 0.5 / shape + r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r / 240)))


@compiled
def noise_moments(shape: float) -> tuple[float, float, float, float]:
    """Roughly tau and tau * m for the noise of this shape, and the derivative of each in the log shape.

    These simple forms are within a fifth of 1 / trigamma(k), and of that times digamma(k) - log k.
    """
    ratio, lean = shape / (1 + shape), 1 / (1 + 5 * shape)
    pull = -ratio * (1 + lean) / 2
    return shape * ratio, pull, shape * ratio * (2 - ratio), pull * (1 - ratio) + ratio * lean * (1 - lean) / 2


class Weighed(NamedTuple):
    """The log weights, the changes exp(-features @ phi) - 1, and the log prior's gradient in (noise, phi)."""

    log_weights: Floats
    changes: Floats
    forces: Floats

    @classmethod
    def empty(cls, prior: GridArrays) -> "Weighed":
        n_atoms = len(prior.offsets)
        return cls(np.empty(n_atoms), np.empty(n_atoms), np.empty(n_atoms + len(prior.phi_sds)))


@compiled
def weigh(values: Floats, alpha: float, prior: GridArrays, out: Weighed) -> tuple[float, float]:
    """At the vector (noise, phi): the log prior, NaN unless the weights are finite, and its slope in log alpha."""
    log_weights, changes, forces = out
    (shares, masses, offsets, _, features, phi_sds, alpha_scale), n_atoms = prior, len(prior.offsets)
    log_prior, in_alpha = -math.log(alpha) - alpha_scale / alpha, alpha_scale / alpha - 1
    for k in range(len(phi_sds)):
        log_prior -= (values[n_atoms + k] / phi_sds[k]) ** 2 / 2
        forces[n_atoms + k] = -values[n_atoms + k] / phi_sds[k] ** 2
    for h in range(n_atoms):
        total = 0.0
        for k in range(len(phi_sds)):
            total += features[h, k] * values[n_atoms + k]
        changes[h] = math.exp(-total) - 1
    falls = np.zeros(n_atoms)
    ramps.put_times(prior.ramps, changes, falls)
    previous = normaliser = slope = 0.0
    for h in range(n_atoms):
        total = values[h] + offsets[h] - falls[h]
        shape, grown = alpha * shares[h] + masses[h], math.expm1(values[h])
        if not abs(shape - previous) < 1e-12 * shape:  # Most cells of a grid are alike.
            previous, (normaliser, slope) = shape, _normaliser(shape)
        log_prior += normaliser + shape * (values[h] - grown) if finite(total) else math.nan
        in_alpha += alpha * shares[h] * (slope + values[h] - grown)
        log_weights[h], forces[h] = total, -shape * grown
    return log_prior, in_alpha


@compiled
def add_forces(in_weights: Floats, changes: Floats, prior: GridArrays, forces: Floats) -> None:
    """Take a gradient in the log weights to the vector (noise, phi), and add it. `changes` are those of `weigh`."""
    in_changes, n_atoms = np.zeros(len(in_weights)), len(in_weights)
    ramps.put_transposed_times(prior.ramps, in_weights, in_changes)
    for h in range(n_atoms):
        forces[h] += in_weights[h]
        for k in range(len(prior.phi_sds)):
            forces[n_atoms + k] += in_changes[h] * (1 + changes[h]) * prior.features[h, k]


class Dynamics(NamedTuple):
    """All that a trajectory is steered by. A position's last element is log alpha less that of `start_alpha`.

    Each evaluation leaves the vector (noise, phi) that its position stands for in `values`, and the log of the
    whitening's Jacobian in the one element of `log_jacobian`.
    """

    start_alpha: float
    prior: GridArrays
    whitening: Whitening
    surrogate: Surrogate
    values: Floats
    log_jacobian: Floats

    @classmethod
    def of(cls, start_alpha: float, prior: GridArrays, whitening: Whitening, surrogate: Surrogate) -> "Dynamics":
        return cls(start_alpha, prior, whitening, surrogate, np.empty(len(whitening.basis)), np.empty(1))

    def alpha_at(self, position: Floats) -> float:
        return self.start_alpha * math.exp(self.whitening.alpha_step * position[-1])


@inlined
def _log_density(position: Floats, gradient: Floats, dynamics: Dynamics) -> float:
    start_alpha, prior, whitening, surrogate, values, _ = dynamics
    basis, data_precisions, prior_precisions, data_shifts, prior_shifts, share, alpha_step = whitening
    size = len(data_precisions)
    alpha = start_alpha * math.exp(alpha_step * position[size])
    tau, pull, tau_slope, pull_slope = noise_moments(alpha * share)
    log_jacobian = 0.0

    u, sds, forces = np.empty(size), np.empty(size), np.empty(size)
    log_weights, changes = np.empty(len(prior.offsets)), np.empty(len(prior.offsets))
    for j in range(size):
        sds[j] = 1 / math.sqrt(data_precisions[j] + tau * prior_precisions[j])
        u[j] = ((data_shifts[j] + pull * prior_shifts[j]) * sds[j] + position[j]) * sds[j]
        log_jacobian += math.log(sds[j])
    for h in range(size):
        total = 0.0
        for j in range(size):
            total += basis[h, j] * u[j]
        values[h] = total

    log_prior, in_alpha = weigh(values, alpha, prior, Weighed(log_weights, changes, forces))
    dynamics.log_jacobian[0] = log_jacobian
    if not finite(log_prior + log_jacobian):
        return math.nan
    likelihood = surrogates.log_likelihood(log_weights, surrogate)
    add_forces(likelihood.in_weights, changes, prior, forces)

    for j in range(size):
        gradient[j] = 0.0
    for h in range(size):
        for j in range(size):
            gradient[j] += basis[h, j] * forces[h]
    for j in range(size):
        shrinkage = tau_slope * prior_precisions[j] * sds[j] ** 2
        drift = pull_slope * prior_shifts[j] * sds[j] ** 2 - shrinkage * (u[j] - position[j] * sds[j] / 2)
        in_alpha += gradient[j] * drift - shrinkage / 2
        gradient[j] *= sds[j]
    gradient[size] = alpha_step * in_alpha
    return log_prior + likelihood.value + log_jacobian


@inlined
def _drift(position: Floats, momentum: Floats, step_size: float, dynamics: Dynamics) -> None:
    for j in range(len(position)):
        position[j] += step_size * momentum[j]


@compiled
def trajectory(
    dynamics: Dynamics, position: Floats, momentum: Floats, gradient: Floats, step_size: float, n_steps: int
) -> tuple[float, float, float]:
    """Advance the vectors. Returns the log density at the start and at the end, and the log Jacobian's gain."""
    start = _log_density(position, gradient, dynamics)
    before = dynamics.log_jacobian[0]
    end = compiled_leapfrog(_log_density, _drift, dynamics, position, momentum, gradient, step_size, n_steps)
    return start, end, dynamics.log_jacobian[0] - before
