"""PyTensor Ops for the sums of `numerics.shifted_sums`. Numba calls them natively, and other backends by `perform`."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply, Variable

from pymc_dpglm import internals
from pymc_dpglm.numerics import compiling, shifted, shifted_sums, shifted_table, vector_math
from pymc_dpglm.shims import PortableOp

_WITH_PULLBACKS = {
    "summed_cumulant": shifted_sums,
    "tabled_cumulant": shifted_table,
    "log_between": shifted_sums,
    "probit_offset": shifted_sums,
}


class _VectorOp(PortableOp):
    """Applies the compiled function that has this name to float64 vectors."""

    __props__ = ("function_name",)

    def __init__(self, function_name: str) -> None:
        self.function_name = function_name

    @property
    def function(self) -> Callable[..., Any]:
        return getattr(_WITH_PULLBACKS[self.function_name.removesuffix("_pullback")], self.function_name)

    def n_outputs(self, n_inputs: int) -> int:
        """Output k has the shape of input k."""
        raise NotImplementedError

    def make_node(self, *inputs: Any) -> Apply:
        vectors = [pt.as_tensor(value, ndim=1).astype("float64") for value in inputs]
        return Apply(self, vectors, [vector.type() for vector in vectors[: self.n_outputs(len(vectors))]])

    def infer_shape(self, *arguments: Any) -> list[Any]:
        shapes = arguments[-1]
        return list(shapes[: self.n_outputs(len(shapes))])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        results = shifted.on_fresh_copies(self.function)(*inputs)
        for output, result in zip(outputs, results if len(outputs) > 1 else [results], strict=True):
            output[0] = result


class SumOverAtoms(_VectorOp):
    """One value a row."""

    def n_outputs(self, n_inputs: int) -> int:
        return 1

    def pullback(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> Any:
        return _Pullback(f"{self.function_name}_pullback")(*inputs, *outputs, *cotangents)


class _Pullback(_VectorOp):
    """(a sum's inputs, its result, the result's cotangent) to the cotangent of each input."""

    def n_outputs(self, n_inputs: int) -> int:
        return n_inputs - 2

    def pullback(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> Any:
        reason = "The DPGLM likelihood has first derivatives only."
        return [grad_not_implemented(self, index, value, reason) for index, value in enumerate(inputs)]


@internals.register_for_numba(_VectorOp)
def _for_numba(op: _VectorOp, *args: Any, **kwargs: Any) -> tuple[Callable[..., Any], str]:
    function = op.function

    @internals.numba_njit
    def call(*vectors: Any) -> Any:
        return function(*vectors)

    files = [__file__, *(str(module.__file__) for module in (shifted_sums, shifted_table, vector_math, compiling))]
    sources = b"".join(Path(file).read_bytes() for file in files)
    return call, hashlib.sha256(op.function_name.encode() + sources).hexdigest()
