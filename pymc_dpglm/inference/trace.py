"""Draws of a model's value variables, as the trace that `pm.sample` would return."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor import TensorVariable

from pymc_dpglm.core.graphs import UNCOMPILED, Point, known_value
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


def values_at(model: pm.Model, variables: list[TensorVariable], draws: Point) -> Point:
    """From draws of the value variables, one a row, those of these variables."""
    stacked = {var: pt.tensor(dtype=var.dtype, shape=(None, *var.type.shape)) for var in model.value_vars}
    outputs = vectorize_graph(model.replace_rvs_by_values(variables), stacked)
    function = pytensor.function(list(stacked.values()), outputs, mode=UNCOMPILED, on_unused_input="ignore")
    return dict(zip((var.name for var in variables), function(*(draws[var.name] for var in stacked)), strict=True))


def as_trace(model: pm.Model, draws: Point, chains: int) -> Any:
    """`draws` has one row a draw. They are dealt out to this many chains, so that the trace has its usual shape."""
    found, size = values_at(model, [*model.free_RVs, *model.deterministics], draws), len(next(iter(draws.values())))
    posterior = {name: values.reshape(chains, size // chains, *values.shape[1:]) for name, values in found.items()}
    groups = {
        "posterior": _dataset(model, posterior, {"chain": np.arange(chains), "draw": np.arange(size // chains)}),
        "observed_data": _dataset(
            model, {var.name: known_value(model.rvs_to_values[var]) for var in model.observed_RVs}, {}
        ),
        "constant_data": _dataset(model, {var.name: var.get_value(borrow=True) for var in model.data_vars}, {}),
    }
    return trace_from(groups)
