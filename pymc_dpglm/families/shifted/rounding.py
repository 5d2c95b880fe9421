"""Outcomes that are rounded too coarsely for the shifted model.

Errors whose density can have a peak at each rounded value gain most by lining the rows' peaks up. The effects then come
out as whole steps of the rounding, with intervals that are far too short.
"""

import math

import numpy as np

from pymc_dpglm.core.callers import warn
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.families.first_fit import QuasiFit, root_mean_square
from pymc_dpglm.families.protocol import Obstacle
from pymc_dpglm.families.shifted.prior import kernel_scale

_COARSEST_STEP = 4.0
"""In kernel scales. In simulations of two groups, effects were right at 3.8, and were whole steps from 4.9 up."""


def _way_out(step: float) -> str:
    return (
        "Leave sigma out, and for a finite scale pass kernel=kernels.Exact(). Or give each outcome as the interval "
        f'that it was rounded from, as in Surv(y - {step / 2:.6g}, y + {step / 2:.6g}, type="interval2").'
    )


def obstacle(name: str, outcomes: Observations) -> Obstacle | None:
    """Whether the outcomes are tied too often, even with no covariate to narrow their spread.

    Two Normal values that are rounded to a step of h standard deviations tie with probability h / (2 sqrt(pi)).
    """
    exact = outcomes.take(~outcomes.censored)
    values, codes = np.unique(exact.y, return_inverse=True)
    if len(values) < 2:
        return None
    sizes = np.bincount(codes, exact.weights)
    tied = sizes @ (sizes - 1) / (outcomes.size * (exact.size - 1))
    if 2 * math.sqrt(math.pi) * tied <= _COARSEST_STEP * kernel_scale(outcomes.size):
        return None
    cause = (
        f"{name} is rounded or heaped, with {sizes.max() / outcomes.size:.0%} of its values at "
        f"{values[sizes.argmax()]:.6g}, and the effects would come out as whole steps of the rounding"
    )
    return Obstacle(cause, _way_out(float(np.median(np.diff(values)))))


def warn_if_coarse(name: str, outcomes: Observations, fit: QuasiFit) -> None:
    """Rounding that is fine beside the outcomes' spread may still be coarse beside the residuals'."""
    exact = outcomes.take(~outcomes.censored)
    values = np.unique(exact.y)
    if not 2 <= len(values) <= len(np.unique(exact.positions)) / 2:
        return
    step, spread = float(np.median(np.diff(values))), root_mean_square(fit.outcomes - fit.means)
    if step > _COARSEST_STEP * kernel_scale(outcomes.size) * spread:
        warn(
            f"{name} is rounded to steps of {step:.6g}, and its residual standard deviation is only {spread:.2g}. With "
            f"sigma, the effects of factors can then come out as whole steps, and far too sure. {_way_out(step)}"
        )
