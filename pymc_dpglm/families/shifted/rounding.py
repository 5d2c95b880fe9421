"""Outcomes that are rounded too coarsely for the shifted model.

Errors whose density can have a peak at each rounded value gain most by lining the rows' peaks up. The effects then come
out as whole steps of the rounding, with intervals that are far too short.
"""

import math

import numpy as np

from pymc_dpglm.core.observations import Observations
from pymc_dpglm.families.protocol import Obstacle
from pymc_dpglm.families.shifted.prior import kernel_scale

COARSEST_STEP = 4.0
"""In kernel scales. In simulations of two groups, effects were right at 3.8, and were whole steps from 4.9 up."""


def way_out_of_rounding(step: float) -> str:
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
    if 2 * math.sqrt(math.pi) * tied <= COARSEST_STEP * kernel_scale(outcomes.size):
        return None
    cause = (
        f"{name} is rounded or heaped, with {sizes.max() / outcomes.size:.0%} of its values at "
        f"{values[sizes.argmax()]:.6g}, and the effects would come out as whole steps of the rounding"
    )
    return Obstacle(cause, way_out_of_rounding(float(np.median(np.diff(values)))))
