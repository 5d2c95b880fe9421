"""A model's own random variables, drawn afresh as for a new group, or averaged over as for the population."""

import functools
import zlib
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_random
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import MvNormalRV
from pytensor.tensor.random.op import RandomVariable
from scipy import special

from pymc_dpglm.core.graphs import UNCOMPILED, depends_on
from pymc_dpglm.families.protocol import ByRow
from pymc_dpglm.posterior.evaluator import Evaluator
from pymc_dpglm.posterior.terms import whole_name

N_NODES = 128
"""Of the Latin hypercube (McKay, Beckman and Conover 1979) over which the population is averaged."""


def _named_variables(
    model: pm.Model, argument: str, names: Any, rows: Iterable[TensorVariable]
) -> list[TensorVariable]:
    """In the model's order, so that a variable comes after those that it depends on."""
    names = [names] if isinstance(names, str) else list(names)
    usable = [var for var in model.named_vars.values() if var in model.basic_RVs and depends_on(rows, [var])]
    chosen = [var for var in usable if var.name in names or whole_name(model, var) in names]
    for name in names:
        if not any(name in (var.name, whole_name(model, var)) for var in chosen):
            within = [var for var in usable if name in model.named_vars and depends_on([model[name]], [var])]
            choices = dict.fromkeys(whole_name(model, var) for var in within or usable)
            raise ValueError(
                f"{argument} takes the names of random variables on which the mean depends, and {name!r} is none. "
                f"Choose among: {', '.join(choices) or 'none'}."
            )
    return chosen


def _refuse_held(
    model: pm.Model, held: list[TensorVariable], changed: list[TensorVariable], settled: list[TensorVariable]
) -> None:
    """A variable that is `held` at its values would hide a change in its parents. Those `settled` pass no change on."""
    for variable in held:
        node = variable.owner
        has_parameters = isinstance(node.op, RandomVariable) or getattr(node.op, "extended_signature", None)
        parents = node.op.dist_params(node) if has_parameters else node.inputs  # Its size is no parent.
        if causes := [cause for cause in changed if depends_on(parents, [cause], stop_at=settled)]:
            name = whole_name(model, variable)
            raise ValueError(
                f"{name} depends on {whole_name(model, causes[0])}, which takes new values, but would not follow it. "
                f"Add {name!r} to average_over= or redraw=, or give it values in data=."
            )


def _sampler(evaluator: Evaluator, variable: TensorVariable) -> Callable[[int], np.ndarray]:
    """From its prior, given a draw's other variables. The seed is its name, so that scenarios share the values."""
    fresh, stand_ins, values, _ = evaluator.inputs(variable.owner.clone().outputs[variable.index])
    seed = zlib.crc32(variable.name.encode())
    function = compile_random(stand_ins, fresh, random_seed=seed, mode=UNCOMPILED, on_unused_input="ignore")

    def sample(index: int) -> np.ndarray:
        try:
            return function(*values(index))
        except (ValueError, IndexError, AssertionError) as error:
            raise ValueError(
                f"{variable.name} cannot be drawn at these data. If it has a value a row, give as many rows as were "
                "fitted, or let its shape= be that of a pm.Data."
            ) from error

    return sample


def renew(
    model: pm.Model,
    evaluator: Evaluator,
    rows: ByRow,
    done: list[str],
    given: list[str],
    redraw: Any,
    average_over: Any,
) -> list[TensorVariable]:
    """Give the evaluator the redrawn variables, and return those to average over.

    `done` names what `pm.do` has changed, and `given` what data= sets.
    """
    redrawn = _named_variables(model, "redraw", redraw, rows.values())
    averaged = _named_variables(model, "average_over", average_over, rows.values())
    settled = [model[name] for name in given]
    if both := [variable.name for variable in redrawn if variable in averaged]:
        raise ValueError(f"{both[0]} is in both redraw and average_over. Leave it in one.")
    if both := [name for var in redrawn + averaged if (name := whole_name(model, var)) in given]:
        raise ValueError(f"{both[0]} has values in data=, so it cannot also be redrawn or averaged over.")
    if mixed := [variable.name for variable in redrawn if depends_on([variable], averaged, stop_at=settled)]:
        raise ValueError(f"{mixed[0]} depends on a variable that is averaged over, so move it to average_over too.")
    for variable in redrawn:
        evaluator.supply(variable, list(map(_sampler(evaluator, variable), range(evaluator.n_draws))).__getitem__)
    for variable in averaged:  # One value shows the shape that it has at the new data.
        evaluator.supply(variable, [_sampler(evaluator, variable)(0)].__getitem__)
    held = [var for var in evaluator.sources(*rows.values()) if var in model.basic_RVs and var not in settled]
    _refuse_held(model, held, [*(model[name] for name in done), *redrawn, *averaged], settled)
    return averaged


def _from_scores(variable: TensorVariable, scores: TensorVariable) -> TensorVariable:
    """The variable as a function of independent standard Normal ones of its own shape."""
    if isinstance(op := variable.owner.op, MvNormalRV):
        mean, covariance = op.dist_params(variable.owner)
        return mean + (pt.linalg.cholesky(covariance) * scores[..., None, :]).sum(axis=-1)
    if isinstance(op, pm.ZeroSumNormal):
        for axis in range(-op.ndim_supp, 0):
            scores = scores - scores.mean(axis=axis, keepdims=True)
        return op.dist_params(variable.owner)[0] * scores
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
