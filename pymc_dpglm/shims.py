"""Everything that differs between PyMC 5 (PyTensor 2) and PyMC 6 (PyTensor 3)."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from scipy import special

PYMC_5 = pm.__version__.startswith("5.")


class PortableOp(Op):
    """An Op whose outputs all have the shape of its first input. Subclasses define `pullback`."""

    if PYMC_5:

        def L_op(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> Any:
            return self.pullback(inputs, outputs, cotangents)

        def infer_shape(self, fgraph: Any, node: Apply, shapes: list[Any]) -> list[Any]:
            return [shapes[0]] * len(node.outputs)

    else:

        def infer_shape(self, node: Apply, shapes: list[Any]) -> list[Any]:  # type: ignore[misc]
            return [shapes[0]] * len(node.outputs)


def register_numba_op(op_type: type[Op], build: Callable[[Any], tuple[Callable[..., Any], str]]) -> None:
    """Give the Numba backend `build(op)`, a function and the key under which it may be cached."""
    from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

    @register_funcify_and_cache_key(op_type)
    def funcify(op: Op, *args: Any, **kwargs: Any) -> tuple[Callable[..., Any], str]:
        function, key = build(op)
        return numba_njit(function), key


def register_numba_draw(op_type: type[Op], build: Callable[[Any], tuple[Callable[..., Any], int]]) -> None:
    """Give the Numba backend `build(op)`, a function that makes one draw and the version of its code."""
    from pytensor.link.numba.dispatch.basic import numba_njit
    from pytensor.link.numba.dispatch.random import numba_core_rv_funcify

    @numba_core_rv_funcify.register(op_type)
    def funcify(op: Op, node: Apply) -> tuple[Callable[..., Any], int]:
        function, version = build(op)
        return numba_njit(function), version


def leave_one_out_weights(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pareto-smoothed weights for each row of a (rows, draws) array, and each row's Pareto k."""
    if PYMC_5:
        import arviz

        log_weights, pareto_k = arviz.psislw(-log_likelihood)
    else:
        from arviz_stats.base import array_stats

        log_weights, pareto_k = array_stats.psislw(log_likelihood)  # This one changes the sign itself.
    return special.softmax(log_weights, axis=-1), pareto_k


def trace_group(idata: Any, name: str) -> Any:
    """A group of an InferenceData or a DataTree as a Dataset, or None if it has no such group."""
    group = getattr(idata, name, None)
    return group.to_dataset() if hasattr(group, "to_dataset") else group
