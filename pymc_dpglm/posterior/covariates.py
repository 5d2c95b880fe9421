"""The covariates that a model's data containers reveal, for tables and plots."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

_RESERVED = ("obs", "at", "mean", "lower", "upper")


def covariates(model: pm.Model, data: dict[str, np.ndarray], n_rows: int) -> dict[str, np.ndarray]:
    """One column for each vector, and for each column of a matrix, that has a value a row."""
    columns = {}
    for name, values in data.items():
        if values.ndim == 1 and len(values) == n_rows:
            columns[name] = values
        elif values.ndim == 2 and len(values) == n_rows:
            labels = model.coords.get(model.named_vars_to_dims.get(name, (None, None))[1])
            for index in range(values.shape[1]):
                label = None if labels is None else str(labels[index])
                taken = label is None or label in columns or label in data
                columns[f"{name}[{index if label is None else label}]" if taken else str(label)] = values[:, index]
    return for_tables(columns)


def index_names(expressions: list[TensorVariable]) -> frozenset[str]:
    """Of the data that pick elements of an array, as a group's number does."""
    picks = (var.owner for var in ancestors(expressions) if var.owner and "Subtensor" in type(var.owner.op).__name__)
    indices = [index for node in picks for index in node.inputs[1:] if getattr(index, "ndim", 0)]
    return frozenset(var.name for var in ancestors(indices) if var.name and var.owner is None)


def table_name(name: str) -> str:
    return f"{name}_data" if name in _RESERVED else name


def for_tables(columns: Mapping[str, Any]) -> dict[str, Any]:
    """Arrays under the names that tables give them. A categorical stays one, and so keeps its levels' order."""
    return {
        table_name(name): values if isinstance(values, pd.Categorical) else np.asarray(values)
        for name, values in columns.items()
    }


def groups_by(by: Any, known: Mapping[str, Any], n_rows: int) -> tuple[np.ndarray, dict[str, Any]]:
    """Each row's group, numbered in the order of the labels, and the columns that label the groups.

    `by` is None, one or several names among the `known` covariates, or one label a row.
    """
    if by is None:
        return np.zeros(n_rows, np.intp), {}
    names = [by] if isinstance(by, str) else by
    listed = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    unknown = [name for name in names if table_name(name) not in known] if listed else []
    if listed and names and not unknown:
        columns = {table_name(name): known[table_name(name)] for name in names}
    elif np.shape(by) == (n_rows,):
        name = getattr(by, "name", None)
        columns = {table_name("group" if name is None else str(name)): getattr(by, "array", by)}
    else:
        fault = f"No covariate is named {unknown[0]!r}" if unknown else f"by has shape {np.shape(by)}"
        raise ValueError(
            f"{fault}. Pass as by one label for each of the {n_rows} rows, or the names of covariates among: "
            f"{', '.join(known) or 'none'}."
        )
    frame = pd.DataFrame(columns)
    if missing := int(frame.isna().any(axis=1).sum()):
        raise ValueError(f"by has no label for {missing} row(s). Give them one, or leave those rows out.")
    codes = frame.groupby(list(columns), observed=True).ngroup().to_numpy()
    first = frame.iloc[np.unique(codes, return_index=True)[1]]
    return codes, for_tables({name: first[name].array for name in columns})
