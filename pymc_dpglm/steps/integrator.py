"""What the Hamiltonian moves of both sweeps share."""

import math
from typing import NamedTuple

import numpy as np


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
