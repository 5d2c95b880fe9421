"""Finding a DPGLM term in a model, and checking that a trace belongs to it."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorVariable

from pymc_dpglm.core.shims import trace_group
from pymc_dpglm.families.protocol import Family
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.variable import censoring

_PRESENT, _MISSING = "_observed", "_unobserved"


class ModelTerm(NamedTuple):
    """A DPGLM term. `mu` is as the user wrote it, and `outcomes` is NaN where missing, or None if unobserved.

    `records` holds the lower and upper end of each outcome, unless all are exact. `own` has the family's parameters.
    `window` has any limits of truncation. `labels` name the outcomes 0, 1, 2 and so on, where a formula scored them so.
    """

    name: str
    family: Family
    mu: TensorVariable
    baseline: TensorVariable
    scale: TensorVariable
    outcomes: TensorVariable | None
    shape: TensorVariable | None
    records: tuple[TensorVariable, TensorVariable] | None
    weights: TensorVariable | None
    trials: TensorVariable | None
    own: dict[str, TensorVariable]
    window: list[TensorVariable]
    labels: list[str] | None = None

    @property
    def kernel(self) -> Kernel:
        """At scale 1."""
        return self.family.kernel


def context_model(model: pm.Model | None) -> pm.Model:
    if model is None and pm.Model.get_context(error_if_none=False) is None:
        raise TypeError("No model is given. Call this inside `with model:`, or pass model=.")
    return pm.modelcontext(model)


def whole_name(model: pm.Model, variable: TensorVariable) -> str:
    """The name that the user gave. PyMC splits a variable with missing values in two, and adds to each part's name."""
    whole = variable.name.removesuffix(_PRESENT).removesuffix(_MISSING)
    return whole if {whole + _PRESENT, whole + _MISSING} <= model.named_vars.keys() else variable.name


def _by_name(model: pm.Model) -> dict[str, TensorVariable]:
    """Of a term with missing outcomes, the observed part comes last, and so stands for the whole."""
    return {whole_name(model, var): var for var in censoring.terms_of(model)}


def observed_terms(model: pm.Model) -> list[str]:
    return [name for name, variable in _by_name(model).items() if variable in model.observed_RVs]


def find_term(model: pm.Model, var_name: str | None) -> ModelTerm:
    terms = _by_name(model)
    if not terms:
        raise ValueError("The model has no DPGLM term.")
    if var_name is None and len(terms) > 1:
        raise ValueError(f"The model has several DPGLM terms: {', '.join(terms)}. Choose one with var_name=.")
    if var_name is not None and var_name not in terms:
        raise ValueError(f"The model has no DPGLM term named {var_name!r}. It has: {', '.join(terms)}.")
    name = next(iter(terms)) if var_name is None else var_name
    variable = terms[name]
    _, size, mu, *_ = censoring.inputs_of(variable)
    parameters = censoring.parameters_of(variable)
    outcomes = model.rvs_to_values[variable] if variable in model.observed_RVs else None
    records = None if outcomes is None else censoring.ends_of(variable, outcomes)
    of_rows = [parameters.weights, parameters.trials, *parameters.own.values()]
    if variable.name != name:
        mu, of_rows = _of_all_rows(mu), [None if part is None else _of_all_rows(part) for part in of_rows]
        outcomes = _rejoined(model[name], model[name + _MISSING], variable, outcomes)
    shape = size if isinstance(size, TensorVariable) else None
    family, (weights, trials, *values) = censoring.family_of(variable), of_rows
    own = dict(zip(parameters.own, values, strict=True))
    window = list(parameters.window.values())
    return ModelTerm(
        name, family, mu, parameters.baseline, parameters.scale, outcomes, shape, records, weights, trials, own, window
    )


def _of_all_rows(parameter: TensorVariable) -> TensorVariable:
    """PyMC subsets a value for each row by the mask of those observed. One value for all rows is left alone."""
    return parameter if all(parameter.type.broadcastable) else parameter.owner.inputs[0]


def _rejoined(
    whole: TensorVariable, missing: TensorVariable, present: TensorVariable, observed: TensorVariable
) -> TensorVariable:
    """The outcomes of all rows, from the variable in which PyMC joins the two parts. Counts cannot hold a NaN."""
    zeros, ones = (
        graph_replace(
            whole, {present: observed, missing: pt.full(missing.owner.inputs[1], fill, whole.dtype)}, strict=False
        )
        for fill in (0, 1)
    )
    return pt.switch(pt.eq(zeros, ones), zeros.astype("float64"), np.nan)


def posterior_of(idata: Any, model: pm.Model, term: ModelTerm) -> xr.Dataset:
    """The trace's posterior group, or else its prior, unless it was fitted to other outcomes than the model holds."""
    posterior = trace_group(idata, "posterior") or trace_group(idata, "prior")
    if posterior is None:
        raise TypeError("idata must be the result of pm.sample or pm.sample_prior_predictive.")
    observed = trace_group(idata, "observed_data")
    for variable in model.observed_RVs if observed is not None else ():
        if variable.name not in (term.name, term.name + _PRESENT):
            continue
        value = model.rvs_to_values[variable]
        if variable.name not in observed or (
            isinstance(value, Constant) and not np.array_equal(observed[variable.name], value.data)
        ):
            raise ValueError(foreign_trace(f"it was not fitted to this model's {term.name}"))
    return posterior


def foreign_trace(evidence: str) -> str:
    return f"The trace seems to come from another model: {evidence}. Pass the model that was sampled."
