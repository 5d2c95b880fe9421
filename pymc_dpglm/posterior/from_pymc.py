"""From a model written by hand, and its trace, to the outcome's distributions at any rows."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_dpglm.core.observations import Data, Observations
from pymc_dpglm.core.shims import trace_group
from pymc_dpglm.families.protocol import ByRow
from pymc_dpglm.posterior import from_bambi
from pymc_dpglm.posterior.by_hand import new_effects
from pymc_dpglm.posterior.by_hand.across_rows import refuse_changed_meaning
from pymc_dpglm.posterior.covariates import covariates, index_names
from pymc_dpglm.posterior.draws import PopulationDraws, draws_at
from pymc_dpglm.posterior.evaluator import Evaluator, fitted_data, interventions, with_new_data
from pymc_dpglm.posterior.prediction import Prediction, numbers_in
from pymc_dpglm.posterior.terms import ModelTerm, context_model, find_term, posterior_of


def pymc_model(model: Any) -> pm.Model:
    """The one given, the one inside a Bambi model, or the one in context."""
    return from_bambi.pymc_model_of(model) if from_bambi.is_bambi_model(model) else context_model(model)


def predict(
    idata: Any,
    model: Any,
    var_name: str | None,
    mu: Any = None,
    data: Any = None,
    redraw: Any = (),
    average_over: Any = (),
) -> Prediction:
    """The work of `conditional`."""
    is_numeric_mu = mu is not None and not isinstance(mu, TensorVariable)
    if is_numeric_mu and data is not None:
        raise ValueError("Pass mu= or data=, not both.")
    if (redraw or average_over) and (is_numeric_mu or from_bambi.is_bambi_model(model)):
        raise ValueError("redraw and average_over are for a PyMC model's own variables, so not with mu= or Bambi.")
    bambi_model, model = model if from_bambi.is_bambi_model(model) else None, pymc_model(model)
    term = find_term(model, var_name)
    posterior, as_fitted = posterior_of(idata, model, term), fitted_data(idata, model)
    at_fitted_data = Evaluator(model, posterior, as_fitted)
    done = interventions(idata, model)
    fitted = mu is None and data is None and all(done[name].shape == as_fitted[name].shape for name in done)
    indices = index_names([term.mu, *term.own.values()])
    observed = None if term.outcomes is None else _observed(term, model, at_fitted_data)
    if observed is not None and bambi_model is not None:
        observed = observed._replace(columns=from_bambi.covariates_of(bambi_model, None))

    if is_numeric_mu:
        columns = {"mu": numbers_in("The means", mu)}
        draws = draws_at(term, at_fitted_data, {"mu": pt.as_tensor(columns["mu"]), **_shared(term, at_fitted_data)})
    elif bambi_model is not None and mu is None:
        table = None if data is None else pd.DataFrame(data)
        draws = from_bambi.draws_for(bambi_model, posterior, table)
        columns = from_bambi.covariates_of(bambi_model, table)
    else:
        from_bambi.refuse_bambi_trace(posterior)
        rows = {"mu": term.mu if mu is None else mu, **term.own}
        if fitted and term.outcomes is not None:
            rows["mu"] = term.mu + np.zeros(at_fitted_data.once(term.outcomes).shape)
        elif fitted and term.shape is not None:
            rows["mu"] = term.mu + np.zeros(at_fitted_data.once(term.shape))
        given = {} if data is None else dict(data)
        evaluator = Evaluator(model, posterior, with_new_data(model, as_fitted | done, given, indices))
        averaged = new_effects.renew(model, evaluator, rows, list(done), list(given), redraw, average_over)
        if mu is None and (changed := [var for var in model.data_vars if var.name in done | given]):
            refuse_changed_meaning(term, at_fitted_data, evaluator, changed)
        used = evaluator.data_used(*rows.values())
        if data is not None and not used.keys() & given.keys():
            raise ValueError(
                f"The mean of {term.name} uses none of the given data. It uses: {', '.join(used) or 'none'}."
            )
        if averaged:
            rows = new_effects.at_nodes(evaluator, averaged, rows, {"mu": 0} | term.family.parameters)
            draws = PopulationDraws(draws_at(term, evaluator, rows), new_effects.N_NODES)
        else:
            draws = draws_at(term, evaluator, rows)
        columns = covariates(model, used, draws.n_rows)

    # Bad means and foreign traces are refused now, and not on first use.
    draws.mixtures(0, slice(0, min(draws.n_rows, draws.block_rows) if average_over else draws.n_rows))
    dims = model.named_vars_to_dims.get(term.name, ())
    labels = _fitted_labels(idata, model, dims[0]) if fitted and len(dims) == 1 else None
    obs = labels if labels is not None and len(labels) == draws.n_rows else np.arange(draws.n_rows)
    coords = {"chain": posterior["chain"].values, "draw": posterior["draw"].values, "obs": obs}
    return Prediction(draws, coords, columns, observed, fitted, labelled=indices)


def _observed(term: ModelTerm, model: pm.Model, evaluator: Evaluator) -> Data:
    y = evaluator.once(term.outcomes).astype(float)

    def by_row(part: TensorVariable | None) -> Any:
        return None if part is None else np.broadcast_to(evaluator.once(part), y.shape).astype(float).ravel()

    found = Observations.of(y.ravel(), term.kernel.support, weights=by_row(term.weights), trials=by_row(term.trials))
    found = found._replace(truncation=tuple(map(by_row, term.window)) or None)
    if term.records is not None:
        found = found._replace(lower=by_row(term.records[0]), upper=by_row(term.records[1]))
    return Data(covariates(model, evaluator.data_used(term.mu, *term.own.values()), y.size), found)


def _shared(term: ModelTerm, evaluator: Evaluator) -> ByRow:
    """The family's parameters, which a mean needs to make a distribution. A varying shape is the average row's."""
    found = {}
    for name, values in term.own.items():
        flat = values.reshape((-1, *[values.shape[-1]] * term.family.parameters[name]))
        if name != "varying" and np.ptp(evaluator.once(flat), axis=0).any():
            raise ValueError(
                f"The {name} of {term.name} differs by row, so mu= is not enough. Pass the covariates as data=."
            )
        found[name] = flat.mean(axis=0)
    return found


def _fitted_labels(idata: Any, model: pm.Model, dim: str) -> Any:
    observed = trace_group(idata, "observed_data")
    if observed is not None and dim in observed.coords:
        return observed[dim].values
    labels = model.coords.get(dim)
    return None if labels is None else pd.Index(labels, tupleize_cols=False).values
