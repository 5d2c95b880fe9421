"""PyTensor Ops around the compiled numerics. Each takes float64 vectors, and runs on every CPU backend."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pymc_dpglm.numerics import levy, mixture, tilting
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.families import Family
from pymc_dpglm.shims import PortableOp

NO_BASELINE_GRADIENT = (
    "A DPGLM has no gradient in its baseline, so variational inference and NUTS alone cannot fit it. "
    "Use pm.sample() with its default sampler, which gives the baseline to pymc_dpglm.CRMStep."
)
_NO_SECOND_DERIVATIVE = "The DPGLM likelihood has first derivatives only."


class _CompiledOp(PortableOp):
    """An Op whose `compute` calls the numerics."""

    __props__: tuple[str, ...] = ()
    n_outputs: ClassVar[int] = 1

    def compute(self, *inputs: Any) -> Any:
        raise NotImplementedError

    def run(self, inputs: Any) -> Any:
        # Fresh copies all have one layout, so the numerics are compiled for that one only.
        return self.compute(*(np.array(value, order="C") for value in inputs))

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(value).astype("float64") for value in inputs]
        return Apply(self, tensors, [tensors[0].type() for _ in range(self.n_outputs)])

    def perform(self, node: Apply, inputs: list[Floats], outputs: list[list[Any]]) -> None:
        results = self.run(inputs)
        for output, result in zip(outputs, results if self.n_outputs > 1 else [results], strict=True):
            output[0] = result

    def _refuse(self, inputs: list[Variable], reason: str) -> list[Variable]:
        return [grad_not_implemented(self, index, value, reason) for index, value in enumerate(inputs)]


@register_funcify_and_cache_key(_CompiledOp)
def _for_numba(op: _CompiledOp, *args: Any, **kwargs: Any) -> tuple[Callable[..., Any], str]:
    """Call the numerics through Python, for a few microseconds a call.

    Called directly, Numba would optimise them again inside every model, for several seconds each time.
    """
    vector, run = numba.float64[::1], op.run
    result_type = vector if op.n_outputs == 1 else numba.types.UniTuple(vector, op.n_outputs)

    @numba_njit
    def call_numerics(*inputs: Any) -> Any:
        with numba.objmode(result=result_type):
            result = run(inputs)
        return result

    return call_numerics, hashlib.sha256(f"{type(op)} {op._props()}".encode() + Path(__file__).read_bytes()).hexdigest()


def _unused(cotangent: Variable) -> bool:
    return isinstance(cotangent.type, DisconnectedType)


class LevyTail(_CompiledOp):
    """E1(exp(x))."""

    def compute(self, *inputs: Any) -> Floats:
        return levy.tails(*inputs)

    def pullback(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> Any:
        return [-cotangents[0] * pt.exp(-pt.exp(inputs[0]))]


class InverseLevyTail(_CompiledOp):
    """The x at which E1(exp(x)) is the input."""

    def compute(self, *inputs: Any) -> Floats:
        return levy.inverse_tails(*inputs)


class Tilt(_CompiledOp):
    """(mu, baseline) to theta and b''(theta), both zero beyond the atoms."""

    n_outputs = 2

    def compute(self, *inputs: Any) -> tuple[Floats, Floats]:
        mu, baseline = inputs
        tilted = tilting.tilts(*mixture.ascending(baseline), mu)
        return tilted.theta, tilted.variance

    def pullback(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> Any:
        if not _unused(cotangents[1]):
            return self._refuse(inputs, _NO_SECOND_DERIVATIVE)
        variance = outputs[1]
        in_mu = pt.switch(variance > 0, cotangents[0] / variance, 0.0)
        return [in_mu, self._refuse(inputs, NO_BASELINE_GRADIENT)[1]]


class _KernelOp(_CompiledOp):
    """An Op for one family of kernels on one support."""

    __props__ = ("family", "lower", "upper")

    def __init__(self, family: type[Family], lower: float, upper: float) -> None:
        self.family, self.lower, self.upper = family, lower, upper

    def _kernel(self, scale: np.ndarray) -> Family:
        return self.family(float(scale), self.lower, self.upper)


class DrawOutcomes(_KernelOp):
    """(mu, baseline, scale, a uniform number that seeds the draws) to one outcome for each mean."""

    def compute(self, *inputs: Any) -> Floats:
        mu, baseline, scale, uniform = inputs
        rng = np.random.default_rng(int(uniform * 2.0**53))
        return mixture.draw_outcomes(*mixture.ascending(baseline), self._kernel(scale), mu, rng)


class KernelScores(_KernelOp):
    """The derivatives of `LogDensity` in y and in the scale. They cost more, and few models ask for them."""

    n_outputs = 2

    def compute(self, *inputs: Any) -> tuple[Floats, Floats]:
        y, mu, baseline, scale = inputs
        return mixture.kernel_scores(*mixture.ascending(baseline), mixture.Rows(self._kernel(scale), mu, y))

    def pullback(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> Any:
        return self._refuse(inputs, _NO_SECOND_DERIVATIVE)


class LogDensity(_KernelOp):
    """(y, mu, baseline, scale) to the log density and, from the same pass, its derivative in mu."""

    n_outputs = 2

    def compute(self, *inputs: Any) -> tuple[Floats, Floats]:
        y, mu, baseline, scale = inputs
        return mixture.log_density(*mixture.ascending(baseline), mixture.Rows(self._kernel(scale), mu, y))

    def pullback(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> Any:
        if not _unused(cotangents[1]):
            return self._refuse(inputs, _NO_SECOND_DERIVATIVE)
        in_y, in_scale = KernelScores(self.family, self.lower, self.upper)(*inputs)
        weight = cotangents[0]
        in_baseline = self._refuse(inputs, NO_BASELINE_GRADIENT)[2]
        return [weight * in_y, weight * outputs[1], in_baseline, (weight * in_scale).sum()]
