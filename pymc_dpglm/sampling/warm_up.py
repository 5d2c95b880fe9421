"""The first tuning draws: hold the baseline until the mean has found the data, then disperse the chains."""

import math
from typing import NamedTuple

import numpy as np

from pymc_dpglm.sampling.target import Baseline, Target

_PATIENCE = 10
_LONGEST_HOLD = 200


class Hold(NamedTuple):
    """A baseline that moved while the mean was still far off would adapt to that mean and trap the chain."""

    draws: int = 0
    best: float = -math.inf
    since_best: int = 0

    @property
    def over(self) -> bool:
        return self.since_best >= _PATIENCE or self.draws >= _LONGEST_HOLD

    def after(self, log_likelihood: float) -> "Hold":
        if log_likelihood > self.best + 1:
            return Hold(self.draws + 1, log_likelihood, 0)
        return Hold(self.draws + 1, self.best, self.since_best + 1)


def dispersed(baseline: Baseline, target: Target, rng: np.random.Generator) -> Baseline:
    """A random start for one chain, since PyMC gives compound steps no jitter. The atoms stay, and so cover."""
    change = rng.uniform(-1, 1) if target.learns_alpha else 0.0
    noise = rng.uniform(0.2, 1.0) * rng.standard_exponential(len(baseline.atoms) + len(baseline.fixed))
    start = baseline.shifted(noise - noise.mean() + change)._replace(alpha=baseline.alpha * math.exp(change))
    return start if math.isfinite(target.evaluate(start).log_likelihood) else baseline
