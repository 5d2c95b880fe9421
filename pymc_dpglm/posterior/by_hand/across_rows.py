"""Means in which all the rows' data act together, so that new data would change what the parameters stand for."""

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.random.basic import MvNormalRV

from pymc_dpglm.core.graphs import depends_on, is_random
from pymc_dpglm.posterior.evaluator import Evaluator
from pymc_dpglm.posterior.terms import ModelTerm


def _covariance(node: Apply) -> list[TensorVariable]:
    """That of a Gaussian process, which is either a Normal variable or a Cholesky factor times standard ones."""
    if isinstance(node.op, MvNormalRV):
        return [node.op.dist_params(node)[1]]
    return node.inputs if type(getattr(node.op, "core_op", node.op)).__name__ == "Cholesky" else []


def _is_summary_of_rows(node: Apply, term: ModelTerm, fitted: Evaluator) -> bool:
    """Whether it reduces data along the rows, as their mean, standard deviation or maximum does."""
    if not isinstance(node.op, CAReduce) or node.outputs[0].dtype == "bool" or is_random(node.inputs[0]):
        return False
    before, after = (set(fitted.once(variable).shape) for variable in (node.inputs[0], node.outputs[0]))
    return bool((before - after) & set(fitted.once(term.mu).shape) - {1})


def refuse_changed_meaning(term: ModelTerm, fitted: Evaluator, new: Evaluator, data: list[TensorVariable]) -> None:
    """`data` are the `pm.Data` that have other values in `new`."""
    rows = [term.mu, *term.own.values()]
    ends = new.sources(*rows)
    for variable in ancestors(rows, blockers=ends):
        if (node := variable.owner) is None:
            continue
        for changed in data:
            if depends_on(_covariance(node), [changed]):
                raise ValueError(
                    f"A Gaussian process in {term.name} was fitted at the old {changed.name}, and its draws mean "
                    'nothing at the new. Make f_new = gp.conditional("f_new", X_new) in the model. Then pass the mean '
                    'as an expression in it, as in mu=f_new, with redraw=["f_new"].'
                )
            is_summary = depends_on([variable], [changed], stop_at=ends) and _is_summary_of_rows(node, term, fitted)
            if is_summary and not np.array_equal(fitted.once(variable), new.once(variable)):
                raise ValueError(
                    f"{term.name} uses a summary of {changed.name} over its rows, as in centring or scaling, which the "
                    "new values would change. Build the model with that summary as a plain number. The trace stays "
                    "valid."
                )
