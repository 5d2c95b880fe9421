"""A model's own random variables, drawn afresh as for a new group, or averaged over as for the population."""

import functools
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_random
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import MvNormalRV
from scipy import special

from pymc_dpglm.core.graphs import UNCOMPILED, depends_on
from pymc_dpglm.families.protocol import ByRow
from pymc_dpglm.posterior.evaluator import Evaluator

N_NODES = 128
"""Of the Latin hypercube (McKay, Beckman and Conover 1979) over which the population is averaged."""


def named_variables(model: pm.Model, argument: str, names: Any, rows: Iterable[TensorVariable]) -> list[TensorVariable]:
    """In the model's order, so that a variable comes after those that it depends on."""
    names = [names] if isinstance(names, str) else list(names)
    usable = {var.name: var for var in model.free_RVs if depends_on(rows, [var])}
    for name in names:
        if name not in usable:
            within = [
                key for key, var in usable.items() if name in model.named_vars and depends_on([model[name]], [var])
            ]
            raise ValueError(
                f"{argument} takes the names of free random variables on which the mean depends, and {name!r} is none. "
                f"Choose among: {', '.join(within or usable) or 'none'}."
            )
    return [var for name, var in usable.items() if name in names]


def redraw(evaluator: Evaluator, variable: TensorVariable) -> None:
    """From its prior, given each draw's other variables. The seed is its name, so that scenarios share the values."""
    fresh, stand_ins, values, _ = evaluator.inputs(variable.owner.clone().outputs[variable.index])
    seed = zlib.crc32(variable.name.encode())
    function = compile_random(stand_ins, fresh, random_seed=seed, mode=UNCOMPILED, on_unused_input="ignore")
    evaluator.supply(variable, [function(*values(index)) for index in range(evaluator.n_draws)].__getitem__)


def _from_scores(variable: TensorVariable, scores: TensorVariable) -> TensorVariable:
    """The variable as a function of independent standard Normal ones of its own shape."""
    if isinstance(op := variable.owner.op, MvNormalRV):
        mean, covariance = op.dist_params(variable.owner)
        return mean + (pt.linalg.cholesky(covariance) * scores[..., None, :]).sum(axis=-1)
    if isinstance(op, pm.Normal):
        mean, sd = op.dist_params(variable.owner)
        return mean + sd * scores
    try:
        return pm.icdf(variable, pt.erfc(-scores / np.sqrt(2)) / 2, warn_rvs=False)
    except NotImplementedError:
        raise ValueError(
            f"average_over needs the quantile function of {variable.name}, which PyMC lacks. Write it as a function of "
            "Normal variables, or pass it as redraw= and average the draws."
        ) from None


def _hypercube(name: str, shape: tuple[int, ...], draw: int) -> np.ndarray:
    """Each element has the same standard Normal scores, in an order of its own."""
    scores = special.ndtri((np.arange(N_NODES) + 0.5) / N_NODES)
    nodes = np.broadcast_to(scores / scores.std(), (*shape, N_NODES))
    return np.moveaxis(np.random.default_rng([zlib.crc32(name.encode()), draw]).permuted(nodes, axis=-1), -1, 0)


def at_nodes(evaluator: Evaluator, variables: list[TensorVariable], rows: ByRow, cores: dict[str, int]) -> ByRow:
    """The rows' parameters with one more axis, after the rows', for the nodes of the average over these variables."""
    expressions, stacked = list(rows.values()), {}
    for variable in reversed(variables):
        scores = pt.tensor(dtype="float64", shape=variable.type.shape)
        values = variable.type.filter_variable(_from_scores(variable, scores).astype(variable.dtype))
        expressions = graph_replace(expressions, {variable: values}, strict=False)
        stacked[scores] = nodes = pt.tensor(dtype="float64", shape=(N_NODES, *scores.type.shape))
        shape = evaluator.once(variable).shape
        evaluator.supply(nodes, functools.lru_cache(1)(functools.partial(_hypercube, variable.name, shape)))
    found = {}
    for (name, values), expression in zip(rows.items(), expressions, strict=True):
        if depends_on([expression], list(stacked)):
            found[name] = pt.moveaxis(vectorize_graph(expression, stacked), 0, -1 - cores[name])
        else:
            found[name] = pt.expand_dims(values, -1 - cores[name])
    return found
