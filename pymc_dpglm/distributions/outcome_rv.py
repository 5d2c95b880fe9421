"""The DPGLM as a PyTensor random variable: its draws, density, tails and start."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import Interval, _default_transform
from pymc.logprob.abstract import _logccdf, _logcdf, _logprob
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.rewriting.basic import register_specialize
from pytensor.tensor.subtensor import Subtensor

from pymc_dpglm.distributions.ops import DrawOutcomes, KernelForm, LogDensity
from pymc_dpglm.numerics import discrete, families, kernel_functions
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.domains import Counts, Line


class DPGLMRV(RandomVariable):
    """Its parameters are mu, the baseline, the kernel's scale and the frequency weights, which draws ignore."""

    __props__ = (*RandomVariable.__props__, "form")
    name = "DPGLM"
    signature = "(),(p,h),(),()->()"
    _print_name = ("DPGLM", "\\operatorname{DPGLM}")

    def __init__(self, *, form: KernelForm, **kwargs: Any) -> None:
        self.form = form
        super().__init__(**kwargs | {"dtype": "int64" if form.counts else "float64"})

    @property
    def can_be_sampled(self) -> bool:
        """PyMC has steps for densities and for whole numbers, but none for real values that have probabilities."""
        return self.form.counts or not (self.form.points or self.form.family is discrete.Exact)

    def rng_fn(
        self, rng: np.random.Generator, mu: Floats, baseline: Floats, scale: Floats, weights: Floats, size: Any
    ) -> Floats:
        if scale.size != 1 or baseline.size != 2 * baseline.shape[-1]:
            raise ValueError("A DPGLM takes one baseline and one kernel scale for all its rows.")
        means = np.broadcast_arrays(mu, weights)[0] if size is None else np.broadcast_to(mu, size)
        inputs = means.ravel(), baseline.reshape(2, -1), scale.item(), rng.random()
        return DrawOutcomes(self.form).run(inputs).reshape(means.shape)


@register_specialize
@node_rewriter([DPGLMRV])
def _draw_all_rows_at_once(fgraph: FunctionGraph, node: Apply) -> list[Variable]:
    """The Numba backend draws a random variable one element at a time, which would prepare the baseline for each."""
    op, given = node.op, Parameters.of(node.inputs)
    next_rng, uniform = pm.Uniform.dist(rng=node.inputs[0]).owner.outputs
    draws = DrawOutcomes(op.form)(given.mu.ravel(), given.baseline, given.scale, uniform).astype(op.dtype)
    return [next_rng, node.outputs[1].type.filter_variable(draws.reshape(given.mu.shape, ndim=given.mu.ndim))]


def is_dpglm(variable: Any) -> bool:
    """Whether this is a `DPGLM` variable."""
    return isinstance(getattr(getattr(variable, "owner", None), "op", None), DPGLMRV)


class Parameters(NamedTuple):
    """A DPGLM's parameters, without the leading axes that PyTensor adds. `weights` is None if all are one."""

    mu: TensorVariable
    baseline: TensorVariable
    scale: TensorVariable
    weights: TensorVariable | None

    @classmethod
    def of(cls, inputs: Any) -> "Parameters":
        """From the inputs of a `DPGLMRV` node."""
        _rng, size, mu, baseline, scale, weights = inputs
        if all(weights.type.broadcastable):
            one = _without_batch(weights, 0)
            weights = None if isinstance(one, Constant) and one.data == 1 else weights
        if not rv_size_is_none(size):
            mu = pt.broadcast_to(mu, size)
        elif weights is not None:
            mu = pt.broadcast_arrays(mu, weights)[0]
        return cls(mu, _without_batch(baseline, 2), _without_batch(scale, 0), weights)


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


def _log_probability(op: DPGLMRV, value: TensorVariable, inputs: Any, *sides: Any) -> TensorVariable:
    given = Parameters.of(inputs)
    y, mu, *sides = pt.broadcast_arrays(value.astype("float64"), inputs[2], *map(pt.as_tensor, sides))
    logp, _ = LogDensity(op.form)(y.ravel(), mu.ravel(), given.baseline, given.scale, *(part.ravel() for part in sides))
    return check_parameters(logp.reshape(y.shape, ndim=y.ndim), given.scale > 0, msg="kernel scale > 0")


def weighted_logp(op: DPGLMRV, value: TensorVariable, inputs: Any, *sides: Any) -> TensorVariable:
    """The log likelihood of all copies of each row. Without `sides` every row is exact."""
    logp, weights = _log_probability(op, value, inputs, *sides), Parameters.of(inputs).weights
    if weights is None:
        return logp
    whole = (weights >= 0) & pt.eq(weights, pt.floor(weights))
    return check_parameters(pt.switch(weights > 0, weights * logp, 0.0), whole, msg="weights are whole numbers >= 0")


@_logprob.register(DPGLMRV)
def _logp(op: DPGLMRV, values: list[TensorVariable], *inputs: Any, **kwargs: Any) -> TensorVariable:
    return weighted_logp(op, values[0], inputs)


@_logcdf.register(DPGLMRV)
def _lower_tail(op: DPGLMRV, value: TensorVariable, *inputs: Any, **kwargs: Any) -> TensorVariable:
    return pt.minimum(_log_probability(op, value, inputs, kernel_functions.AT_MOST), 0.0)


@_logccdf.register(DPGLMRV)
def _upper_tail(op: DPGLMRV, value: TensorVariable, *inputs: Any, **kwargs: Any) -> TensorVariable:
    return pt.minimum(_log_probability(op, value, inputs, kernel_functions.ABOVE), 0.0)


@_support_point.register(DPGLMRV)
def _start(op: DPGLMRV, rv: TensorVariable, *inputs: Any) -> TensorVariable:
    """The mean, or the atom nearest to it where the kernel might leave the mean in a gap."""
    mu, baseline, *_ = Parameters.of(inputs)
    if issubclass(op.form.family, families.Smooth):
        return mu
    atoms = baseline[0]
    nearest = atoms[pt.argmin(pt.abs(atoms - mu[..., None]), axis=-1)]
    start = pt.switch((mu > atoms.min()) & (mu < atoms.max()), nearest, mu)
    return pt.round(start) if op.form.counts else start


@_default_transform.register(DPGLMRV)
def _transform(op: DPGLMRV, rv: TensorVariable) -> Interval | None:
    domain = kernel_functions.domain_of(op.form.at(1.0))
    if isinstance(domain, Line | Counts):
        return None
    return Interval(*(np.float64(bound) if np.isfinite(bound) else None for bound in (domain.lower, domain.upper)))
