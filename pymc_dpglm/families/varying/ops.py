"""PyTensor Ops that call the likelihood with `varying`."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from pymc_dpglm.baselines.tilting.likelihood import Likelihood
from pymc_dpglm.core.arrays import Floats, Recent, same
from pymc_dpglm.core.records import Records
from pymc_dpglm.families.varying.center import Center
from pymc_dpglm.families.varying.likelihood import Gradients, VaryingLikelihood
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.numerics.ops import NumPyOp

_KEPT = 4
"""Likelihoods a center: those of a term's records and of its two tails, with room for new data."""


class _Last(threading.local):
    """The weights that the last gradient was asked for, and the last pass over the rows with its inputs."""

    weights: Floats | None = None
    inputs: list[Floats] = []
    gradients: Gradients | None = None


class Shared:
    """What the two Ops of one term share, so that a value and its gradient cost one pass over the rows."""

    def __init__(self) -> None:
        self.likelihoods, self.last = Recent[Likelihood](_KEPT), _Last()

    def __reduce__(self) -> tuple[Any, ...]:
        return Shared, ()


class _VaryingOp(NumPyOp):
    """Its inputs start with (mu, parameters, log jumps, scale, lower, upper), and the trials if there are any."""

    __props__ = ("center", "kernel", "open_below")

    def __init__(self, center: Center, kernel: Kernel, open_below: bool, shared: Shared | None = None) -> None:
        self.center, self.kernel, self.open_below, self.shared = center, kernel, open_below, shared or Shared()

    def evaluate(self, inputs: Sequence[Floats], weights: Floats | None) -> tuple[Floats, Gradients]:
        mu, parameters, log_jumps, scale, *records = inputs

        def make(lower: Floats, *rest: Floats) -> Likelihood:
            closed = np.nextafter(lower, np.inf) if self.open_below else lower
            return Likelihood(self.kernel.at(scale), Records(closed, *rest))

        tilted = self.shared.likelihoods.get((float(scale), len(records)), records, make)
        return VaryingLikelihood(self.center, tilted).evaluate(
            log_jumps, mu, parameters.reshape(len(mu), self.center.n_parameters), weights
        )


class VaryingDensity(_VaryingOp):
    """To each row's log likelihood. The parameters come as one vector, row by row."""

    def compute(self, *inputs: Any) -> Floats:
        last = self.shared.last
        if last.weights is None or last.weights.shape != inputs[0].shape:
            return self.evaluate(inputs, None)[0]
        logp, last.gradients = self.evaluate(inputs, last.weights)  # A sampler asks for the same weights each time.
        last.inputs = [np.array(part) for part in inputs]
        return logp

    def pullback(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> Any:
        # The output is an input only so that it is computed first.
        gradient = _VaryingGradient(self.center, self.kernel, self.open_below, self.shared)
        reason = "With varying, the kernel's scale and the outcomes must be data."
        return [*gradient(*inputs, cotangents[0], outputs[0]), *self.refuse(inputs, reason)[3:]]


class _VaryingGradient(_VaryingOp):
    """Given a weight for each row, to the gradients of the weighted sum in the first three inputs."""

    n_outputs = 3

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(value).astype("float64") for value in inputs]
        return Apply(self, tensors, [tensor.type() for tensor in tensors[:3]])

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return list(arguments[-1][:3])

    def compute(self, *inputs: Any) -> tuple[Floats, ...]:
        (*arguments, weights, _), last = inputs, self.shared.last
        found, last.gradients = last.gradients, None
        earlier: list[Any] = [last.weights, *last.inputs]
        if found is None or len(earlier) != len(inputs) - 1 or not all(map(same, [weights, *arguments], earlier)):
            last.weights = np.array(weights)
            found = self.evaluate(arguments, last.weights)[1]
        return found.means, found.parameters.ravel(), found.log_jumps
