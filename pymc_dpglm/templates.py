"""Compiled functions that graphs of the same form share, so that a model rebuilt on new data compiles nothing."""

import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorType

_MOST_KEPT = 200
_LONGEST_SHAPE = 8


class _Kept(threading.local):
    """A compiled function has working storage, so each thread keeps its own."""

    def __init__(self) -> None:
        self.functions: dict[Hashable, Any] = {}


_kept = _Kept()


def _is_data(leaf: Variable) -> bool:
    """Round numbers and shapes stay in the graph, where rewrites can use them."""
    if not isinstance(leaf.type, TensorType):
        return False
    if not isinstance(leaf, Constant):
        return hasattr(leaf, "get_value")
    if leaf.data.size > _LONGEST_SHAPE:
        return True
    with np.errstate(over="ignore"):
        return leaf.dtype == "float64" and not np.array_equal(leaf.data, leaf.data.astype("float32"), equal_nan=True)


def _form(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> tuple[tuple[Any, ...], list[Variable]]:
    """Everything about a graph but the values of its data, and those data in the order met."""
    places = {var: place for place, var in enumerate(inputs)}
    form: list[Any] = [var.type for var in inputs]
    data = []

    def place_of(var: Variable) -> int:
        if var not in places:
            places[var] = len(places)
            if _is_data(var):
                data.append(var)
                form.append(var.type)
            else:
                form.append(var.signature() if isinstance(var, Constant) else var)
        return places[var]

    for node in toposort(outputs, blockers=inputs):
        form.append((node.op, *map(place_of, node.inputs), *(var.type for var in node.outputs)))
        places.update({var: len(places) + rank for rank, var in enumerate(node.outputs)})
    form.append(tuple(map(place_of, outputs)))
    return tuple(form), data


def _compile(inputs: Sequence[Variable], outputs: Sequence[Variable], options: dict[str, Any]) -> Any:
    arguments = [pytensor.In(var, borrow=True) for var in inputs]
    function = pm.compile(arguments, list(outputs), on_unused_input="ignore", **options)
    function.trust_input = True
    return function


def shared_function(
    inputs: Sequence[Variable], outputs: Sequence[Variable], **compile_kwargs: Any
) -> Callable[..., list[np.ndarray]]:
    """A function that trusts its inputs' types. Any draws in the outputs are the same in every call."""
    if rngs := find_rng_nodes(outputs):
        function = _compile(inputs, outputs, compile_kwargs)

        def reseeded(*values: np.ndarray) -> list[np.ndarray]:
            reseed_rngs(rngs, 0)
            return function(*values)

        return reseeded

    form, data = _form(inputs, outputs)
    key, functions = (form, len(inputs), pytensor.config.mode, *compile_kwargs.items()), _kept.functions
    try:
        function = functions.pop(key, None)
    except TypeError:  # A user's Op, or an option, cannot be hashed.
        return _compile(inputs, outputs, compile_kwargs)
    if function is None:
        stand_ins = {var: var.type() for var in (*inputs, *data)}
        function = _compile(list(stand_ins.values()), clone_replace(list(outputs), stand_ins), compile_kwargs)
    functions[key] = function
    if len(functions) > _MOST_KEPT:
        del functions[next(iter(functions))]
    cells = [
        [np.require(var.data, requirements=["C", "W"])] if isinstance(var, Constant) else var.container.storage
        for var in data
    ]
    return lambda *values: function(*values, *(cell[0] for cell in cells))
