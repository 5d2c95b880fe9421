"""PyTensor Ops for the density and the draws of a truncated CRM."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy import special

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.numerics import levy
from pymc_dpglm.numerics.ops import NumPyOp


class LevyTail(NumPyOp):
    """E1(exp(x))."""

    def compute(self, *inputs: Any) -> Floats:
        return levy.tails(*inputs)

    def pullback(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> Any:
        return [-cotangents[0] * pt.exp(-pt.exp(inputs[0]))]


class InverseLevyTail(NumPyOp):
    """The x at which E1(exp(x)) is the input."""

    def compute(self, *inputs: Any) -> Floats:
        return levy.inverse_tails(*inputs)


class LogGammaDraws(NumPyOp):
    """(shapes, two vectors of uniform draws) to the logs of gamma draws, which may be too small for a float."""

    def compute(self, *inputs: Any) -> Floats:
        shapes, first, second = inputs
        return np.log(special.gammainccinv(shapes + 1, first)) + np.log1p(-second) / shapes


class WithoutGradient(NumPyOp):
    """A vector of a `TiltedGammaCRM`'s atoms, unchanged. Differentiating it fails with an explanation."""

    def compute(self, *inputs: Any) -> Floats:
        return inputs[0]

    def pullback(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> Any:
        return self.refuse(
            inputs,
            "A TiltedGammaCRM has no gradient in its baseline, so variational inference and NUTS alone cannot fit it. "
            "Use pm.sample() with its default sampler, which gives it to pymc_dpglm.CRMStep, or the default baseline.",
        )
