"""Hamiltonian Monte Carlo whose path lengths are learned by NUTS during the warm-up (Wu, Stoehr and Robert 2018).

To find where a path turns back, NUTS takes two or three times as many steps as lie between its start and its draw.
After the warm-up each path is therefore as long as one of those distances, chosen at random, and its end is accepted or
rejected. The choice does not depend on the position, so the posterior is kept.
"""

import math
from typing import Any

import pymc as pm

from pymc_dpglm.core.internals import DivergenceInfo, HMCStepData

_FEWEST_LENGTHS = 20
"""They come from the last quarter of the warm-up. With fewer, NUTS goes on."""


class LearnedPaths(pm.NUTS):
    """It reports the statistics of NUTS, with the depth of a tree that would hold the path."""

    lengths: tuple[int, ...] = ()

    def reset(self, start: Any = None) -> None:
        super().reset(start)
        self.lengths = ()

    def _hamiltonian_step(self, start: Any, p0: Any, step_size: float) -> Any:
        if self.tune or (count := len(self.lengths) // 4) < _FEWEST_LENGTHS:
            found = super()._hamiltonian_step(start, p0, step_size)
            self.lengths += (max(abs(found.stats["index_in_trajectory"]), 1),) * self.tune
            return found
        end, errors = start, []
        for _ in range(self.lengths[-1 - self.rng.integers(count)]):
            last, end = end, self.integrator.step(step_size, end)
            errors.append(end.energy - start.energy if math.isfinite(end.energy) else math.inf)
            if errors[-1] == math.inf:
                break
        acceptance, worst = math.exp(min(-errors[-1], 0.0)), max(errors, key=abs)
        divergence = DivergenceInfo(f"The energy changed by {worst}.", None, last, end) if worst > self.Emax else None
        end = end if self.rng.random() < acceptance else start
        stats = {
            "depth": len(errors).bit_length(),
            "mean_tree_accept": acceptance,
            "energy_error": end.energy - start.energy,
            "energy": end.energy,
            "tree_size": len(errors),
            "max_energy_error": worst,
            "model_logp": end.model_logp,
            "index_in_trajectory": end.index_in_trajectory,
            "reached_max_treedepth": False,
        }
        return HMCStepData(end, acceptance, divergence, stats)
