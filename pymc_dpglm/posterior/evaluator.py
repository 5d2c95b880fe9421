"""The values of a model's expressions in each posterior draw, at the fitted data or at new ones."""

import functools
from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_dpglm.baselines.crm import is_baseline
from pymc_dpglm.core.graphs import UNCOMPILED, is_random
from pymc_dpglm.core.shims import trace_group
from pymc_dpglm.posterior.terms import foreign_trace
from pymc_dpglm.variable.term import is_own_data


def fitted_data(idata: Any, model: pm.Model) -> dict[str, np.ndarray]:
    """Each `pm.Data` as it was when the model was sampled, even if `pm.set_data` has changed it since."""
    constant, observed = (trace_group(idata, name) or xr.Dataset() for name in ("constant_data", "observed_data"))
    values = {}
    for variable in model.data_vars:
        owners = [rv.name for rv in model.observed_RVs if model.rvs_to_values[rv] is variable]
        places = [(constant, variable.name), *((observed, name) for name in [variable.name, *owners] if owners)]
        stored = [group[name].values for group, name in places if name in group]
        value = stored[0] if stored else variable.eval(mode=UNCOMPILED)
        values[variable.name] = np.asarray(value).reshape(()) if variable.ndim == 0 else np.asarray(value)
    return values


def interventions(idata: Any, model: pm.Model) -> dict[str, np.ndarray]:
    """What `pm.do` has put in the place of data or of variables, since this trace was sampled."""
    names = ("constant_data", "observed_data", "posterior", "prior")
    groups = [group for name in names if (group := trace_group(idata, name)) is not None]
    found = {}
    for variable in model.data_vars:
        stored = [group[variable.name].values for group in groups if variable.name in group]
        if stored and not is_own_data(variable):
            value = np.asarray(variable.eval(mode=UNCOMPILED))
            if not np.array_equal(value.ravel(), stored[0].ravel(), equal_nan=True):
                found[variable.name] = value
    return found


def _in_the_models_order(model: pm.Model, name: str, given: Any) -> Any:
    """A data frame's columns are matched by name to the coords of a matrix, if it has them all."""
    dims = model.named_vars_to_dims.get(name, ())
    labels = model.coords.get(dims[1]) if len(dims) == 2 else None
    if isinstance(given, pd.DataFrame) and labels is not None and set(labels) <= set(given.columns):
        return given[list(labels)]
    return given


def with_new_data(
    model: pm.Model, fitted: dict[str, np.ndarray], data: Mapping[str, Any], indices: Container[str]
) -> dict[str, np.ndarray]:
    """Any named variable may be set, such as a mediator or a latent covariate. One number serves for all the rows.

    The `indices` pick elements of arrays.
    """
    values = dict(fitted)
    lengths = [len(given) for given in data.values() if np.ndim(given)]
    for name, given in data.items():
        if name not in model.named_vars:
            raise ValueError(f"The model has no pm.Data named {name!r}. It has: {', '.join(fitted) or 'none'}.")
        value, variable = np.asarray(_in_the_models_order(model, name, given)), model[name]
        if value.dtype.kind not in "biuf" or not np.isfinite(value).all():
            raise ValueError(f"The new {name} must be finite numbers, with none missing.")
        if value.ndim == 0 and variable.ndim == 1:
            value = np.full(lengths[0] if lengths else 1, value)
        if value.ndim != variable.ndim:
            old = fitted[name].shape if name in fitted else f"{variable.ndim} dimension(s)"
            raise ValueError(f"The new {name} has shape {value.shape}, but the fitted one has {old}.")
        if np.dtype(variable.dtype).kind != "f" and (value != value.astype(variable.dtype)).any():
            raise ValueError(f"The new {name} must be whole numbers, as the model holds it as {variable.dtype}.")
        if name in indices and name in fitted and (value < 0).any() and fitted[name].min() >= 0:
            raise ValueError(
                f"The new {name} has negative values, as pandas gives an unknown level, which would pick the last "
                "groups. For a new group give any fitted group's number, and name its effects in redraw=."
            )
        values[name] = value
    return values


class Inputs(NamedTuple):
    """`values(index)` gives those of the `stand_ins` in a draw. If they are all data, the expression `is_steady`."""

    expression: TensorVariable
    stand_ins: list[TensorVariable]
    values: Callable[[int], list[np.ndarray]]
    is_steady: bool


class Evaluator:
    """Evaluates expressions in each posterior draw, with given data. The model itself is never changed."""

    def __init__(self, model: pm.Model, posterior: xr.Dataset, data: dict[str, np.ndarray]) -> None:
        self._model, self.posterior = model, posterior
        self.n_draws = posterior.sizes["chain"] * posterior.sizes["draw"]
        self._data = {model[name]: values for name, values in data.items()}
        self._supplied: dict[TensorVariable, Callable[[int], np.ndarray]] = {}
        for variable in model.observed_RVs:
            values = model.rvs_to_values[variable]
            self._data.setdefault(variable, values.data if isinstance(values, Constant) else self.once(values))

    def supply(self, variable: TensorVariable, by_draw: Callable[[int], np.ndarray]) -> None:
        """From now on the variable takes these values, and not the trace's."""
        self._data.pop(variable, None)
        self._supplied[variable] = by_draw

    def sources(self, *expressions: TensorVariable) -> list[TensorVariable]:
        """The data and the random variables that these use, directly or through the variables that are supplied."""
        known = dict.fromkeys([*self._data, *self._model.free_RVs])
        ends = [variable for variable in known if variable not in self._supplied]
        used = set(ancestors(expressions, blockers=ends))
        return [variable for variable in ends if variable in used]

    def data_used(self, *expressions: TensorVariable) -> dict[str, np.ndarray]:
        return {var.name: self._data[var] for var in self.sources(*expressions) if var in self._data}

    def _draws_of(self, variable: TensorVariable) -> np.ndarray:
        if variable.name not in self.posterior:
            if not self.posterior.data_vars.keys() <= self._model.named_vars.keys():
                raise ValueError(foreign_trace(f"it has no draws of {variable.name}"))
            raise ValueError(
                f"The trace did not keep {'the baseline, ' * is_baseline(variable)}{variable.name}, which "
                f"predictions need. Sample again with {variable.name!r} among var_names, or leave var_names out. "
                "If it was added after sampling, name it in redraw=."
            )
        values = self.posterior[variable.name].transpose("chain", "draw", ...).values
        shape, expected = values.shape[2:], variable.type.shape
        if len(shape) != len(expected) or any(
            wanted not in (None, found) for wanted, found in zip(expected, shape, strict=True)
        ):
            raise ValueError(foreign_trace(f"its {variable.name} has shape {shape}, and the model's has {expected}"))
        return values.reshape(-1, *shape).astype(variable.dtype, copy=False)

    def inputs(self, expression: TensorVariable, kept: Sequence[TensorVariable] = ()) -> Inputs:
        """The expression on plain inputs, which stand for data, for supplied variables and for those in the trace."""
        known = list(dict.fromkeys([*self._data, *self._supplied, *self._model.free_RVs, *kept]))
        found = set(ancestors([expression], blockers=known))
        variables = [variable for variable in known if variable in found]
        # New values may have another length than the one that the model fixed.
        stand_ins = [
            pt.tensor(dtype=var.dtype, shape=[1 if size == 1 else None for size in self._data[var].shape])
            if var in self._data and var not in self._model.data_vars
            else var.type()
            for var in variables
        ]
        plain = clone_replace(expression, dict(zip(variables, stand_ins, strict=True)), rebuild_strict=False)
        sources = list(map(self._source, variables))
        is_steady = all(variable in self._data for variable in variables)
        return Inputs(plain, stand_ins, lambda index: [source(index) for source in sources], is_steady)

    def _source(self, variable: TensorVariable) -> Callable[[int], np.ndarray]:
        if variable in self._data:
            values = self._data[variable].astype(variable.dtype, copy=False)
            return lambda _: values
        return self._supplied.get(variable) or self._draws_of(variable).__getitem__

    def compile(self, expression: TensorVariable, *extra: TensorVariable, kept: Sequence[TensorVariable] = ()) -> Any:
        """A function of a draw's index and the extra inputs. The variables `kept` are read from the trace."""
        if expression in (*self._data, *self._model.free_RVs, *kept):
            return self._source(expression)
        plain, stand_ins, values, is_steady = self.inputs(expression, kept)
        if is_random(plain):
            raise ValueError("The DPGLM's parameters depend on a random variable that is not in the model.")
        # Canonicalising lifts a slice of rows through a linear predictor, so a block costs only its own rows.
        mode = UNCOMPILED.including("canonicalize")
        function = pytensor.function([*stand_ins, *extra], plain, mode=mode, on_unused_input="ignore")
        if is_steady and not extra:
            once = functools.cache(lambda: function(*values(0)))
            return lambda index: once()
        return lambda index, *more: function(*values(index), *more)

    def once(self, expression: TensorVariable) -> np.ndarray:
        return self.compile(expression)(0)

    def stored(self, expression: TensorVariable) -> Any:
        """Like `compile`, for an expression that no new data change. A `pm.Deterministic` is read from the trace."""
        return self.compile(expression, kept=[var for var in self._model.deterministics if var.name in self.posterior])
