"""PyTensor Ops around the compiled numerics. Each takes float64 vectors, and runs on every CPU backend."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable

from pymc_dpglm.numerics import levy, mixture, tilting
from pymc_dpglm.numerics.compiling import Floats, source_hash
from pymc_dpglm.numerics.families import Family
from pymc_dpglm.shims import PortableOp, register_numba_op

NO_BASELINE_GRADIENT = (
    "A DPGLM has no gradient in its baseline, so variational inference and NUTS alone cannot fit it. "
    "Use pm.sample() with its default sampler, which gives the baseline to pymc_dpglm.CRMStep."
)
_NO_SECOND_DERIVATIVE = "The DPGLM likelihood has first derivatives only."


@functools.cache
def code_version() -> str:
    """A digest of all the source that the Numba backend compiles into a model."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(source_hash().encode() + sources).hexdigest()


class _CompiledOp(PortableOp):
    """An Op defined by one function that both Python and Numba can run.

    The function copies its inputs, so that the numerics are compiled for one array layout only.
    """

    __props__: tuple[str, ...] = ()
    n_outputs: ClassVar[int] = 1

    def function(self) -> Callable[..., Any]:
        raise NotImplementedError

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(value).astype("float64") for value in inputs]
        return Apply(self, tensors, [tensors[0].type() for _ in range(self.n_outputs)])

    def perform(self, node: Apply, inputs: list[Floats], outputs: list[list[Any]]) -> None:
        results = self.function()(*inputs)
        for output, result in zip(outputs, results if self.n_outputs > 1 else [results], strict=True):
            output[0] = result

    def _refuse(self, inputs: list[Variable], reason: str) -> list[Variable]:
        return [grad_not_implemented(self, index, value, reason) for index, value in enumerate(inputs)]


def _unused(cotangent: Variable) -> bool:
    return isinstance(cotangent.type, DisconnectedType)


class LevyTail(_CompiledOp):
    """E1(exp(x))."""

    def function(self) -> Callable[..., Any]:
        def levy_tail(log_jumps: Floats) -> Floats:
            return levy.tails(log_jumps.copy())

        return levy_tail

    def pullback(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> Any:
        return [-cotangents[0] * pt.exp(-pt.exp(inputs[0]))]


class InverseLevyTail(_CompiledOp):
    """The x at which E1(exp(x)) is the input."""

    def function(self) -> Callable[..., Any]:
        def inverse_levy_tail(counts: Floats) -> Floats:
            return levy.inverse_tails(counts.copy())

        return inverse_levy_tail


class Tilt(_CompiledOp):
    """(mu, baseline) to theta and b''(theta), both zero beyond the atoms."""

    n_outputs = 2

    def function(self) -> Callable[..., Any]:
        def tilt(mu: Floats, baseline: Floats) -> tuple[Floats, Floats]:
            atoms, log_weights = mixture.ascending(baseline.copy())
            tilted = tilting.tilts(atoms, log_weights, mu.copy())
            return tilted.theta, tilted.variance

        return tilt

    def pullback(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> Any:
        if not _unused(cotangents[1]):
            return self._refuse(inputs, _NO_SECOND_DERIVATIVE)
        variance = outputs[1]
        in_mu = pt.switch(variance > 0, cotangents[0] / variance, 0.0)
        return [in_mu, self._refuse(inputs, NO_BASELINE_GRADIENT)[1]]


class _RowsOp(_CompiledOp):
    """(y, mu, baseline, scale) to two vectors."""

    __props__ = ("family", "lower", "upper")
    n_outputs = 2
    routine: ClassVar[Callable[..., tuple[Floats, Floats]]]

    def __init__(self, family: type[Family], lower: float, upper: float) -> None:
        self.family, self.lower, self.upper = family, lower, upper

    def function(self) -> Callable[..., Any]:
        routine, family, lower, upper = type(self).routine, self.family, self.lower, self.upper

        def over_rows(y: Floats, mu: Floats, baseline: Floats, scale: np.ndarray) -> tuple[Floats, Floats]:
            atoms, log_weights = mixture.ascending(baseline.copy())
            rows = mixture.Rows(family(scale.item(), lower, upper), mu.copy(), y.copy())
            return routine(atoms, log_weights, rows)

        return over_rows


class KernelScores(_RowsOp):
    """The log density's derivatives in y and in the scale. They cost more, and few models ask for them."""

    routine = mixture.kernel_scores

    def pullback(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> Any:
        return self._refuse(inputs, _NO_SECOND_DERIVATIVE)


class LogDensity(_RowsOp):
    """The log density and, from the same pass, its derivative in mu."""

    routine = mixture.log_density

    def pullback(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> Any:
        if not _unused(cotangents[1]):
            return self._refuse(inputs, _NO_SECOND_DERIVATIVE)
        in_y, in_scale = KernelScores(self.family, self.lower, self.upper)(*inputs)
        weight = cotangents[0]
        in_baseline = self._refuse(inputs, NO_BASELINE_GRADIENT)[2]
        return [weight * in_y, weight * outputs[1], in_baseline, (weight * in_scale).sum()]


def _for_numba(op: _CompiledOp) -> tuple[Callable[..., Any], str]:
    return op.function(), hashlib.sha256(f"{type(op)} {op._props()} {code_version()}".encode()).hexdigest()


register_numba_op(_CompiledOp, _for_numba)
