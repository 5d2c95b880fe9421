"""PyTensor Ops that call NumPy code. Each takes float64 arrays, and runs on every CPU backend."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import cloudpickle
import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable

from pymc_dpglm.core import internals
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.shims import PortableOp

NO_SECOND_DERIVATIVE = "The DPGLM likelihood has first derivatives only."
_PICKLED = ("baselines", "families", "formula", "kernels", "model", "variable")
"""The folders whose classes an Op may hold."""


class NumPyOp(PortableOp):
    """An Op whose `compute` is Python, and gives vectors like its first input."""

    __props__: tuple[str, ...] = ()
    n_outputs: ClassVar[int] = 1

    def compute(self, *inputs: Any) -> Any:
        raise NotImplementedError

    def run(self, inputs: Any) -> Any:
        # With the first input always in one layout, the numerics are compiled for that one only.
        return self.compute(np.array(inputs[0]), *inputs[1:])

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(value).astype("float64") for value in inputs]
        return Apply(self, tensors, [tensors[0].type() for _ in range(self.n_outputs)])

    def perform(self, node: Apply, inputs: list[Floats], outputs: list[list[Any]]) -> None:
        results = self.run(inputs)
        for output, result in zip(outputs, results if self.n_outputs > 1 else [results], strict=True):
            output[0] = result

    def pullback(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> Any:
        return self.refuse(inputs, NO_SECOND_DERIVATIVE)

    def refuse(self, inputs: list[Variable], reason: str) -> list[Variable]:
        return [grad_not_implemented(self, index, value, reason) for index, value in enumerate(inputs)]


@internals.register_for_numba(NumPyOp)
def _for_numba(op: NumPyOp, *args: Any, **kwargs: Any) -> tuple[Callable[..., Any], str]:
    """Under the Numba backend, step out to Python for a few microseconds a call.

    The kernels are SciPy's, which compiled code cannot call, and any call may need one: for new atoms, or for a mean
    beyond them. It also spares optimising the numerics again inside every model.
    """
    vector, run = numba.float64[::1], op.run
    result_type = vector if op.n_outputs == 1 else numba.types.UniTuple(vector, op.n_outputs)

    @internals.numba_njit
    def call_python(*inputs: Any) -> Any:
        with numba.objmode(result=result_type):
            result = run(inputs)
        return result

    # The cached code holds a pickle of the Op, so it must not outlive a change to the classes in that pickle.
    package = Path(__file__).parent.parent
    sources = sorted(path for folder in _PICKLED for path in (package / folder).rglob("*.py"))
    properties = [getattr(op, name) for name in op.__props__]
    properties = [value.key() if hasattr(value, "key") else getattr(value, "digest", value) for value in properties]
    text = f"{type(op)} {properties}".encode() + b"".join(path.read_bytes() for path in sources)
    # A kernel of the user's own script is pickled whole, so its code is part of the key too.
    owners = op, getattr(op, "family", None)
    text += cloudpickle.dumps([type(getattr(owner, "kernel", None)) for owner in owners])
    return call_python, hashlib.sha256(text).hexdigest()


def is_unused(cotangent: Variable) -> bool:
    return isinstance(cotangent.type, DisconnectedType)
