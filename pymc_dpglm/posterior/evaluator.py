"""The values of a model's expressions in each posterior draw, at the fitted data or at new ones."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_dpglm.baselines.crm import is_baseline
from pymc_dpglm.core.graphs import UNCOMPILED, is_random
from pymc_dpglm.core.shims import trace_group
from pymc_dpglm.posterior.terms import foreign_trace


def fitted_data(idata: Any, model: pm.Model) -> dict[str, np.ndarray]:
    """Each `pm.Data` as it was when the model was sampled, even if `pm.set_data` has changed it since."""
    groups = [group for name in ("constant_data", "observed_data") if (group := trace_group(idata, name)) is not None]
    values = {}
    for variable in model.data_vars:
        names = [variable.name, *(rv.name for rv in model.observed_RVs if model.rvs_to_values[rv] is variable)]
        stored = [group[name].values for group in groups for name in names if name in group]
        value = stored[0] if stored else variable.eval(mode=UNCOMPILED)
        values[variable.name] = np.asarray(value).reshape(()) if variable.ndim == 0 else np.asarray(value)
    return values


def with_new_data(model: pm.Model, fitted: dict[str, np.ndarray], data: Mapping[str, Any]) -> dict[str, np.ndarray]:
    values = dict(fitted)
    for name, given in data.items():
        if name not in fitted:
            raise ValueError(f"The model has no pm.Data named {name!r}. It has: {', '.join(fitted) or 'none'}.")
        value, variable = np.asarray(given), model[name]
        if value.dtype.kind not in "biuf" or not np.isfinite(value).all():
            raise ValueError(f"The new {name} must be finite numbers, with none missing.")
        if value.ndim != variable.ndim:
            raise ValueError(f"The new {name} has shape {value.shape}, but the fitted one has {fitted[name].shape}.")
        if np.dtype(variable.dtype).kind != "f" and (value != value.astype(variable.dtype)).any():
            raise ValueError(f"The new {name} must be whole numbers, as the model holds it as {variable.dtype}.")
        values[name] = value
    return values


class Evaluator:
    """Evaluates expressions in each posterior draw, with given data. The model itself is never changed."""

    def __init__(self, model: pm.Model, posterior: xr.Dataset, data: dict[str, np.ndarray]) -> None:
        self._model, self.posterior, self._data = model, posterior, data
        self.n_draws = posterior.sizes["chain"] * posterior.sizes["draw"]

    def data_used(self, *expressions: TensorVariable | None) -> dict[str, np.ndarray]:
        used = set(ancestors([each for each in expressions if each is not None], blockers=self._model.free_RVs))
        return {name: value for name, value in self._data.items() if self._model[name] in used}

    def _draws_of(self, variable: TensorVariable) -> np.ndarray:
        if variable.name not in self.posterior:
            if not self.posterior.data_vars.keys() <= self._model.named_vars.keys():
                raise ValueError(foreign_trace(f"it has no draws of {variable.name}"))
            raise ValueError(
                f"The trace did not keep {'the baseline, ' * is_baseline(variable)}{variable.name}, which "
                f"predictions need. Sample again with {variable.name!r} among var_names, or leave var_names out."
            )
        values = self.posterior[variable.name].transpose("chain", "draw", ...).values
        shape, expected = values.shape[2:], variable.type.shape
        if len(shape) != len(expected) or any(
            wanted not in (None, found) for wanted, found in zip(expected, shape, strict=True)
        ):
            raise ValueError(foreign_trace(f"its {variable.name} has shape {shape}, and the model's has {expected}"))
        return values.reshape(-1, *shape).astype(variable.dtype, copy=False)

    def compile(self, expression: TensorVariable, *extra: TensorVariable, kept: Sequence[TensorVariable] = ()) -> Any:
        """A function of a draw's index and the extra inputs. The variables `kept` are read from the trace."""
        model = self._model
        observed = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        while used := {rv: observed[rv] for rv in ancestors([expression], blockers=model.basic_RVs) if rv in observed}:
            expression = clone_replace(expression, used)
        found = set(ancestors([expression], blockers=[*model.free_RVs, *kept]))
        variables = [var for var in (*model.free_RVs, *kept) if var in found]
        if expression in variables:
            return self._draws_of(expression).__getitem__
        names = [name for name in self._data if model[name] in found]
        stand_ins = {var: var.type() for var in (*variables, *(model[name] for name in names))}
        expression = clone_replace(expression, stand_ins)
        if is_random(expression):
            raise ValueError("The DPGLM's parameters depend on a random variable that is not in the model.")
        # Canonicalising lifts a slice of rows through a linear predictor, so a block costs only its own rows.
        mode = UNCOMPILED.including("canonicalize")
        function = pytensor.function([*stand_ins.values(), *extra], expression, mode=mode, on_unused_input="ignore")
        draws = [self._draws_of(var) for var in variables]
        data = [self._data[name].astype(model[name].dtype, copy=False) for name in names]
        if not (draws or extra):
            once = functools.cache(lambda: function(*data))
            return lambda index: once()
        return lambda index, *more: function(*(values[index] for values in draws), *data, *more)

    def once(self, expression: TensorVariable) -> np.ndarray:
        return self.compile(expression)(0)

    def stored(self, expression: TensorVariable) -> Any:
        """Like `compile`, for an expression that no new data change. A `pm.Deterministic` is read from the trace."""
        return self.compile(expression, kept=[var for var in self._model.deterministics if var.name in self.posterior])
