"""The DPGLM as a PyTensor random variable: its draws, density, tails and start."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import Interval
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.rewriting.basic import register_specialize
from pytensor.tensor.subtensor import Subtensor

from pymc_dpglm import internals
from pymc_dpglm.distributions import shifted
from pymc_dpglm.distributions.ops import DrawOutcomes, LogDensity
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.domains import Line


class Parameters(NamedTuple):
    """A DPGLM's parameters, without the leading axes that PyTensor adds. Those after `scale` have a value a row.

    `lower` and `upper` are the ends of interval-censored records, which the likelihood then takes in place of the
    variable's value. Draws ignore those two and the frequency `weights`.
    """

    mu: TensorVariable
    baseline: TensorVariable
    scale: TensorVariable
    weights: TensorVariable | None = None
    trials: TensorVariable | None = None
    sigma: TensorVariable | None = None
    lower: TensorVariable | None = None
    upper: TensorVariable | None = None


class DPGLMRV(RandomVariable):
    """Its parameters are mu, the baseline, the kernel's scale, and those other `Parameters` that are named in `extras`.

    `form` is the kernel with a scale of 1. `on_grid` says that the baseline's atoms cannot move.
    """

    __props__ = (*RandomVariable.__props__, "form", "extras", "on_grid")
    name = "DPGLM"
    _print_name = ("DPGLM", "\\operatorname{DPGLM}")

    def __init__(self, *, form: Kernel, extras: tuple[str, ...], on_grid: bool, **kwargs: Any) -> None:
        self.form, self.extras, self.on_grid = form, extras, on_grid
        signature = f"(),(p,h),(){',()' * len(extras)}->()"
        super().__init__(**kwargs | {"signature": signature, "dtype": "int64" if form.counts else "float64"})

    @property
    def can_be_sampled(self) -> bool:
        """PyMC has steps for densities and for whole numbers, but none for real values that have probabilities."""
        return self.form.counts or not (self.form.points or self.form.discrete)

    def parameters(self, inputs: Any) -> Parameters:
        """From the inputs of one of its nodes. `mu` has the variable's whole shape."""
        _rng, size, mu, baseline, scale, *extras = inputs
        if not rv_size_is_none(size):
            mu = pt.broadcast_to(mu, size)
        elif extras:
            mu = pt.broadcast_arrays(mu, *extras)[0]
        named = dict(zip(self.extras, extras, strict=True))
        return Parameters(mu, _without_batch(baseline, 2), _without_batch(scale, 0), **named)

    def rng_fn(self, rng: np.random.Generator, mu: Floats, baseline: Floats, scale: Floats, *rest: Any) -> Floats:
        *extras, size = rest
        if scale.size != 1 or baseline.size != 2 * baseline.shape[-1]:
            raise ValueError("A DPGLM takes one baseline and one kernel scale for all its rows.")
        shape = np.broadcast_shapes(*map(np.shape, (mu, *extras))) if size is None else tuple(size)
        used = [part for name, part in zip(self.extras, extras, strict=True) if name in ("trials", "sigma")]
        means, *used = (np.broadcast_to(part, shape).ravel() for part in (mu, *used))
        inputs = means, baseline.reshape(2, -1), scale.item(), rng.random(), *used
        return DrawOutcomes(self.form, "sigma" in self.extras).run(inputs).reshape(shape)


@register_specialize
@node_rewriter([DPGLMRV])
def _draw_all_rows_at_once(fgraph: FunctionGraph, node: Apply) -> list[Variable]:
    """The Numba backend draws a random variable one element at a time, which would prepare the baseline for each."""
    op, given = node.op, node.op.parameters(node.inputs)
    next_rng, uniform = pm.Uniform.dist(rng=node.inputs[0]).owner.outputs
    used = [pt.broadcast_to(part, given.mu.shape).ravel() for part in (given.trials, given.sigma) if part is not None]
    draws = DrawOutcomes(op.form, given.sigma is not None)(
        given.mu.ravel(), given.baseline, given.scale, uniform, *used
    )
    draws = draws.astype(op.dtype).reshape(given.mu.shape, ndim=given.mu.ndim)
    return [next_rng, node.outputs[1].type.filter_variable(draws)]


def is_dpglm(variable: Any) -> bool:
    """Whether this is a `DPGLM` variable."""
    return isinstance(getattr(getattr(variable, "owner", None), "op", None), DPGLMRV)


def _without_batch(parameter: TensorVariable, ndim: int) -> TensorVariable:
    """Undo the adding and dropping of leading axes, so that a model's own variable can be recognised."""
    source = parameter
    while source.owner and _only_leading_units(source, ndim):
        source = source.owner.inputs[0]
    return source if source.ndim == ndim else pt.squeeze(source, axis=tuple(range(source.ndim - ndim)))


def _only_leading_units(variable: TensorVariable, ndim: int) -> bool:
    op, source = variable.owner.op, variable.owner.inputs[0]
    if not isinstance(op, DimShuffle | Subtensor) or source.ndim < ndim:
        return False
    batch = source.ndim - ndim
    if isinstance(op, DimShuffle):
        keeps_core = list(op.new_order[variable.ndim - ndim :]) == list(range(batch, source.ndim))
    else:
        keeps_core = all(index == slice(None) for index in op.idx_list[batch:])
    return keeps_core and all(source.type.broadcastable[:batch])


def _log_probability(op: DPGLMRV, inputs: Any, lower: Any, upper: Any, *, open_below: bool = False) -> TensorVariable:
    """Of the records from `lower` to `upper`. If those are one variable, all are exact."""
    given, exact = op.parameters(inputs), lower is upper
    used = [part for part in (given.trials, given.sigma) if part is not None]
    whole = pt.broadcast_arrays(*(pt.as_tensor(part).astype("float64") for part in (lower, upper, inputs[2], *used)))
    lower, upper, mu, *used = (part.ravel() for part in whole)
    if given.sigma is None:
        likelihood = LogDensity(op.form, open_below, "weights" if op.on_grid else "baseline")
        logp, _ = likelihood(mu, given.baseline, given.scale, lower, upper, *used)
    else:
        ends = lower, None if exact else upper
        logp = shifted.log_probability(op.form.support, *ends, mu, used[0], given.baseline, given.scale)
    return check_parameters(logp.reshape(whole[0].shape, ndim=whole[0].ndim), given.scale > 0, msg="kernel scale > 0")


def weighted_logp(op: DPGLMRV, inputs: Any, lower: TensorVariable, upper: TensorVariable) -> TensorVariable:
    """The log likelihood of all copies of each row."""
    logp, weights = _log_probability(op, inputs, lower, upper), op.parameters(inputs).weights
    if weights is None:
        return logp
    whole = (weights >= 0) & pt.eq(weights, pt.floor(weights))
    return check_parameters(pt.switch(weights > 0, weights * logp, 0.0), whole, msg="weights are whole numbers >= 0")


@internals.logprob.register(DPGLMRV)
def _logp(op: DPGLMRV, values: list[TensorVariable], *inputs: Any, **kwargs: Any) -> TensorVariable:
    given = op.parameters(inputs)
    return weighted_logp(op, inputs, *([values[0]] * 2 if given.lower is None else (given.lower, given.upper)))


@internals.logcdf.register(DPGLMRV)
def _lower_tail(op: DPGLMRV, value: TensorVariable, *inputs: Any, **kwargs: Any) -> TensorVariable:
    return pt.minimum(_log_probability(op, inputs, -np.inf, value), 0.0)


@internals.logccdf.register(DPGLMRV)
def _upper_tail(op: DPGLMRV, value: TensorVariable, *inputs: Any, **kwargs: Any) -> TensorVariable:
    return pt.minimum(_log_probability(op, inputs, value, np.inf, open_below=True), 0.0)


@internals.support_point.register(DPGLMRV)
def _start(op: DPGLMRV, rv: TensorVariable, *inputs: Any) -> TensorVariable:
    """The mean, or the atom nearest to it where the kernel might leave the mean in a gap."""
    given = op.parameters(inputs)
    if given.trials is not None:
        return pt.round(given.mu * given.trials)
    if not (op.form.compact or op.form.discrete):
        return given.mu
    mu, atoms = given.mu, given.baseline[0]
    nearest = atoms[pt.argmin(pt.abs(atoms - mu[..., None]), axis=-1)]
    start = pt.switch((mu > atoms.min()) & (mu < atoms.max()), nearest, mu)
    return pt.round(start) if op.form.counts else start


@internals.default_transform.register(DPGLMRV)
def _transform(op: DPGLMRV, rv: TensorVariable) -> Interval | None:
    domain = op.form.support if "sigma" in op.extras else op.form.domain
    if isinstance(domain, Line) or op.form.counts:
        return None
    return Interval(*(np.float64(bound) if np.isfinite(bound) else None for bound in (domain.lower, domain.upper)))
