"""The start of both sweeps' tuning, during which the baseline is frozen."""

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
