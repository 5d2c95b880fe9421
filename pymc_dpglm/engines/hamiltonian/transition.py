"""One transition of all the chains, and the length of a path that is about to turn back. Each chain is a row."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.engines.hamiltonian.metric import SplitMetric
from pymc_dpglm.numerics.hamiltonian import acceptance_probability, leapfrog

_DIVERGENCE = 1000.0
"""An error in the energy that marks a path as divergent, as in Stan and PyMC."""

Density: TypeAlias = Callable[[Floats], tuple[Floats, ...]]
"""From positions to their log densities, gradients and log likelihoods."""


class Positions(NamedTuple):
    """Places in the model's coordinates, with what a `Density` gives at each."""

    vectors: Floats
    log_densities: Floats
    gradients: Floats
    log_likelihoods: Floats

    @classmethod
    def at(cls, density: Density, vectors: Floats) -> "Positions":
        return cls(vectors, *density(vectors))

    def where(self, is_kept: np.ndarray, other: "Positions") -> "Positions":
        """These, or else the other's."""
        return Positions(*(np.where(is_kept, own.T, its.T).T.copy() for own, its in zip(self, other, strict=True)))


class PathInfo(NamedTuple):
    """Each chain's statistics, under PyMC's names but for one."""

    acceptance_rate: Floats
    energy: Floats
    energy_error: Floats
    diverging: np.ndarray
    lp: Floats
    log_likelihood_of_some_rows: Floats
    n_steps: np.ndarray
    step_size: Floats


class _Paths:
    """The leapfrog's state, from fresh momenta. Those and their forces are in whitened coordinates.

    A path that meets a zero density is lost, and waits at its start for the others.
    """

    def __init__(self, start: Positions, density: Density, metric: SplitMetric, rng: np.random.Generator) -> None:
        self._density, self._metric, self._start, self.end = density, metric, start, start
        self._vectors, self._forces = start.vectors.copy(), metric.transposed_times(start.gradients)
        self.momenta, self._is_lost = rng.standard_normal(start.vectors.shape), np.zeros(len(start.vectors), bool)

    def _log_density(self, vectors: Floats, forces: Floats, _: None) -> float:
        self.end = Positions.at(self._density, vectors.copy())
        forces[:] = self._metric.transposed_times(self.end.gradients)
        self._is_lost |= ~(self.end.log_densities > -math.inf)
        if (lost := self._is_lost).any():
            vectors[lost], forces[lost], self.momenta[lost] = self._start.vectors[lost], 0.0, 0.0
        return -math.inf if lost.all() else 0.0

    def _drift(self, vectors: Floats, momenta: Floats, step_size: float, _: None) -> None:
        """With this factor a step is a rotation, and so exact, where the posterior is the metric's Normal.

        That is the Cayley form of splitting (Korol, Bou-Rabee and Miller 2019, J. Chem. Phys. 151). It saves a fifth
        of the steps.
        """
        vectors += step_size / (1 + step_size**2 / 4) * self._metric.times(momenta)

    def advance(self, step_size: float, n_steps: int) -> None:
        leapfrog(self._log_density, self._drift, None, self._vectors, self.momenta, self._forces, step_size, n_steps)

    @property
    def energies(self) -> Floats:
        return np.where(self._is_lost, math.inf, np.vecdot(self.momenta, self.momenta) / 2 - self.end.log_densities)


@np.errstate(all="ignore")
def transition(
    start: Positions, rng: np.random.Generator, *, density: Density, metric: SplitMetric, step_size: float, n_steps: int
) -> tuple[Positions, PathInfo]:
    """Follow paths of so many steps, and accept or reject the end of each."""
    paths = _Paths(start, density, metric, rng)
    energies = paths.energies
    paths.advance(step_size, n_steps)
    errors = paths.energies - energies
    rates = np.array([acceptance_probability(-error) for error in errors])
    is_accepted, diverging = rng.random(len(rates)) < rates, ~(errors < _DIVERGENCE)
    end = paths.end.where(is_accepted, start)
    errors, settings = np.where(is_accepted, errors, 0.0), (np.full(len(rates), each) for each in (n_steps, step_size))
    return end, PathInfo(rates, energies + errors, errors, diverging, end.log_densities, end.log_likelihoods, *settings)


@np.errstate(invalid="ignore")
def second_stage(
    start: Positions, end: Positions, exact_start: Positions, exact: Density, rng: np.random.Generator
) -> tuple[Positions, Positions, Floats]:
    """Judge by the exact density a `transition` that followed a cheaper one (Christen and Fox 2005).

    Returns the chains' positions under each of the two, and the acceptance probabilities.
    """
    exact_end = Positions.at(exact, end.vectors)
    gains = (exact_end.log_densities - end.log_densities) - (exact_start.log_densities - start.log_densities)
    rates = np.array(list(map(acceptance_probability, gains)))
    is_accepted = rng.random(len(rates)) < rates
    return end.where(is_accepted, start), exact_end.where(is_accepted, exact_start), rates


@np.errstate(all="ignore")
def time_to_turn(
    start: Positions,
    rng: np.random.Generator,
    *,
    density: Density,
    metric: SplitMetric,
    step_size: float,
    most_steps: int,
) -> float:
    """How long one chain's path goes before it turns back (Hoffman and Gelman 2014). NaN if it diverges."""
    path = _Paths(start, density, metric, rng)
    [energy], travelled = path.energies, path.momenta[0] / 2
    for count in range(1, most_steps):
        path.advance(step_size, 1)
        if not path.energies[0] - energy < _DIVERGENCE:
            return math.nan
        travelled = travelled + path.momenta[0]
        if travelled @ path.momenta[0] < 0:
            return count * step_size
    return most_steps * step_size
