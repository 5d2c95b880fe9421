"""A DPGLM term's means, baseline and kernel in each posterior draw."""

import copy
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_dpglm import checks
from pymc_dpglm.distributions import crm
from pymc_dpglm.graphs import UNCOMPILED, is_random
from pymc_dpglm.numerics.compiling import Floats, Ints
from pymc_dpglm.numerics.domains import interior
from pymc_dpglm.posterior.averages import averaged
from pymc_dpglm.posterior.mixtures import Mixtures
from pymc_dpglm.posterior.quantiles import quantiles
from pymc_dpglm.posterior.terms import Term, foreign_trace
from pymc_dpglm.shims import trace_group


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

    def data_used(self, expression: TensorVariable) -> dict[str, np.ndarray]:
        used = set(ancestors([expression], blockers=self._model.free_RVs))
        return {name: value for name, value in self._data.items() if self._model[name] in used}

    def _draws_of(self, variable: TensorVariable) -> np.ndarray:
        if variable.name not in self.posterior:
            if not self.posterior.data_vars.keys() <= self._model.named_vars.keys():
                raise ValueError(foreign_trace(f"it has no draws of {variable.name}"))
            raise ValueError(
                f"The trace did not keep {'the baseline, ' * crm.is_baseline(variable)}{variable.name}, which "
                f"predictions need. Sample again with {variable.name!r} among var_names, or leave var_names out."
            )
        values = self.posterior[variable.name].transpose("chain", "draw", ...).values
        shape, expected = values.shape[2:], variable.type.shape
        if len(shape) != len(expected) or any(
            wanted not in (None, found) for wanted, found in zip(expected, shape, strict=True)
        ):
            raise ValueError(foreign_trace(f"its {variable.name} has shape {shape}, and the model's has {expected}"))
        return values.reshape(-1, *shape).astype(variable.dtype, copy=False)

    def compile(self, expression: TensorVariable, *extra: TensorVariable) -> Any:
        """A function of a draw's index and the extra inputs."""
        model = self._model
        observed = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        while used := {rv: observed[rv] for rv in ancestors([expression], blockers=model.basic_RVs) if rv in observed}:
            expression = clone_replace(expression, used)
        found = set(ancestors([expression], blockers=model.free_RVs))
        variables = [var for var in model.free_RVs if var in found]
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


class Tilted(Mixtures):
    """`Mixtures` with all that `Distributions` asks for."""

    def quantiles(self, levels: Floats) -> Floats:
        return quantiles(self, levels)

    def take(self, rows: Ints) -> "Tilted":
        return Tilted(np.stack([self.atoms, self.log_weights]), self.kernel, self.means[rows])


class Draws:
    """Yields a `Mixtures` for each draw, chain by chain. `means(index, start, stop)` are those of some rows."""

    block_rows = 4096
    """The most rows to ask for at once."""

    def __init__(self, term: Term, evaluator: Evaluator, n_rows: int, means: Callable[[int, int, int], Floats]) -> None:
        self.term, self.n_draws, self.n_rows, self._means, self._stride = term, evaluator.n_draws, n_rows, means, 1
        self._baseline, self._scale = evaluator.compile(term.baseline), evaluator.compile(term.scale)

    def possible(self, means: Floats) -> np.ndarray:
        """A mean that has rounded onto a point mass is that point."""
        form = self.term.form
        inside = interior(form.domain, means) & (means >= form.lower) & (means <= form.upper)
        return inside | np.isin(means, form.points) if form.points else inside

    def means(self, index: int, rows: slice) -> Floats:
        means = self._means(index * self._stride, rows.start, rows.stop)
        if not (possible := self.possible(means)).all():
            row = int(np.argmin(possible))
            raise ValueError(
                f"The mean of {self.term.name} is {means[row]:.12g} in row {rows.start + row}, which is not inside its "
                f"support {checks.describe(self.term.form.support)}. Ask for means, or covariates, that keep it inside."
            )
        return means

    def at_means(self, index: int, means: Floats) -> Mixtures:
        baseline, scale = self._baseline(index * self._stride), self._scale(index * self._stride)
        return Tilted(baseline, self.term.form.at(scale), means)

    def mixtures(self, index: int, rows: slice) -> Any:
        return self.at_means(index, self.means(index, rows))

    def thinned(self, most: int) -> "Draws":
        """At most this many of the draws, evenly spaced."""
        thin, step = copy.copy(self), math.ceil(self.n_draws / most)
        thin.n_draws, thin._stride = math.ceil(self.n_draws / step), self._stride * step
        return thin

    def each(self, rows: slice | None = None) -> Iterator[Any]:
        return (self.mixtures(index, rows or slice(0, self.n_rows)) for index in range(self.n_draws))


class AveragedDraws(Draws):
    """In each draw, row i is the average of the source's rows under `weights[i]`."""

    def __init__(self, source: Draws, weights: sparse.csr_array) -> None:
        self.term, self.n_draws, self.n_rows, self._stride = source.term, source.n_draws, weights.shape[0], 1
        self._source, self._weights = source, weights

    def means(self, index: int, rows: slice) -> Floats:
        return self.mixtures(index, rows).means

    def at_means(self, index: int, means: Floats) -> Mixtures:
        return self._source.at_means(index * self._stride, means)

    def mixtures(self, index: int, rows: slice) -> Any:
        weights = self._weights if rows == slice(0, self.n_rows) else self._weights[rows]
        return averaged(self._source.mixtures(index * self._stride, slice(0, self._source.n_rows)), weights)


def draws_at(term: Term, evaluator: Evaluator, means: TensorVariable) -> Draws:
    """With the means that an expression in the model's variables gives."""
    start, stop = pt.lscalar(), pt.lscalar()
    flat = means if means.ndim == 1 else means.ravel()
    some_means, all_means = evaluator.compile(flat[start:stop], start, stop), evaluator.compile(flat)
    try:
        n_rows = len(all_means(0))
    except (ValueError, IndexError, AssertionError) as error:
        shapes = ", ".join(f"{name} {value.shape}" for name, value in evaluator.data_used(means).items())
        raise ValueError(
            f"The mean of {term.name} cannot be computed from this trace and the data ({shapes or 'none'}). Give "
            "every pm.Data that has a value for each row, with as many rows, and only groups that were fitted."
        ) from error
    if n_rows == 0:
        raise ValueError("There are no rows to predict.")
    return Draws(term, evaluator, n_rows, some_means)
