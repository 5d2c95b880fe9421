"""Compiled functions that graphs of the same form share, so that a model rebuilt on new data compiles nothing."""

import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor import TensorType
from pytensor.tensor.random.type import RandomGeneratorType

_MOST_KEPT = 200
"""Compiled functions a thread. A model needs a handful, so this serves dozens of forms in bounded memory."""
_LONGEST_SHAPE = 8
"""A constant with more entries than any array has dimensions is data."""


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


def _settings() -> tuple[Hashable, ...]:
    """What `pm.compile` reads besides its arguments: PyTensor's flags, and whether the open model checks bounds."""
    model, config = pm.Model.get_context(error_if_none=False), pytensor.config
    return model is None or model.check_bounds, config.mode, config.linker, config.optimizer, config.floatX


def shared_function(
    inputs: Sequence[Variable], outputs: Sequence[Variable], **compile_kwargs: Any
) -> Callable[..., list[np.ndarray]]:
    """A function that trusts its inputs' types. Any draws in the outputs are the same in every call."""
    leaves = [var for var in graph_inputs(outputs) if hasattr(var, "set_value")]
    if rngs := [var for var in leaves if isinstance(var.type, RandomGeneratorType)]:
        function = _compile(inputs, outputs, compile_kwargs)

        def reseeded(*values: np.ndarray) -> list[np.ndarray]:
            for shared, rng in zip(rngs, np.random.default_rng(0).spawn(len(rngs)), strict=True):
                shared.set_value(rng, borrow=True)
            return function(*values)

        return reseeded

    form, data = _form(inputs, outputs)
    key, functions = (form, len(inputs), _settings(), *compile_kwargs.items()), _kept.functions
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
