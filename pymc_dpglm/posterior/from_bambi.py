"""A DPGLM term in a Bambi model.

Bambi centres the predictors in its PyMC model, and after sampling changes the trace's intercept to that of the
uncentred ones. The PyMC model and the trace then no longer agree, so every mean must come from Bambi itself.
"""

import sys
import warnings
from typing import Any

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


def draws_from(model: Any, posterior: xr.Dataset) -> Draws:
    """At the rows for which Bambi has put the mean into the posterior."""
    backend, shape = pymc_model_of(model), _draws_of(model, posterior, "mu").shape
    term = find_term(backend, None)
    values = {name: np.broadcast_to(_draws_of(model, posterior, name), shape) for name in ("mu", *term.own)}

    def parameters(index: int, rows: slice) -> ByRow:
        return {name: draws[index, rows] for name, draws in values.items()}

    return Draws(term, Evaluator(backend, posterior, {}), shape[1], parameters)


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
    return draws_from(model, trace_group(trace, "posterior"))


def covariates_of(model: Any, rows: pd.DataFrame | None) -> dict[str, Any]:
    """The columns that the formulas use. Of the fitted rows, Bambi has left out those that are incomplete."""
    used = set().union(*(part.design.model.var_names for part in model.conditional_parameters.values()))
    if rows is None:
        rows = model.data.dropna(subset=[name for name in model.data if name in used])
    used -= model.response_term.term.var_names
    return for_tables({name: rows[name].array for name in rows if name in used})
