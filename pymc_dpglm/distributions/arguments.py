"""Checking the arguments of `DPGLM`, and turning them into tensors and outcomes."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_dims, convert_shape, shape_from_dims
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_dpglm import checks, kernels
from pymc_dpglm.distributions import crm
from pymc_dpglm.distributions.censoring import censored_ends, check_available
from pymc_dpglm.distributions.outcomes import (
    Outcomes,
    as_numbers,
    check_limits,
    check_shapes,
    check_trials,
    check_weights,
    interval_records,
    one_a_row,
)
from pymc_dpglm.graphs import at_start, is_random, known_value
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.kernels.discrete import Binomial
from pymc_dpglm.kernels.records import Records
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.domains import Counts, Domain, interior


def as_tensor(name: str, value: Any) -> TensorVariable:
    return pt.as_tensor(value if isinstance(value, Variable) else as_numbers(f"The {name}", value)).astype("float64")


def dispersion(given: Any) -> float | None:
    if given is None:
        return None
    value = known_value(checks.scalar("dispersion", given, positive=True))
    if value is None:
        raise TypeError("dispersion must be a number. To learn a scale, give the kernel a random one.")
    return float(value)


def weights(given: Any) -> TensorVariable | None:
    if given is None:
        return None
    check_weights(as_numbers("The weights", given))
    return as_tensor("weights", given)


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


def intervals(
    name: str, given: Any, support: Domain, observed: Any, limits: list[TensorVariable], trials: Any
) -> tuple[Floats, tuple[Floats, Floats]]:
    """A value in each interval, which stands as the observed one, and the intervals' closed ends."""
    if not (isinstance(given, tuple | list) and len(given) == 2):
        raise TypeError("intervals must be a pair (lower, upper) of arrays, with one value a row in each.")
    if observed is not None or limits or trials is not None:
        raise ValueError("intervals says all that is known of each outcome. Leave out observed, censoring and trials.")
    lower, upper = (as_numbers(f"The intervals of {name}", ends) for ends in given)
    records = interval_records(name, lower.ravel(), one_a_row("The upper ends", upper, lower.shape).ravel(), support)
    known = Outcomes.of(records, np.ones(lower.size))
    values = np.full(lower.size, np.median(known.y) if len(known.y) else 0.0)
    values[known.rows] = known.y
    values = np.where(records.exact | (not isinstance(support, Counts)), values, np.floor(values))
    return values.reshape(lower.shape), (records.lower.reshape(lower.shape), records.upper.reshape(lower.shape))


def outcomes(model: pm.Model, name: str, y: Floats, limits: list[TensorVariable], rows: dict[str, Any]) -> Outcomes:
    """`rows` holds the weights and the trials, each perhaps None, and any intervals."""
    copies, trials = (
        None if rows[part] is None else one_a_row(f"The {part}", as_numbers(f"The {part}", rows[part]), y.shape).ravel()
        for part in ("weights", "trials")
    )
    lower, upper = (ends.ravel() for ends in rows.get("intervals", (y, y)))
    if limits:
        values = at_start(model, limits) if any(map(is_random, limits)) else map(known_value, limits)
        low, high = (one_a_row("The censoring limits", limit, y.shape).ravel() for limit in values)
        check_limits(name, y.ravel(), low, high)
        lower, upper = censored_ends(y.ravel(), low, high)
    if trials is not None:
        check_trials(name, y.ravel(), trials)
        if limits:
            raise ValueError(f"{name} has both trials and censoring, which cannot be combined.")
    return Outcomes.of(Records(lower, upper, trials), np.ones(y.size) if copies is None else copies, y.shape)


def check_baseline(baseline: TensorVariable, form: Kernel) -> None:
    if baseline.ndim != 2 or baseline.type.shape[0] not in (2, None) or baseline.type.shape[1] == 0:
        raise ValueError(
            f"baseline must have shape (2, n_atoms), atoms and then log weights, but has shape {baseline.type.shape}."
        )
    domain = form.domain
    requirement = f"the kernel's support is {checks.describe(domain)}"
    if crm.is_baseline(baseline):
        crm.check_atoms_within(baseline, domain, requirement)
        layout = baseline.owner.op.layout
        unsmoothed = ~form.smoothed(layout.fixed.values)
        free_and_exact = layout.n_free and isinstance(form, kernels.Exact)
        if form.counts and (free_and_exact or (layout.fixed.values[unsmoothed] % 1).any()):
            raise ValueError('With support="count", every atom that the kernel does not smooth must be a whole number.')
    elif (value := known_value(baseline)) is not None:
        if not np.isfinite(value).all():
            raise ValueError("baseline must have finite atoms and log weights. Leave out atoms of no weight.")
        if not (interior(domain, value[0]) | (form.counts & np.isin(value[0], [domain.lower, domain.upper]))).all():
            raise ValueError(
                f"baseline has atoms from {value[0].min():.6g} to {value[0].max():.6g}, but {requirement}."
            )


def starting_means(
    model: pm.Model, name: str, mu: TensorVariable, shape: tuple[int, ...], kwargs: dict[str, Any]
) -> Floats:
    """The means at the initial point, once they are found to fit the outcomes' shape."""
    declared = convert_shape(kwargs.get("shape") if kwargs.get("size") is None else kwargs["size"])
    dims = convert_dims(kwargs.get("dims"))
    if declared is None and dims is not None and all(dim in model.dim_lengths for dim in dims):
        declared = shape_from_dims(dims, model)
    means, *lengths = at_start(model, [mu, *(declared or ())])
    check_shapes(name, means.shape, shape, None if declared is None else [int(n) for n in lengths])
    if missing := int(np.isnan(means).sum()):
        raise ValueError(f"mu is NaN in {missing} of the rows of {name} at the initial point. Check the covariates.")
    return means.astype(float)


def check_imputable(name: str, outcomes: Outcomes, domain: Domain, baseline: Any, kernel: Any) -> None:
    has_points = (
        outcomes.on_bounds(domain).any()
        if not isinstance(baseline, Variable)
        else crm.is_baseline(baseline) and baseline.owner.op.layout.fixed.points.any()
    )
    if not (isinstance(domain, Counts) or outcomes.trials is not None) and (
        has_points or isinstance(kernel, kernels.Exact)
    ):
        raise ValueError(
            f"{name} has missing values, which PyMC cannot impute where single values have positive probability. "
            "Leave those rows out, which changes no estimate, and predict them with conditional."
        )


_LEAVE_OUT_SIGMA = "Leave out sigma: the tilted model fits such outcomes, and learns how their spread follows the mean."


def check_shifted_parts(support: Domain, baseline: Any, kernel: Kernel | None) -> None:
    """Refuse what cannot go with `sigma`."""
    if isinstance(support, Counts) or (kernel is not None and kernel.discrete):
        raise ValueError(
            "sigma shifts and stretches a continuous error, but counts, scores and successes keep to whole numbers. "
            + _LEAVE_OUT_SIGMA
        )
    if crm.is_baseline(baseline) or not isinstance(kernel, kernels.Normal | None):
        raise ValueError(
            "With sigma the error is a mixture of Normals on a grid, so a TiltedGammaCRM or another kernel cannot "
            "serve. Leave out baseline= and kernel=, or pass a (2, H) tensor and kernels.Normal."
        )


def check_shiftable(
    model: pm.Model, name: str, outcomes: Outcomes, support: Domain, baseline: Any, kernel: Kernel | None, sigma: Any
) -> None:
    check_shifted_parts(support, baseline, kernel)
    if baseline is None and kernel is not None:
        raise ValueError("With sigma the default baseline brings its own kernel. Leave out kernel=.")
    if (on_bounds := outcomes.on_bounds(support)).any():
        raise ValueError(
            f"{name} has {on_bounds.sum()} value(s) exactly on the bound {outcomes.y[on_bounds][0]:.12g}, but sigma "
            f"shifts and stretches a continuous error, which gives a point mass no probability. {_LEAVE_OUT_SIGMA}"
        )
    [values] = at_start(model, [as_tensor("sigma", sigma)])
    if (bad := ~(one_a_row("The values of sigma", values, outcomes.shape) > 0)).any():
        raise ValueError(
            f"sigma must be positive, but is not in {bad.sum()} of the rows of {name} at the initial point."
        )
