"""Coordinates for a positive parameter in which an exponential distribution is nearly standard Normal.

The log of a standard deviation that may be zero has a long lower tail, and that of alpha a long upper one. Either mixes
half as fast as the rest of the model. This is `normalising.from_normal` at a shape of 1.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pymc_dpglm.baselines.grid.normalising import from_normal, log_slope, of_an_exponential, to_normal
from pymc_dpglm.core.arrays import Floats


class ExponentialScores(Transform):
    """The parameter is `scale` times an exponential variable to the `power`, which is 1 or -1."""

    name = "scores"

    def __init__(self, scale: float, power: int = 1) -> None:
        self.log_scale, self.power = np.float64(math.log(scale)), power

    def forward(self, value: Any, *inputs: Any) -> Any:
        return to_normal(self.power * (pt.log(value) - self.log_scale), np.float64(1.0), pt)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return pt.exp(self.log_scale + self.power * from_normal(value, np.float64(1.0), pt))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        noise = from_normal(value, np.float64(1.0), pt)
        return self.log_scale + self.power * noise + log_slope(noise, np.float64(1.0), pt)

    def in_numpy(self, raw: Floats) -> "LogOfPositive":
        found = np.array(list(map(of_an_exponential, raw.ravel().tolist())))
        noise, slope, log_slopes_slope = found.T.reshape(3, *raw.shape)
        return LogOfPositive(self.log_scale + self.power * noise, self.power * slope, np.log(slope), log_slopes_slope)


class LogOfPositive(NamedTuple):
    """The parameter's log, and the log Jacobian of that in the raw coordinate. Each has its derivative."""

    value: Any
    slope: Any
    log_jacobian: Any
    log_jacobians_slope: Any

    def pullback(self, in_log: Any) -> Any:
        """From the derivative of a log density of the parameter's log, to that of the raw coordinate's."""
        return in_log * self.slope + self.log_jacobians_slope
