"""A DPGLM term in a Bambi model.

Bambi centres the predictors in its PyMC model, and after sampling changes the trace's intercept to that of the
uncentred ones. The PyMC model and the trace then no longer agree, so every mean must come from Bambi itself.
"""

import sys
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.shims import trace_from, trace_group
from pymc_dpglm.families.protocol import ByRow
from pymc_dpglm.posterior.covariates import for_tables
from pymc_dpglm.posterior.draws import Draws
from pymc_dpglm.posterior.evaluator import Evaluator
from pymc_dpglm.posterior.terms import find_term

_SEED = 0
"""So that two predictions for a new group agree."""


VARYING = "varying_columns"
"""The name of the model's `pm.Data` for `varying`, whose tag holds the `VaryingColumns`."""


class VaryingColumns(NamedTuple):
    """A design matrix of the package formulae, and which of its columns are `kept`, as they are not constant."""

    design: Any
    kept: np.ndarray

    def at(self, rows: pd.DataFrame | None) -> Floats:
        found = self.design if rows is None else self.design.evaluate_new_data(rows)
        if np.isnan(matrix := np.asarray(found.design_matrix, dtype=float)[:, self.kept]).any():
            raise ValueError("The columns of varying have missing values. Fill them in, or leave those rows out.")
        return matrix


def _varying_of(model: Any) -> VaryingColumns | None:
    backend = pymc_model_of(model)
    return backend[VARYING].tag.columns if VARYING in backend.named_vars else None


def is_bambi_model(model: Any) -> bool:
    return "bambi" in sys.modules and isinstance(model, sys.modules["bambi"].Model)


def pymc_model_of(model: Any) -> pm.Model:
    if not model.built:
        model.build()
    return model.backend.model


def refuse_bambi_trace(posterior: xr.Dataset) -> None:
    if posterior.attrs.get("modeling_interface") == "bambi":
        raise ValueError(
            "Bambi has changed this trace's intercept, so its PyMC model would give wrong means. Pass the bambi.Model "
            "itself as model=, and any new rows as a data frame."
        )


def _draws_of(model: Any, posterior: xr.Dataset, parameter: str) -> Floats:
    """The mean or sigma in each draw, (draws, rows) or (draws, 1). A prior that is a number is that constant."""
    component = model.parameters[parameter]
    name, n_draws = component.alias or parameter, posterior.sizes["chain"] * posterior.sizes["draw"]
    if name not in posterior:
        return np.full((n_draws, 1), float(component.prior))
    return posterior[name].transpose("chain", "draw", ...).values.reshape(n_draws, -1)


def draws_from(model: Any, posterior: xr.Dataset, data: pd.DataFrame | None) -> Draws:
    """At the rows for which Bambi has put the mean into the posterior: those of `data`, or else the fitted ones."""
    backend, shape = pymc_model_of(model), _draws_of(model, posterior, "mu").shape
    term, columns = find_term(backend, None), _varying_of(model)
    evaluator = Evaluator(backend, posterior, {} if columns is None else {VARYING: columns.at(data)})
    ours = {name: evaluator.compile(each) for name, each in term.own.items() if name not in model.parameters}
    bambis = [name for name in ("mu", *term.own) if name not in ours]
    values = {name: np.broadcast_to(_draws_of(model, posterior, name), shape) for name in bambis}

    def parameters(index: int, rows: slice) -> ByRow:
        found = {name: draws[index, rows] for name, draws in values.items()}
        return found | {name: of_draw(index)[rows] for name, of_draw in ours.items()}

    return Draws(term, evaluator, shape[1], parameters)


def _groupings(model: Any) -> set[str]:
    """The columns that the formulas use for nothing but to name groups."""
    groups, others = set[str](), set[str]()
    for part in model.conditional_parameters.values():
        formula = part.design.model
        groups = groups.union(*(term.factor.var_names for term in formula.group_terms))
        covariates = [*formula.common_terms, *(term.expr for term in formula.group_terms)]
        others = others.union(*(term.var_names for term in covariates))
    return groups - others


def _new_label(fitted: pd.Series) -> Any:
    """One of the column's type that it does not hold."""
    values = np.asarray(fitted.dropna())
    return values.max() + 1 if values.dtype.kind in "iuf" else max(map(str, values), key=len) + " (new)"


def draws_for(model: Any, posterior: xr.Dataset, rows: pd.DataFrame | None) -> Draws:
    """At new rows, or at the fitted ones. The user's trace is left as it is.

    A group that was not fitted, or whose column is left out, is a new one. In each draw Bambi gives it the effects of
    a fitted group, chosen at random.
    """
    trace = trace_from({"posterior": posterior})
    if rows is not None:
        rows = rows.assign(**{name: _new_label(model.data[name]) for name in _groupings(model) if name not in rows})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'sample_new_groups' is deprecated")  # It is still needed.
        model.predict(trace, data=rows, sample_new_groups=True, random_seed=_SEED)
    return draws_from(model, trace_group(trace, "posterior"), rows)


def _used(model: Any) -> set[str]:
    return set().union(*(part.design.model.var_names for part in model.conditional_parameters.values()))


def fitted_rows(model: Any) -> pd.DataFrame:
    """Bambi leaves out those that are incomplete."""
    return model.data.dropna(subset=[name for name in model.data if name in _used(model)])


def covariates_of(model: Any, rows: pd.DataFrame | None) -> dict[str, Any]:
    """The columns that the formulas use."""
    used, rows = _used(model) - model.response_term.term.var_names, fitted_rows(model) if rows is None else rows
    if columns := _varying_of(model):
        used = used.union(*(term.var_names for term in columns.design.terms.values()))
    return for_tables({name: rows[name].array for name in rows if name in used})
