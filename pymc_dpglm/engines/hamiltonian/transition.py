"""One transition of one chain, and the length of a path that is about to turn back."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.engines.hamiltonian.metric import SplitMetric
from pymc_dpglm.numerics.hamiltonian import acceptance_probability, leapfrog

_DIVERGENCE = 1000.0
"""An error in the energy that marks a path as divergent, as in Stan and PyMC."""

Density: TypeAlias = Callable[[Floats], tuple[Any, ...]]
"""From a position to its log density, then its gradient."""


class Position(NamedTuple):
    """A place in the model's coordinates, with the log density and the gradient there."""

    vector: Floats
    log_density: float
    gradient: Floats

    @classmethod
    def at(cls, density: Density, vector: Floats) -> "Position":
        value, gradient, *_ = density(vector)
        return cls(vector, value, gradient)


class PathInfo(NamedTuple):
    """Under PyMC's names for a draw's statistics."""

    acceptance_rate: float
    energy: float
    energy_error: float
    diverging: bool
    lp: float
    n_steps: int
    step_size: float


class _Path:
    """The leapfrog's state, from a fresh momentum. The momentum and its force are in whitened coordinates."""

    def __init__(self, start: Position, density: Density, metric: SplitMetric, rng: np.random.Generator) -> None:
        self._density, self._metric, self.end = density, metric, start
        self._vector, self._force = start.vector.copy(), metric.transposed_times(start.gradient)
        self.momentum = rng.standard_normal(len(start.vector))

    def _log_density(self, vector: Floats, force: Floats, _: None) -> float:
        self.end = Position.at(self._density, vector.copy())
        force[:] = self._metric.transposed_times(self.end.gradient)
        return self.end.log_density

    def _drift(self, vector: Floats, momentum: Floats, step_size: float, _: None) -> None:
        vector += step_size * self._metric.times(momentum)

    def advance(self, step_size: float, n_steps: int) -> None:
        leapfrog(self._log_density, self._drift, None, self._vector, self.momentum, self._force, step_size, n_steps)

    @property
    def energy(self) -> float:
        return float(self.momentum @ self.momentum / 2 - self.end.log_density)


@np.errstate(all="ignore")
def transition(
    start: Position, rng: np.random.Generator, *, density: Density, metric: SplitMetric, step_size: float, n_steps: int
) -> tuple[Position, PathInfo]:
    """Follow a path of so many steps, and accept or reject its end."""
    path = _Path(start, density, metric, rng)
    energy = path.energy
    path.advance(step_size, n_steps)
    error = path.energy - energy
    acceptance, diverging = acceptance_probability(-error), not error < _DIVERGENCE
    end, error = (path.end, error) if rng.random() < acceptance else (start, 0.0)
    return end, PathInfo(acceptance, energy + error, error, diverging, end.log_density, n_steps, step_size)


@np.errstate(all="ignore")
def time_to_turn(
    start: Position,
    rng: np.random.Generator,
    *,
    density: Density,
    metric: SplitMetric,
    step_size: float,
    most_steps: int,
) -> float:
    """How long a path goes before it turns back towards its start (Hoffman and Gelman 2014). NaN if it diverges."""
    path = _Path(start, density, metric, rng)
    energy, travelled = path.energy, path.momentum / 2
    for count in range(1, most_steps):
        path.advance(step_size, 1)
        if not path.energy - energy < _DIVERGENCE:
            return math.nan
        travelled = travelled + path.momentum
        if travelled @ path.momentum < 0:
            return count * step_size
    return most_steps * step_size
