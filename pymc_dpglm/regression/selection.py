"""The record of which model ``sigma="auto"`` kept, and why."""

from typing import Literal, NamedTuple

import numpy as np

from pymc_dpglm.core import saved
from pymc_dpglm.core.arrays import Floats

TIE = 1.0
"""A difference in elpd below this is within about two Monte Carlo errors of none."""


class Selection(NamedTuple):
    """Either the shifted model's gain in elpd with its standard error, or the `reason` why it was not fitted."""

    kept: Literal["tilted", "shifted"]
    gain: float | None = None
    standard_error: float | None = None
    reason: str | None = None

    @classmethod
    def between(cls, tilted: Floats, shifted: Floats, weights: Floats) -> "Selection":
        """From each row's leave-one-out log density under both models (Vehtari, Gelman and Gabry 2017)."""
        differences, weights = (shifted - tilted)[weights > 0], weights[weights > 0]
        gain, variance = float(weights @ differences), np.cov(differences, aweights=weights, ddof=0)
        return cls("shifted" if gain > TIE else "tilted", gain, float(np.sqrt(weights.sum() * variance)))

    def __str__(self) -> str:
        kept = f'sigma="auto" kept the {self.kept} model'
        if self.gain is None:
            return f"{kept}, the only one that applies: {self.reason}."
        size = f"{abs(self.gain):.1f} (standard error {self.standard_error:.1f})"
        if 0 <= self.gain <= TIE:
            return f"{kept} in a tie: by LOO, the shifted model's elpd is higher by only {size}."
        return f"{kept}: by LOO, its elpd is higher by {size}."


SELECTION = saved.record(Selection, "kept", "standard_error", "reason", gain="elpd_gain")
