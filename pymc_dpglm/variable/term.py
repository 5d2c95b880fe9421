"""Adding a DPGLM term to a model, from parts that have been checked. `DPGLM` and `dp.fit` both end here."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_dpglm.core import shims
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import Counts
from pymc_dpglm.core.graphs import at_start
from pymc_dpglm.core.observations import Observations, as_numbers, one_a_row
from pymc_dpglm.families.protocol import ByRow, FamilyPrior, Parts
from pymc_dpglm.variable.censoring import check_available
from pymc_dpglm.variable.draws import WINDOW
from pymc_dpglm.variable.outcome_rv import DPGLMRV


def mark_own_data(model: pm.Model | None) -> None:
    """`pm.set_data` and copies of a model keep the mark. The data that `pm.do` puts in a variable's place lack it."""
    for variable in model.data_vars if model else ():
        variable.tag.precedes_dpglm = True


def is_own_data(variable: Variable) -> bool:
    """Whether the model had this `pm.Data` when one of its DPGLM terms was made."""
    return getattr(variable.tag, "precedes_dpglm", False)


class Assembled(Distribution):
    """The distribution that `DPGLM` stands for, once its family, baseline and kernel are settled."""

    @classmethod
    def dist(cls, mu: Any, parts: Parts, extras: Mapping[str, Any], **kwargs: Any) -> TensorVariable:
        """`extras` holds the other `Parameters` that have a value a row, or None for those that it lacks."""
        mark_own_data(pm.Model.get_context(error_if_none=False))
        tensors = {name: as_tensor(name, value) for name, value in extras.items() if value is not None}
        parameters = [pt.as_tensor(mu).astype("float64"), parts.baseline, parts.scale, *tensors.values()]
        return super().dist(parameters, op=DPGLMRV(family=parts.family, extras=tuple(tensors)), **kwargs)

    @classmethod
    def rv_op(cls, *parameters: TensorVariable, op: DPGLMRV, **kwargs: Any) -> TensorVariable:
        """PyMC calls this to make the variable. The Op differs with the family, so `dist` gives it."""
        return shims.random_variable(op, *parameters, **kwargs)


def _stand_ins(observations: Observations) -> Floats:
    """A value in each interval, for PyMC to record as the observed one."""
    known = observations.informative
    values = np.where(known, observations.y, np.median(observations.y[known]))
    return np.where(observations.censored & isinstance(observations.support, Counts), np.floor(values), values)


def add_term(
    name: str,
    prior: FamilyPrior,
    rows: ByRow,
    observations: Observations,
    shape: tuple[int, ...],
    symbolic: Mapping[str, Any] | None = None,
    /,
    **kwargs: Any,
) -> TensorVariable:
    """Add the prior's variables and the observed term to the current model.

    `rows` holds mu and the family's parameters. Where the user passed the "observed" values, "weights", "trials" or
    "limits" as tensors, such as `pm.Data`, `symbolic` holds those, and the model uses them in place of their values.
    """
    model, parts = pm.modelcontext(None), prior.build(name, observations.support)

    def initial(parameter: str) -> Floats:
        [values] = at_start(model, [rows[parameter]])
        return one_a_row(f"The values of {parameter}", values, shape).ravel()

    parts.family.prepare(name, observations.take(observations.informative), parts, initial)
    seen: dict[str, Any] = {"observed": observations.recorded, "trials": observations.trials}
    seen["weights"] = None if (observations.weights == 1).all() else observations.weights
    if observations.intervals is not None:
        seen |= {"observed": _stand_ins(observations), "lower": observations.lower, "upper": observations.upper}
    seen |= dict(zip(WINDOW, observations.truncation or (), strict=False))
    seen = {key: values.reshape(shape) for key, values in seen.items() if values is not None}
    seen |= {"limits": [end.reshape(shape) for end in observations.limits or ()], **(symbolic or {})}
    observed, limits, extras = seen.pop("observed"), seen.pop("limits"), seen | rows
    mu = extras.pop("mu")
    return register(name, mu, parts, extras, limits, observed=observed, **kwargs)


def register(
    name: str, mu: Any, parts: Parts, extras: Mapping[str, Any], limits: list[Any], /, **kwargs: Any
) -> TensorVariable:
    """Add the term itself to the current model, censored if it has limits."""
    if limits:
        check_available()
        return pm.Censored(name, Assembled.dist(mu, parts, extras), *limits, **kwargs)
    return Assembled(name, mu, parts, extras, **kwargs)


def as_tensor(name: str, value: Any) -> TensorVariable:
    return pt.as_tensor(value if isinstance(value, Variable) else as_numbers(f"The {name}", value)).astype("float64")
