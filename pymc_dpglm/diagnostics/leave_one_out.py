"""The leave-one-out log density of each row, by which two fits are compared."""

import numpy as np
from scipy import special

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.callers import warn
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.core.shims import leave_one_out_weights
from pymc_dpglm.posterior.draws import Draws

_MOST_DRAWS, _BLOCK_ROWS = 2000, 2048
"""These bound the log likelihoods held at once to 33 MB."""
_HIGH_PARETO_K = 0.7
"""Above it importance sampling is unreliable (Vehtari, Gelman and Gabry 2017)."""


def leave_one_out(draws: Draws, data: Observations) -> Floats:
    """The log density of one copy of each fitted row, given all the others, by Pareto-smoothed importance sampling.

    It warns of rows for which that is unreliable.
    """
    pareto_k = np.zeros(data.n_rows)
    draws, lower, upper, found = draws.thinned(_MOST_DRAWS), data.lower, data.upper, np.zeros(data.n_rows)
    for start in range(0, len(found), _BLOCK_ROWS):
        rows = slice(start, min(start + _BLOCK_ROWS, len(found)))
        counted = data.weights[rows] > 0
        values = np.array([each.log_density(lower[rows], upper[rows])[counted] for each in draws.each(rows)]).T.copy()
        if counted.any():
            weights, shapes = leave_one_out_weights(values)
            found[rows][counted] = special.logsumexp(values, b=weights, axis=1)
            # A likelihood that is the same in every draw needs no weights, and has no tail to fit.
            pareto_k[rows][counted] = np.where(np.ptp(values, axis=1) > 1e-8, shapes, 0.0)
    if count := int((pareto_k > _HIGH_PARETO_K).sum()):
        warn(
            f"Pareto k is above {_HIGH_PARETO_K} for {count} row(s) of the {draws.term.family.name} model, such as row "
            f"{data.positions[np.nanargmax(pareto_k)]}, so its LOO score is too hopeful, and the choice made by "
            'sigma="auto" may be wrong. Check those rows, or compare the models on held-out rows with Fit.score.'
        )
    return found
