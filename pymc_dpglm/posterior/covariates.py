"""The covariates that a model's data containers reveal, for tables and plots."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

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


def table_name(name: str) -> str:
    return f"{name}_data" if name in _RESERVED else name


def for_tables(columns: Mapping[str, Any]) -> dict[str, np.ndarray]:
    return {table_name(name): np.asarray(values) for name, values in columns.items()}
