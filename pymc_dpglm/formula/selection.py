"""Choosing between the tilted and the shifted model, for ``sigma="auto"``."""

from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from pymc_dpglm.formula.rows import Data
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.posterior.draws import Draws
from pymc_dpglm.shims import leave_one_out_weights

TIE = 1.0
"""A difference in elpd below this is within about two Monte Carlo errors of none."""
_MOST_DRAWS, _BLOCK_ROWS = 2000, 2048
"""These bound the log likelihoods held at once to 33 MB."""


class Selection(NamedTuple):
    """Either the shifted model's gain in elpd with its standard error, or the `reason` why it was not fitted."""

    kept: Literal["tilted", "shifted"]
    gain: float | None = None
    standard_error: float | None = None
    reason: str | None = None

    @classmethod
    def between(cls, tilted: Floats, shifted: Floats, copies: Floats) -> "Selection":
        """From each row's leave-one-out log density under both models (Vehtari, Gelman and Gabry 2017)."""
        differences, copies = (shifted - tilted)[copies > 0], copies[copies > 0]
        gain, variance = float(copies @ differences), np.cov(differences, aweights=copies, ddof=0)
        return cls("shifted" if gain > TIE else "tilted", gain, float(np.sqrt(copies.sum() * variance)))

    def __str__(self) -> str:
        kept = f'sigma="auto" kept the {self.kept} model'
        if self.gain is None:
            return f"{kept}, the only one that applies: {self.reason}."
        size = f"{abs(self.gain):.1f} (standard error {self.standard_error:.1f})"
        if 0 <= self.gain <= TIE:
            return f"{kept} in a tie: by LOO, the shifted model's elpd is higher by only {size}."
        return f"{kept}: by LOO, its elpd is higher by {size}."


def leave_one_out(draws: Draws, data: Data) -> Floats:
    """The log density of one copy of each fitted row, given all the others, by Pareto-smoothed importance sampling."""
    draws, (lower, upper, _), found = (
        draws.thinned(_MOST_DRAWS),
        data.records(draws.term.form.support),
        np.zeros(len(data.y)),
    )
    for start in range(0, len(found), _BLOCK_ROWS):
        rows = slice(start, min(start + _BLOCK_ROWS, len(found)))
        counted = data.copies[rows] > 0
        values = np.array([each.log_density(lower[rows], upper[rows])[counted] for each in draws.each(rows)]).T.copy()
        if counted.any():
            found[rows][counted] = special.logsumexp(values, b=leave_one_out_weights(values)[0], axis=1)
    return found
