"""Draws of a model's value variables, as the trace that `pm.sample` would return."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.backends.ndarray import NDArray
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor import TensorVariable

from pymc_dpglm.core.graphs import AS_WRITTEN, Point, known_value
from pymc_dpglm.core.shims import trace_from


def _dataset(model: pm.Model, arrays: Mapping[str, Any], leading: dict[str, Any]) -> xr.Dataset:
    variables, coords = {}, dict(leading)
    for name, values in arrays.items():
        shape = np.shape(values)[len(leading) :]
        dims = model.named_vars_to_dims.get(name) or [f"{name}_dim_{k}" for k in range(len(shape))]
        for dim, size in zip(dims, shape, strict=True):
            coords[dim] = np.arange(size) if model.coords.get(dim) is None else list(model.coords[dim])
        variables[name] = (*leading, *dims), values
    return xr.Dataset(variables, coords)


def _for_all_draws(model: pm.Model, outputs: list[TensorVariable]) -> Callable[[Point], list[np.ndarray]]:
    """The function from draws of the value variables, one a row, to those of these expressions in them."""
    stacked = {var: pt.tensor(dtype=var.dtype, shape=(None, *var.type.shape)) for var in model.value_vars}
    function = pytensor.function(
        list(stacked.values()), vectorize_graph(outputs, stacked), mode=AS_WRITTEN, on_unused_input="ignore"
    )
    return lambda draws: function(*(draws[var.name] for var in stacked))


def values_of(model: pm.Model, variables: list[TensorVariable]) -> Callable[[Point], Point]:
    """The function from draws of the value variables, one a row, to those of these variables."""
    function, names = _for_all_draws(model, model.replace_rvs_by_values(variables)), [var.name for var in variables]
    return lambda draws: dict(zip(names, function(draws), strict=True))


class _Deferred(NDArray):
    """A chain's record that keeps only the value variables, and finds all the others at once when the chain ends."""

    samples: Point
    complete: Callable[[Point], list[np.ndarray]] | None = None

    def __copy__(self) -> "_Deferred":
        """PyMC makes a copy for each chain."""
        other = _Deferred(
            None, self.model, self.vars, fn=self.fn, var_shapes=self.var_shapes, var_dtypes=self.var_dtypes
        )
        other.complete = self.complete
        return other

    def record(self, point: Point, *args: Any, **kwargs: Any) -> None:
        super().record({name: point[name] for name in self.varnames}, *args, **kwargs)

    def close(self) -> None:
        super().close()
        if self.complete is not None and len(self):
            self.vars = self.model.unobserved_value_vars
            self.varnames = [var.name for var in self.vars]
            self.samples, self.complete = dict(zip(self.varnames, self.complete(self.samples), strict=True)), None


def recording(model: pm.Model, options: dict[str, Any]) -> dict[str, Any]:
    """Options of `pm.sample` for a model that is not compiled, whose variables are slow to find draw by draw."""
    if options.keys() & {"trace", "callback"}:
        return options
    trace = _Deferred(model=model, vars=model.value_vars)
    trace.complete = _for_all_draws(model, model.unobserved_value_vars)
    return options | {"trace": trace}


def recorded_values(model: pm.Model) -> Callable[[Point], Point]:
    """`values_of` all the variables that a trace holds."""
    return values_of(model, [*model.free_RVs, *model.deterministics])


def as_trace(model: pm.Model, found: Point, chains: int, statistics: Point | None = None) -> Any:
    """The `recorded_values` have one row a draw, and are dealt out to the chains. `statistics` are (chain, draw)."""
    size = len(next(iter(found.values())))
    posterior = {name: values.reshape(chains, size // chains, *values.shape[1:]) for name, values in found.items()}
    coords = {"chain": np.arange(chains), "draw": np.arange(size // chains)}
    groups = {
        "posterior": _dataset(model, posterior, coords),
        "observed_data": _dataset(
            model, {var.name: known_value(model.rvs_to_values[var]) for var in model.observed_RVs}, {}
        ),
        "constant_data": _dataset(model, {var.name: var.get_value(borrow=True) for var in model.data_vars}, {}),
    }
    if statistics is not None:
        groups["sample_stats"] = _dataset(model, statistics, coords)
    return trace_from(groups)
