"""A Hamiltonian move of all jumps and atoms at once, with z summed out."""

import math
from typing import NamedTuple

import numpy as np

from pymc_dpglm.numerics import families
from pymc_dpglm.numerics.compiling import Floats, compiled
from pymc_dpglm.numerics.pooling import atom_gradient, pooled_gradient
from pymc_dpglm.sampling.base_table import midpoints
from pymc_dpglm.sampling.target import Baseline, State, Target, Transition, metropolis


class _Walls(NamedTuple):
    """The box for the coordinates: row 0 holds stabilised atoms, row 1 log jumps. `speeds` is zero where held."""

    lower: Floats
    upper: Floats
    speeds: Floats


@compiled
def _kick_and_drift(position: Floats, momentum: Floats, force: Floats, kick: float, drift: float, walls: _Walls) -> bool:
    """Update the momentum and then the position, which bounces off the walls. False if either is not finite."""
    total = 0.0
    for row in range(2):
        lower, upper = walls.lower[row], walls.upper[row]
        for h in range(position.shape[1]):
            speed = walls.speeds[row, h]
            if speed == 0:
                continue
            momentum[row, h] += kick * speed * force[row, h]
            place = position[row, h] + drift * speed * momentum[row, h]
            if not lower <= place <= upper:
                place = 2 * (lower if place < lower else upper) - place
                momentum[row, h] = -momentum[row, h]
            position[row, h] = place
            total += place if lower <= place <= upper else math.nan
    return math.isfinite(total)


class _Landscape:
    """An approximate gradient of the target. Any function of the position alone keeps the move exact."""

    def __init__(self, target: Target, held_atoms: Floats | None) -> None:
        self.target, self.held_atoms = target, held_atoms
        self.thetas = [np.zeros(len(pool.mu)) for pool in target.pools]
        if held_atoms is None:
            self.domain = families.domain_of(target.terms[0].kernel)
            self.grid, self.base_force = self._tabulate_base()

    def _tabulate_base(self) -> tuple[Floats, Floats]:
        """The slope of log G0 as a density on the stabilised scale."""
        base = self.target.base
        widths = np.diff(self.domain.stabilise(base.edges))
        places, log_density = self.domain.stabilise(midpoints(base.edges)), np.log(base.masses / widths)
        known = np.isfinite(places + log_density) & (base.masses > 1e-3)
        if known.sum() < 2:
            return np.zeros(1), np.zeros(1)
        return midpoints(places[known]), np.diff(log_density[known]) / np.diff(places[known])

    def atoms(self, position: Floats) -> Floats:
        return self.domain.unstabilise(position[0]).copy() if self.held_atoms is None else self.held_atoms

    def log_jacobian(self, atoms: Floats) -> float:
        return float(np.log(self.domain.spread(atoms)).sum()) if self.held_atoms is None else 0.0

    def force(self, position: Floats) -> Floats:
        moving = self.held_atoms is None
        order, atoms, log_weights = self.target.ascending(Baseline(self.atoms(position), position[1], 0.0))
        if not math.isfinite(log_weights.sum()):
            return np.full_like(position, np.nan)
        in_atoms = in_weights = np.zeros(len(atoms))
        for pool, thetas in zip(self.target.pools, self.thetas, strict=True):
            gradient = pooled_gradient(atoms, log_weights, pool, thetas)
            in_weights = in_weights + gradient[0]
            if moving:
                in_atoms = in_atoms + atom_gradient(atoms, pool.kernel, gradient)
        force = np.zeros_like(position)
        force[1][order] = in_weights
        force[1] -= np.exp(position[1])
        if moving:
            in_atoms += in_weights * self.target.weighting.slope(atoms)
            force[0][order] = in_atoms * self.domain.spread(atoms)
            force[0] += np.interp(position[0], self.grid, self.base_force)
        return force


import os
KAPPA = float(os.environ.get("KAPPA", 1.0))


def hamiltonian_move(state: State, target: Target, step: float, n_steps: int, rng: np.random.Generator) -> Transition:
    """Leapfrog steps in the log jumps and, under a smooth kernel, in the atoms.

    An atom with m rows has curvature m both in its log jump and in its place in kernel widths, so the two share
    one step size. The smallest jump is held, and the others bounce off it.
    """
    baseline = state.baseline
    landscape = _Landscape(target, None if target.smooth else baseline.atoms)
    position = np.stack([baseline.atoms, baseline.log_jumps])
    smallest = baseline.log_jumps.argmin()
    walls = _Walls(np.array([-np.inf, baseline.log_jumps[smallest]]), np.full(2, np.inf), np.zeros_like(position))
    walls.speeds[1] = np.arange(len(baseline.atoms)) != smallest
    if target.smooth:
        domain = landscape.domain
        position[0], walls.speeds[0] = domain.stabilise(baseline.atoms), KAPPA * target.terms[0].kernel.scale
        ends = np.clip([target.base.lower, target.base.upper], domain.lower, domain.upper)
        walls.lower[0], walls.upper[0] = domain.stabilise(ends)

    momentum = rng.standard_normal(position.shape)
    log_correction = np.vdot(momentum, momentum) / 2 - landscape.log_jacobian(baseline.atoms)
    for index in range(n_steps + 1):
        kick = step / 2 if index in (0, n_steps) else step
        if not _kick_and_drift(position, momentum, landscape.force(position), kick, step * (index < n_steps), walls):
            return Transition(state, 0.0)
    proposal = Baseline(landscape.atoms(position), position[1].copy(), baseline.alpha)
    log_correction += landscape.log_jacobian(proposal.atoms) - np.vdot(momentum, momentum) / 2
    return metropolis(state, target.evaluate(proposal), log_correction, rng)
