"""The first tuning draws: freeze the baseline until the mean has found the data, then disperse the chains."""

import math
from typing import NamedTuple

import numpy as np

from pymc_dpglm.sampling.target import Baseline, Target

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


def dispersed(baseline: Baseline, target: Target, rng: np.random.Generator) -> Baseline:
    """A random start for one chain, since PyMC gives compound steps no jitter. The atoms stay feasible."""
    change = rng.uniform(-1, 1) if target.learns_alpha else 0.0
    noise = rng.uniform(0.2, 1.0) * rng.standard_exponential(len(baseline.atoms) + len(baseline.fixed))
    start = baseline.shifted(noise - noise.mean() + change)._replace(alpha=baseline.alpha * math.exp(change))
    return start if math.isfinite(target.evaluate(start).log_likelihood) else baseline
