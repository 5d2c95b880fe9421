"""From a model and its trace to a `Conditional`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_dpglm.convergence.failures import failure
from pymc_dpglm.convergence.mixing import scalars
from pymc_dpglm.core.callers import warn
from pymc_dpglm.core.graphs import depends_on
from pymc_dpglm.core.observations import Data, Observations
from pymc_dpglm.core.shims import trace_group
from pymc_dpglm.families.protocol import ByRow
from pymc_dpglm.posterior import from_bambi
from pymc_dpglm.posterior.conditional import Conditional
from pymc_dpglm.posterior.covariates import covariates
from pymc_dpglm.posterior.draws import draws_at
from pymc_dpglm.posterior.evaluator import Evaluator, fitted_data, with_new_data
from pymc_dpglm.posterior.prediction import Prediction, numbers_in
from pymc_dpglm.posterior.terms import ModelTerm, context_model, find_term, posterior_of

_MOST_JUDGED = 50
"""Elements of a variable."""


def pymc_model(model: Any) -> pm.Model:
    """The one given, the one inside a Bambi model, or the one in context."""
    return from_bambi.pymc_model_of(model) if from_bambi.is_bambi_model(model) else context_model(model)


def conditional(
    idata: Any,
    *,
    mu: ArrayLike | None = None,
    data: Mapping[str, Any] | None = None,
    trials: ArrayLike | None = None,
    model: Any = None,
    var_name: str | None = None,
) -> Conditional:
    """The outcome's distribution in each posterior draw: at the fitted rows, at new data or at given means.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample`.
    mu : array_like, optional
        Means at which to tilt the baseline. The paper's baseline with mean m0 is ``mu=m0``.
    data : dict, optional
        New values, of any length, for the model's `pm.Data`. The model itself is left as it is.
    trials : int or array_like, optional
        For a term with trials: predict the successes in this many, and not the probability of a success.
    model : Model, optional
        By default the one in context. It may be a `bambi.Model`, and `data` is then a data frame.
    var_name : str, optional
        The DPGLM term, if the model has several.

    Examples
    --------
    .. code-block:: python

        with model:
            dp.conditional(idata, data={"X": X_new}).table("quantile", [0.05, 0.5, 0.95])
    """
    prediction = predict(idata, model, var_name, mu, data)
    _warn_if_failed(idata, pymc_model(model), prediction.draws.term)
    return Conditional(prediction.with_trials(trials))


def _warn_if_failed(idata: Any, model: pm.Model, term: ModelTerm) -> None:
    """The chains are judged by the small variables on which the mean depends, and by the sampler's statistics."""
    posterior = trace_group(idata, "posterior")
    parents = [var.name for var in model.free_RVs if var.name in posterior and depends_on([term.mu], [var])]
    small = [name for name in parents if math.prod(posterior[name].shape[2:]) <= _MOST_JUDGED]
    if found := failure(scalars(posterior, small), idata):
        warn(f"This answer cannot be trusted, as the chains failed. {found}. dp.diagnose says what to do.")


def predict(idata: Any, model: Any, var_name: str | None, mu: Any = None, data: Any = None) -> Prediction:
    """The work of `conditional`."""
    if mu is not None and data is not None:
        raise ValueError("Pass mu= or data=, not both.")
    bambi_model, model = model if from_bambi.is_bambi_model(model) else None, pymc_model(model)
    term = find_term(model, var_name)
    posterior, as_fitted = posterior_of(idata, model, term), fitted_data(idata, model)
    evaluator, fitted = Evaluator(model, posterior, as_fitted), mu is None and data is None
    observed = None if term.outcomes is None else _observed(term, model, evaluator)
    if observed is not None and bambi_model is not None:
        observed = observed._replace(columns=from_bambi.covariates_of(bambi_model, None))

    if mu is not None:
        columns = {"mu": numbers_in("The means", mu)}
        draws = draws_at(term, evaluator, {"mu": pt.as_tensor(columns["mu"]), **_shared(term, evaluator)})
    elif bambi_model is not None:
        rows = None if data is None else pd.DataFrame(data)
        draws, columns = from_bambi.draws_for(bambi_model, posterior, rows), from_bambi.covariates_of(bambi_model, rows)
    else:
        from_bambi.refuse_bambi_trace(posterior)
        means = term.mu
        if data is not None:
            evaluator = Evaluator(model, posterior, with_new_data(model, as_fitted, dict(data)))
            if not (used := evaluator.data_used(means, *term.own.values())).keys() & dict(data).keys():
                raise ValueError(
                    f"The mean of {term.name} uses none of the given data. It uses: {', '.join(used) or 'none'}."
                )
        elif term.outcomes is not None:
            means = means + np.zeros(evaluator.once(term.outcomes).shape)
        elif term.shape is not None:
            means = means + np.zeros(evaluator.once(term.shape))
        draws = draws_at(term, evaluator, {"mu": means, **term.own})
        columns = covariates(model, evaluator.data_used(means, *term.own.values()), draws.n_rows)

    draws.mixtures(0, slice(0, draws.n_rows))  # Bad means and foreign traces are refused now, and not on first use.
    dims = model.named_vars_to_dims.get(term.name, ())
    labels = _fitted_labels(idata, model, dims[0]) if fitted and len(dims) == 1 else None
    obs = labels if labels is not None and len(labels) == draws.n_rows else np.arange(draws.n_rows)
    coords = {"chain": posterior["chain"].values, "draw": posterior["draw"].values, "obs": obs}
    return Prediction(draws, coords, columns, observed, fitted)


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
    """The family's parameters, which a mean needs to make a distribution. All rows must share them."""
    found = {}
    for name, values in term.own.items():
        flat = values.reshape((-1, *[values.shape[-1]] * term.family.parameters[name]))
        if np.ptp(evaluator.once(flat), axis=0).any():
            raise ValueError(
                f"The {name} of {term.name} differs by row, so mu= is not enough. Pass the covariates as data=."
            )
        found[name] = flat[0]
    return found


def _fitted_labels(idata: Any, model: pm.Model, dim: str) -> Any:
    observed = trace_group(idata, "observed_data")
    if observed is not None and dim in observed.coords:
        return observed[dim].values
    labels = model.coords.get(dim)
    return None if labels is None else pd.Index(labels, tupleize_cols=False).values
