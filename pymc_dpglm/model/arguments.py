"""Checking the arguments of `DPGLM`, and turning them into tensors and observations."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_dims, convert_shape, shape_from_dims
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_dpglm import kernels
from pymc_dpglm.baselines.crm import is_baseline
from pymc_dpglm.core import validation
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import Counts, Domain
from pymc_dpglm.core.graphs import at_start, is_random, known_value
from pymc_dpglm.core.observations import (
    Observations,
    as_numbers,
    check_weights,
    one_a_row,
)
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.kernels.discrete import Binomial
from pymc_dpglm.variable.censoring import check_available
from pymc_dpglm.variable.term import as_tensor


def dispersion(argument: Any) -> float | None:
    if argument is None:
        return None
    value = known_value(validation.scalar("dispersion", argument, positive=True))
    if value is None:
        raise TypeError("dispersion must be a number. To learn a scale, give the kernel a random one.")
    return float(value)


def weights(argument: Any) -> TensorVariable | None:
    if argument is None:
        return None
    check_weights(as_numbers("The weights", argument))
    return as_tensor("weights", argument)


def limits(censoring: Any) -> list[TensorVariable]:
    if censoring is None:
        return []
    if not (isinstance(censoring, tuple | list) and len(censoring) == 2):
        raise TypeError("censoring must be a pair (lower, upper), with None for a side that has no limit.")
    check_available()
    return [
        limit
        if isinstance(limit, Variable)
        else pt.as_tensor(as_numbers("The censoring limits", none if limit is None else limit))
        for limit, none in zip(censoring, (-np.inf, np.inf), strict=True)
    ]


def kernel_of_trials(kernel: Any) -> Kernel:
    if not isinstance(kernel, Binomial | None):
        raise ValueError(f"With trials the kernel is the binomial, but kernel is {kernel!r}. Leave it out.")
    return Binomial()


def _start_and_shape(model: pm.Model, mu: TensorVariable, kwargs: dict[str, Any]) -> tuple[Floats, list[int] | None]:
    """The means at the initial point, and the shape that the keywords declare, if they do."""
    declared = convert_shape(kwargs.get("shape") if kwargs.get("size") is None else kwargs["size"])
    dims = convert_dims(kwargs.get("dims"))
    if declared is None and dims is not None and all(dim in model.dim_lengths for dim in dims):
        declared = shape_from_dims(dims, model)
    means, *lengths = at_start(model, [mu, *(declared or ())])
    return means, None if declared is None else [int(n) for n in lengths]


def n_rows(model: pm.Model, mu: TensorVariable, kwargs: dict[str, Any]) -> int:
    """Of a term with nothing observed."""
    means, declared = _start_and_shape(model, mu, kwargs)
    return math.prod(declared or means.shape)


def starting_means(
    model: pm.Model, name: str, mu: TensorVariable, shape: tuple[int, ...], kwargs: dict[str, Any]
) -> Floats:
    """The means at the initial point, once they are found to fit the outcomes' shape."""
    means, declared = _start_and_shape(model, mu, kwargs)
    _check_shapes(name, means.shape, shape, declared)
    if missing := int(np.isnan(means).sum()):
        raise ValueError(f"mu is NaN in {missing} of the rows of {name} at the initial point. Check the covariates.")
    return means.astype(float)


def _check_shapes(name: str, mu_shape: tuple[int, ...], outcome_shape: tuple[int, ...], declared: Any) -> None:
    """Refuse a mean, or a declared shape, that does not match the outcomes."""
    trailing = zip(reversed(mu_shape), reversed(outcome_shape), strict=False)
    if len(mu_shape) > len(outcome_shape) or any(length not in (1, wanted) for length, wanted in trailing):
        raise ValueError(
            f"mu has shape {mu_shape}, but {name} is observed with shape {outcome_shape}. "
            "Give one mean for each outcome, or one for all."
        )
    if declared is not None and tuple(declared) != outcome_shape:
        raise ValueError(
            f"The shape or dims of {name} give {tuple(declared)}, but it is observed with shape {outcome_shape}."
        )


def observations(
    name: str, support: Domain, observed: Any, intervals: Any, limits: list[TensorVariable], weights: Any, trials: Any
) -> tuple[Observations, tuple[int, ...]]:
    """The flattened observations, and their shape."""
    if intervals is None:
        values = as_numbers(f"The observed values of {name}", observed)
        found, shape = Observations.of(values.ravel()), values.shape
    elif not (isinstance(intervals, tuple | list) and len(intervals) == 2):
        raise TypeError("intervals must be a pair (lower, upper) of arrays, with one value a row in each.")
    elif observed is not None or limits or trials is not None:
        raise ValueError("intervals says all that is known of each outcome. Leave out observed, censoring and trials.")
    else:
        lower, upper = (as_numbers(f"The intervals of {name}", ends) for ends in intervals)
        shape, lower, upper = lower.shape, lower.ravel(), one_a_row("The upper ends", upper, lower.shape).ravel()
        found = Observations.between(
            np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
        )

    def by_row(what: str, values: Any) -> Floats | None:
        return None if values is None else one_a_row(f"The {what}", as_numbers(f"The {what}", values), shape).ravel()

    ends = at_start(pm.modelcontext(None), limits) if any(map(is_random, limits)) else map(known_value, limits)
    of_rows = {"weights": by_row("weights", weights), "trials": by_row("trials", trials)}
    pair = tuple(by_row("censoring limits", end) for end in ends)
    return found.updated(support=support, limits=pair or None, **of_rows), shape


def truncated(rows: Observations, truncation: Any, shape: tuple[int, ...]) -> Observations:
    if truncation is None:
        return rows
    if not (isinstance(truncation, tuple | list) and len(truncation) == 2):
        raise TypeError("truncation must be a pair (lower, upper), with None for a side that has no limit.")
    if any(isinstance(limit, Variable) for limit in truncation):
        raise TypeError("The limits of truncation must be numbers or arrays. pm.set_data could not change them.")
    lower, upper = (
        one_a_row("The limits of truncation", as_numbers("The limits of truncation", limit), shape).ravel()
        for limit in (np.nan if limit is None else limit for limit in truncation)
    )
    return rows.updated(
        truncation=(np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper))
    )


def check_imputable(name: str, outcomes: Observations, baseline: Any, kernel: Kernel | None) -> None:
    if is_baseline(baseline):
        has_points = baseline.owner.op.fixed.points.any() or (kernel is None and not baseline.owner.op.n_free)
    else:
        has_points = baseline is None and outcomes.on_bounds.any()
    is_whole = isinstance(outcomes.support, Counts) or outcomes.trials is not None
    if not is_whole and (has_points or isinstance(kernel, kernels.Exact)):
        raise ValueError(
            f"{name} has missing values, which PyMC cannot impute where single values have positive probability. "
            "Leave those rows out, which changes no estimate, and predict them with conditional."
        )


def with_intercept(name: str, matrix: TensorVariable, shape: tuple[int, ...]) -> Floats:
    """The values of a matrix of covariates, with one row an outcome, after a column of ones."""
    if (values := known_value(matrix)) is None:
        raise TypeError(f"{name} must be data, but depends on a random variable. The term makes its own coefficients.")
    if values.shape[:-1] != shape:
        raise ValueError(
            f"{name} must be a matrix with a row for each outcome, but has shape {values.shape} where the outcomes "
            f"have shape {shape}. For one covariate x pass x[:, None]."
        )
    if bad := int((~np.isfinite(values)).any(axis=-1).sum()):
        raise ValueError(f"{name} is missing or infinite in {bad} row(s). Fill them in, or leave those rows out.")
    return np.insert(values.reshape(math.prod(shape), values.shape[-1]), 0, 1.0, axis=1)
