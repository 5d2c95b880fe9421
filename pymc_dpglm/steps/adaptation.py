"""What both sweeps do during tuning: an initial warm-up with the baseline frozen, and the adapting of sizes."""

import math
from typing import NamedTuple

_PATIENCE, _LONGEST = 10, 200
"""The baseline is frozen until the log likelihood has not risen for the first number of draws, or for the second."""


class InitialWarmUp(NamedTuple):
    """A baseline that moved while the mean was still far off would adapt to that mean and trap the chain."""

    draws: int = 0
    best: float = -math.inf
    since_best: int = 0

    @property
    def over(self) -> bool:
        return self.since_best >= _PATIENCE or self.draws >= _LONGEST

    def after(self, log_likelihood: float) -> "InitialWarmUp":
        if log_likelihood > self.best + 1:
            return InitialWarmUp(self.draws + 1, log_likelihood, 0)
        return InitialWarmUp(self.draws + 1, self.best, self.since_best + 1)


def robbins_monro(size: float, acceptance: float, wanted: float, sweeps: int, largest: float) -> float:
    """A proposal's size after one step of stochastic approximation (Andrieu and Thoms 2008) to an acceptance rate."""
    gain = 0.7 * (1 + sweeps / 10) ** -0.75
    return min(max(size * math.exp(gain * (acceptance - wanted)), 1e-4), largest)
