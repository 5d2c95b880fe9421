"""The leave-one-out log density of each row, by which two fits are compared."""

import numpy as np
from scipy import special

from pymc_dpglm.checks.scores import of_leaving_out_for_choice
from pymc_dpglm.checks.warning import warn
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.core.shims import leave_one_out_weights
from pymc_dpglm.posterior.draws import Draws

_MOST_DRAWS, _BLOCK_ROWS = 2000, 2048
"""These bound the log likelihoods held at once to 33 MB."""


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
    warn(of_leaving_out_for_choice(draws.term.family.name, pareto_k, data.positions))
    return found
