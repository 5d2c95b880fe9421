"""PyTensor Ops for the sums of `sums.py`. Numba calls them natively, and other backends by `perform`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply, Variable

from pymc_dpglm.core import internals
from pymc_dpglm.core.shims import PortableOp
from pymc_dpglm.families.shifted import equations, sums, table
from pymc_dpglm.numerics.compiling import SOURCE_DIGEST

_WITH_PULLBACKS = {
    "summed_cumulant": sums,
    "tabled_cumulant": table,
    "log_between": sums,
    "probit_offset": sums,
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
        results = equations.on_fresh_copies(self.function)(*inputs)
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
def _for_numba(op: _VectorOp, node: Apply, *args: Any, **kwargs: Any) -> tuple[Callable[..., Any], str]:
    function = op.function

    def one(*vectors: Any) -> Any:
        return np.zeros(len(vectors[0]))

    def three(*vectors: Any) -> Any:
        return np.zeros(len(vectors[0])), np.zeros(len(vectors[1])), np.zeros(len(vectors[2]))

    def four(*vectors: Any) -> Any:
        return (
            np.zeros(len(vectors[0])),
            np.zeros(len(vectors[1])),
            np.zeros(len(vectors[2])),
            np.zeros(len(vectors[3])),
        )

    # Numba must know a tuple's length when it compiles.
    zeros = internals.numba_njit({1: one, 3: three, 4: four}[len(node.outputs)])

    @internals.numba_njit
    def call(*vectors: Any) -> Any:
        out = zeros(*vectors)
        function(*vectors, out)
        return out

    return call, f"{op.function_name}_{SOURCE_DIGEST}"
