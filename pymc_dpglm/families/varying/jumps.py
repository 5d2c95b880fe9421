"""The log jumps of a gamma CRM as a PyMC variable that NUTS can sample."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_dpglm.baselines.grid.normalising import from_normal, log_slope, to_normal
from pymc_dpglm.baselines.grid.prior import log_noise_density
from pymc_dpglm.core import internals
from pymc_dpglm.core.arrays import Floats


class RawJumps(RandomVariable):
    """log(J / k), where J is Gamma(k, 1), normalised as if its shape were the second parameter."""

    name, signature, dtype = "log_gamma", "(),()->()", "float64"
    _print_name = ("LogGamma", "\\operatorname{LogGamma}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, shapes: Floats, assumed: Floats, size: Any) -> Floats:
        # A gamma draw of small shape may underflow, so its log is built from one of a larger shape.
        gammas = rng.standard_gamma(shapes + 1, size) / shapes
        return to_normal(np.log(gammas) - rng.standard_exponential(np.shape(gammas)) / shapes, assumed)


@internals.logprob.register(RawJumps)
def _logp(op: RawJumps, values: list[TensorVariable], *inputs: Any, **kwargs: Any) -> TensorVariable:
    shapes, assumed = inputs[2:]
    noise = from_normal(values[0], assumed, pt)
    return log_noise_density(noise, shapes) + log_slope(noise, assumed, pt)


@internals.support_point.register(RawJumps)
def _at_their_medians(op: RawJumps, rv: TensorVariable, *inputs: Any) -> TensorVariable:
    return pt.zeros_like(inputs[2])
