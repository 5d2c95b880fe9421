"""The random distribution of the shifted model's errors: a gamma CRM around a skewed Student t, on a given grid.

The CRM has independent jumps J_j ~ Gamma(k, k) on the cells of the grid, and spreads each over the atoms nearby. An
atom's weight is its share of the jumps times the center's density there.

Standardising discards the location and the scale of those weights, so the data cannot tell them. Left free, they let
the outcomes slide along the grid, and the posterior has a mode for each place where they fit. The prior therefore
holds them near 0 and 1, by a soft constraint that joins all its parameters in one random vector.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_dpglm.core.arrays import Floats

SKEW_SD = 1.25
"""Of the log of the ratio of the center's right scale to its left. Gumbel errors need 1.5, and exponential 3.5."""
LOG_DF = 2.5, 1.3
"""The mean and standard deviation of log(df - 1): about 13 degrees of freedom, and from 2 to 150."""
MEAN_BY_LEAN, VARIANCE_BY_LEAN, WIDENING_BY_DF = 1.6, 0.45, 0.8
"""The center's scales are 1 - lean and 1 + lean. A Normal so skewed has the mean 1.6 lean and the variance
1 + 0.45 lean^2, and a t's heavy tails widen its middle by about 0.8 / df."""
LOG_SHAPE = 0.5, 1.5
"""The mean and standard deviation of the log of k's excess over its floor. The constraint raises k somewhat."""
SMALLEST_SHAPE, LARGEST_SHAPE = 1.0, 1e6
"""Under the first, cells switch between empty and full, and NUTS diverges. Over the second, log Gamma(k) cancels."""
_CONSTRAINT_SD = 0.07, 0.1
"""Of the bounded first and second moments of the weights. Both are well under a cell's width."""
_BOUND, _NORMAL_SECOND_MOMENT = 3.0, 0.78
"""The moments are those of a / sqrt(1 + (a / 3)^2), so that the tails stay free. A standard Normal's second is 0.78."""
_CANDIDATES = 200
"""For rejection sampling from the prior, which accepts over a tenth of them. All fail less than once in a billion."""
N_LEADING = 3


class ErrorGrid(NamedTuple):
    """H atoms and J cells, on the scale where the errors have about the standard Normal's spread."""

    atoms: Floats
    """(H,)"""
    center_at: Floats
    """(H,) Where an atom reads the center's density. Atoms past the data share the outermost such place."""
    log_widths: Floats
    """(H,) The log of the length that an atom stands for, less a taper past the data."""
    shares: Floats
    """(H, J) Each atom's share of each jump. Rows sum to 1."""
    cells: Floats
    """(J,) The middle of each cell."""
    information: Floats
    """(J,) About the precision that the rows add to each log jump. It guides the sampler, and changes no model."""
    kernel_scale: float


def _log_center(at: Floats, parameters: Any) -> Any:
    """A two-piece Student t (Fernández and Steel 1998), placed so that skew and df hardly move or widen it."""
    skew, df = SKEW_SD * parameters[..., 0, None], 1 + pt.exp(LOG_DF[0] + LOG_DF[1] * parameters[..., 1, None])
    lean = pt.tanh(skew / 2)
    x = at * (1 + WIDENING_BY_DF / df) * pt.sqrt(1 + VARIANCE_BY_LEAN * lean**2) + MEAN_BY_LEAN * lean
    stretched = x * (1 + pt.switch(x > 0, pt.exp(-skew), pt.exp(skew))) / 2
    return -(df + 1) / 2 * pt.log1p(stretched**2 / df)


def gamma_shape(parameters: Any) -> Any:
    """k, the shape of each jump."""
    return SMALLEST_SHAPE + 1 / (pt.exp(-LOG_SHAPE[0] - LOG_SHAPE[1] * parameters[..., 2]) + 1 / LARGEST_SHAPE)


def _origin_and_unit(grid: ErrorGrid, parameters: Any) -> tuple[Any, Any]:
    """Each log jump is origin + unit * its coordinate.

    These are roughly its posterior mean and standard deviation given the center and k, if the errors are not far from
    Normal. The coordinates are then partly non-centred (Papaspiliopoulos, Roberts and Sköld 2007), with no funnel.
    """
    precision = gamma_shape(parameters)[..., None] + grid.information
    excess = 2 * pt.tanh((_log_center(grid.cells, parameters) + grid.cells**2 / 2) / 2)
    return -excess * grid.information / precision, 1 / pt.sqrt(precision)


def _log_jumps(grid: ErrorGrid, parameters: Any) -> Any:
    origin, unit = _origin_and_unit(grid, parameters)
    return origin + unit * parameters[..., N_LEADING:]


def log_weights(grid: ErrorGrid, parameters: Any) -> Any:
    """Of the atoms, unnormalised."""
    jumps = pt.dot(pt.exp(_log_jumps(grid, parameters)), grid.shares.T)
    return pt.log(jumps) + _log_center(grid.center_at, parameters) + grid.log_widths


def constraint_gaps(grid: ErrorGrid) -> Floats:
    """Two functions of the atoms, whose means under the weights the constraint takes to be standard Normal."""
    bounded = grid.atoms / np.hypot(1, grid.atoms / _BOUND)
    return np.array([bounded / _CONSTRAINT_SD[0], (bounded**2 - _NORMAL_SECOND_MOMENT) / _CONSTRAINT_SD[1]])


def _log_constraint(grid: ErrorGrid, parameters: Any) -> Any:
    weights = pt.exp(log_weights(grid, parameters))
    first, second = ((weights * gap).sum(axis=-1) / weights.sum(axis=-1) for gap in constraint_gaps(grid))
    return -(first**2 + second**2) / 2


def log_prior(grid: ErrorGrid, parameters: Any) -> Any:
    """Up to a constant."""
    k, x, unit = gamma_shape(parameters), _log_jumps(grid, parameters), _origin_and_unit(grid, parameters)[1]
    of_jumps = (k[..., None] * (x - pt.expm1(x)) + pt.log(unit)).sum(axis=-1)
    of_jumps += len(grid.cells) * (k * (pt.log(k) - 1) - pt.gammaln(k))
    return of_jumps - (parameters[..., :N_LEADING] ** 2).sum(axis=-1) / 2 + _log_constraint(grid, parameters)


def prior_draw(grid: ErrorGrid) -> TensorVariable:
    """One vector of parameters: the first of some unconstrained draws that the constraint accepts."""
    leading = pm.Normal.dist(shape=(_CANDIDATES, N_LEADING))
    k, (origin, unit) = gamma_shape(leading)[:, None], _origin_and_unit(grid, leading)
    jumps = pm.Gamma.dist(k, k, shape=(_CANDIDATES, len(grid.cells)))
    candidates = pt.concatenate([leading, (pt.log(jumps) - origin) / unit], axis=1)
    accepted = pm.Exponential.dist(1, shape=_CANDIDATES) > -_log_constraint(grid, candidates)
    return candidates[pt.argmax(accepted)]


def parameters_variable(name: str, grid: ErrorGrid) -> TensorVariable:
    """Add one vector to the model: the skew, df and k, each on a standard scale, and then the jumps' coordinates."""
    length = N_LEADING + len(grid.cells)
    return pm.CustomDist(
        name,
        dist=lambda size: pt.specify_shape(prior_draw(grid), length),
        logp=lambda value: log_prior(grid, value),
        support_point=lambda rv, size: pt.zeros(length),
        signature=f"->({length})",
    )
