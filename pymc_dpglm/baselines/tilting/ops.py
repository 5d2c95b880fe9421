"""PyTensor Ops that call the tilted likelihood."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_dpglm.baselines.tilting.likelihood import Likelihood
from pymc_dpglm.core.arrays import Floats, Recent
from pymc_dpglm.core.records import Records
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.numerics import tilting
from pymc_dpglm.numerics.ops import NO_SECOND_DERIVATIVE, NumPyOp, is_unused

_TERMS_AN_OP = 4
"""PyTensor takes Ops with the same kernel for one, so one Op may serve several terms of a model."""


class LatentVariance(NumPyOp):
    """(mu, baseline) to b''(theta), which is zero beyond the atoms."""

    def compute(self, *inputs: Any) -> Floats:
        mu, baseline = inputs
        return tilting.tilts(*tilting.ascending(baseline), mu).variance


class LikelihoodOp(NumPyOp):
    """Its inputs end in (mu, baseline, scale, lower, upper), and the trials if there are any.

    The records are closed intervals, unless they are `open_below`. The Op keeps the `Likelihood` of each, so that the
    kernel matrix is computed once.
    """

    __props__: tuple[str, ...] = ("kernel", "open_below", "variable")

    def __init__(self, kernel: Kernel, open_below: bool, variable: str) -> None:
        self.kernel, self.open_below, self.variable = kernel, open_below, variable
        self._likelihoods: Recent[Likelihood] = Recent(_TERMS_AN_OP)

    def _likelihood(self, scale: Floats, *records: Floats) -> Likelihood:
        def make(lower: Floats, *rest: Floats) -> Likelihood:
            closed = np.nextafter(lower, np.inf) if self.open_below else lower
            return Likelihood(self.kernel.at(scale), Records(closed, *rest))

        return self._likelihoods.get((float(scale), len(records)), records, make)


class LogDensity(LikelihoodOp):
    """To each row's log likelihood and, from the same pass, its derivative in mu.

    `variable` names what may vary in the baseline: the "baseline", or on a grid just the "weights".
    """

    n_outputs = 2

    def compute(self, *inputs: Any) -> tuple[Floats, Floats]:
        mu, baseline, *rest = inputs
        return self._likelihood(*rest).log_density(*tilting.ascending(baseline), mu)

    def pullback(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> Any:
        if not is_unused(cotangents[1]):
            return self.refuse(inputs, NO_SECOND_DERIVATIVE)
        (_, baseline, _, lower, _, *trials), weights = inputs, cotangents[0]

        def in_baseline(row: str) -> Variable:
            return _BaselineGradient(self.kernel, self.open_below, row)(baseline[0], weights, *inputs)

        in_atoms = baseline[0].zeros_like() if self.variable == "weights" else in_baseline("atoms")
        in_scale, in_y = (weights * _KernelScores(self.kernel, self.open_below, of)(*inputs) for of in ("scale", "y"))
        # Only a record with one finite value, exact or censored, can depend on a parameter.
        in_ends = [pt.switch(pt.isinf(lower), 0.0, in_y), pt.switch(pt.isinf(lower), in_y, 0.0)]
        in_parameters = [weights * outputs[1], pt.stack([in_atoms, in_baseline("weights")]), in_scale.sum()]
        return [*in_parameters, *in_ends, *(part.zeros_like() for part in trials)]


class _KernelScores(LikelihoodOp):
    """To each row's derivative in the `variable` "y" or "scale"."""

    def compute(self, *inputs: Any) -> Floats:
        mu, baseline, *rest = inputs
        in_scale = self.variable == "scale"
        return self._likelihood(*rest).kernel_scores(*tilting.ascending(baseline), mu, in_scale=in_scale)


class _BaselineGradient(LikelihoodOp):
    """After the atoms and a weight for each row, to the gradient of the weighted sum in the "atoms" or "weights"."""

    def compute(self, *inputs: Any) -> Floats:
        atoms, weights, mu, baseline, *rest = inputs
        order, gradient, in_atoms = atoms.argsort(), np.zeros(len(atoms)), self.variable == "atoms"
        likelihood = self._likelihood(*rest)
        if not in_atoms:
            gradient[order] = likelihood.with_weight_gradient(*tilting.ascending(baseline), np.array(mu), weights)[2]
            return gradient
        for rows, scores in likelihood.baseline_scores(*tilting.ascending(baseline), np.array(mu), in_atoms=True):
            with np.errstate(invalid="ignore"):  # A diverging trajectory may give a row an infinite weight.
                gradient[order] += weights[rows] @ scores
        return gradient
