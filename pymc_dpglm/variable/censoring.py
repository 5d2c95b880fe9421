"""A DPGLM inside `pm.Censored`, `pt.clip` or `pm.Truncated`.

PyMC's own censored density takes both tails of every row, and misses a point mass on an upper limit. This one takes
for each row the one thing that it needs.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor import TensorVariable

from pymc_dpglm.core import internals
from pymc_dpglm.core.observations import censored_ends
from pymc_dpglm.families.protocol import Family
from pymc_dpglm.variable import outcome_rv


def _uncensored(variable: TensorVariable) -> TensorVariable:
    return variable.owner.inputs[0] if isinstance(variable.owner.op, internals.CensoredRV) else variable


def terms_of(model: pm.Model) -> list[TensorVariable]:
    """A model's DPGLM variables, with those that censor a DPGLM. The observed ones come last."""
    return [var for var in (*model.free_RVs, *model.observed_RVs) if outcome_rv.is_dpglm(_uncensored(var))]


def can_be_sampled(term: TensorVariable) -> bool:
    """PyMC has steps for densities and for whole numbers, but none for real values that have probabilities."""
    kernel = family_of(term).kernel
    return kernel.counts or not (kernel.points or kernel.discrete or limits_of(term))


def family_of(term: TensorVariable) -> Family:
    return _uncensored(term).owner.op.family


def inputs_of(term: TensorVariable) -> list[TensorVariable]:
    """The inputs of the term's `DPGLMRV` node."""
    return _uncensored(term).owner.inputs


def parameters_of(term: TensorVariable) -> outcome_rv.Parameters:
    return _uncensored(term).owner.op.parameters(inputs_of(term))


def limits_of(variable: TensorVariable) -> list[TensorVariable]:
    """The lower and upper limit of a censored variable, and nothing for any other."""
    return variable.owner.inputs[1:] if isinstance(variable.owner.op, internals.CensoredRV) else []


def ends_of(term: TensorVariable, y: TensorVariable) -> tuple[TensorVariable, TensorVariable] | None:
    """The ends of the records of a term with the value y, or None if all are exact."""
    parameters, limits = parameters_of(term), limits_of(term)
    if parameters.lower is not None:
        return parameters.lower, parameters.upper
    return censored_ends(y.astype("float64"), limits[0], limits[1], pt) if limits else None


class _CensoredDPGLM(internals.MeasurableClip):
    """A clip whose density is the one below."""


def _claim_clip(fgraph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    if isinstance(node.op, _CensoredDPGLM) or not outcome_rv.is_dpglm(node.inputs[0]):
        return None
    return _CensoredDPGLM(node.op.scalar_op).make_node(*node.inputs).outputs


_NEEDED = internals.CensoredRV, internals.MeasurableClip, internals.measurable_rewrites
if not internals.missing(*_NEEDED):
    _rewrite = node_rewriter([internals.MeasurableClip])(_claim_clip)
    internals.measurable_rewrites.register("claim_clipped_dpglm", _rewrite, "basic", "censoring")


def check_available() -> None:
    """PyMC's own censored density would silently ignore weights and point masses."""
    for name in internals.missing(*_NEEDED):
        name()


@internals.logprob.register(_CensoredDPGLM)
def _logp(op: _CensoredDPGLM, values: list[TensorVariable], base: TensorVariable, *limits: Any, **kwargs: Any) -> Any:
    [y] = values
    # PyMC 6 marks a side that has no limit by the variable itself.
    lower, upper = (none if limit is base else limit for limit, none in zip(limits, (-np.inf, np.inf), strict=True))
    logp = outcome_rv.weighted_logp(
        base.owner.op, base.owner.inputs, *censored_ends(y.astype("float64"), lower, upper, pt)
    )
    logp = pt.switch((y < lower) | (y > upper), -np.inf, logp)
    return check_parameters(logp, pt.lt(lower, upper), msg="lower < upper")


@internals.truncated.register(outcome_rv.DPGLMRV)
def _refuse_truncation(op: outcome_rv.DPGLMRV, *args: Any, **kwargs: Any) -> None:
    raise TypeError(
        "pm.Truncated cannot take a DPGLM, since it would miss weights and any mass on a limit. Pass "
        "truncation=(lower, upper) to DPGLM itself. To model the mean of what can be seen, pass the limits as its "
        "support. If values past a limit were recorded as that limit, use pm.Censored."
    )
