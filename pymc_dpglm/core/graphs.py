"""Small tools for evaluating pieces of a PyMC model's graph."""

import contextlib
import functools
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import get_mode, optdb
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.rewriting.basic import dfs_rewriter, node_rewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Add, Mul
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable

from pymc_dpglm.core import internals
from pymc_dpglm.core.templates import shared_function

Point: TypeAlias = dict[str, np.ndarray]


@node_rewriter([Elemwise])
def _in_pairs(fgraph: Any, node: Apply) -> list[Variable] | None:
    """Uncompiled, a sum or product of three arrays is taken element by element, a thousand times slower."""
    if len(node.inputs) < 3 or not isinstance(node.op.scalar_op, Add | Mul):
        return None
    dtype = node.outputs[0].dtype
    return [functools.reduce(Elemwise(node.op.scalar_op), (value.astype(dtype) for value in node.inputs))]


@node_rewriter([OpFromGraph])
def _inlined(fgraph: Any, node: Apply) -> list[Variable] | None:
    """PyTensor 3 compiles the inner graph of such an Op to C, whatever the mode. Its own rewrites bring some in."""
    return None if internals.missing(internals.inline_ofg_node) else internals.inline_ofg_node(node)


optdb.register("dpglm_inlined", dfs_rewriter(_inlined), position=49.3)
optdb.register("dpglm_in_pairs", dfs_rewriter(_in_pairs), position=49.4)
UNCOMPILED = get_mode("FAST_COMPILE").including("dpglm_inlined", "dpglm_in_pairs")
"""The mode for a function that is called too few times to repay compiling."""
AS_WRITTEN = UNCOMPILED.clone(optimizer=RewriteDatabaseQuery(["dpglm_inlined", "dpglm_in_pairs"]))
"""For one that is called once or twice on small arrays, and would not even repay simplifying."""


def is_random(expression: Any) -> bool:
    """Whether the expression depends on a random variable."""
    return isinstance(expression, Variable) and any(
        var.owner is not None and isinstance(var.owner.op, RandomVariable | MeasurableOp)
        for var in ancestors([expression])
    )


def known_value(expression: Any) -> np.ndarray | None:
    """The value of a number or of an expression in data. None if it is random or has a free input."""
    if not isinstance(expression, Variable):
        return np.asarray(expression)
    inputs = (var for var in ancestors([expression]) if var.owner is None)
    if is_random(expression) or not all(hasattr(var, "data") or hasattr(var, "get_value") for var in inputs):
        return None
    return np.asarray(expression.eval(mode=UNCOMPILED))


def depends_on(expressions: Iterable[Variable], targets: Sequence[Variable], stop_at: Iterable[Variable] = ()) -> bool:
    """Whether any target is among the expressions' ancestors, looking no further up than `stop_at`."""
    return any(var in targets for var in ancestors(list(expressions), blockers=list(stop_at)))


class PointFunction:
    """Expressions in a model's value variables, compiled to take a point and then any extra inputs."""

    def __init__(
        self, model: pm.Model, outputs: Sequence[Variable], extra: Sequence[Variable] = (), **compile_kwargs: Any
    ) -> None:
        used = set(ancestors(outputs))
        self.inputs = [var for var in model.value_vars if var in used]
        self._function = shared_function([*self.inputs, *extra], outputs, **compile_kwargs)

    def __call__(self, point: Mapping[str, np.ndarray], *extra: np.ndarray) -> list[np.ndarray]:
        return self._function(*(np.asarray(point[var.name], var.dtype) for var in self.inputs), *extra)


def at_start(model: pm.Model, expressions: Sequence[Any]) -> list[np.ndarray]:
    """The values of expressions in the model's random variables, at its initial point."""
    outputs = model.replace_rvs_by_values([pt.as_tensor(expression) for expression in expressions])
    function = PointFunction(model, outputs, mode=UNCOMPILED)
    return function(model.initial_point(random_seed=0) if function.inputs else {})


PYTENSOR_IN_USE = threading.RLock()
"""PyTensor sets its global mode whenever it builds a function, and restores it after. Threads that overlapped would
restore what another had set, so fits take turns."""


@contextlib.contextmanager
def uncompiled() -> Iterator[None]:
    """A context in which PyMC compiles nothing, such as the function that records each draw."""
    with PYTENSOR_IN_USE, pytensor.config.change_flags(mode=UNCOMPILED):
        yield
