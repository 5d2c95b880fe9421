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
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.rewriting.basic import register_specialize
from pytensor.tensor.subtensor import Subtensor

from pymc_dpglm import kernels
from pymc_dpglm.distributions.ops import DrawOutcomes, LogDensity, Tilt
from pymc_dpglm.numerics import families
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.domains import Domain, Line, domain_between


class DPGLMRV(RandomVariable):
    """Its parameters are mu, the baseline and the kernel's scale. `lower` and `upper` bound the support."""

    __props__ = (*RandomVariable.__props__, "family", "lower", "upper")
    name = "DPGLM"
    signature = "(),(p,h),()->()"
    dtype = "float64"
    _print_name = ("DPGLM", "\\operatorname{DPGLM}")

    def __init__(self, *, family: type[families.Family], lower: float, upper: float, **kwargs: Any) -> None:
        self.family, self.lower, self.upper = family, lower, upper
        super().__init__(**kwargs)

    @property
    def support(self) -> Domain:
        return domain_between(self.lower, self.upper)

    def kernel(self, scale: Any) -> families.Family:
        """The kernel at one value of its scale."""
        return self.family(float(scale), self.lower, self.upper)

    def rng_fn(self, rng: np.random.Generator, mu: Floats, baseline: Floats, scale: Floats, size: Any) -> Floats:
        if scale.size != 1 or baseline.size != 2 * baseline.shape[-1]:
            raise ValueError("A DPGLM takes one baseline and one kernel scale for all its rows.")
        means = mu if size is None else np.broadcast_to(mu, size)
        inputs = means.ravel(), baseline.reshape(2, -1), scale.item(), rng.random()
        return DrawOutcomes(self.family, self.lower, self.upper).run(inputs).reshape(means.shape)


@register_specialize
@node_rewriter([DPGLMRV])
def _draw_all_rows_at_once(fgraph: FunctionGraph, node: Apply) -> list[Variable]:
    """The Numba backend draws a random variable one element at a time, which would prepare the baseline for each."""
    op, given = node.op, Parameters.of(node.inputs)
    next_rng, uniform = pm.Uniform.dist(rng=node.inputs[0]).owner.outputs
    draws = DrawOutcomes(op.family, op.lower, op.upper)(given.mu.ravel(), given.baseline, given.scale, uniform)
    return [next_rng, node.outputs[1].type.filter_variable(draws.reshape(given.mu.shape, ndim=given.mu.ndim))]


def is_dpglm(variable: Any) -> bool:
    """Whether this is a `DPGLM` variable."""
    return isinstance(getattr(getattr(variable, "owner", None), "op", None), DPGLMRV)


class Parameters(NamedTuple):
    """A DPGLM's parameters, without the leading axes that PyTensor adds to the baseline and the scale."""

    mu: TensorVariable
    baseline: TensorVariable
    scale: TensorVariable

    @classmethod
    def of(cls, inputs: Any) -> "Parameters":
        """From the inputs of a `DPGLMRV` node."""
        _rng, size, mu, baseline, scale = inputs
        if not rv_size_is_none(size):
            mu = pt.broadcast_to(mu, size)
        return cls(mu, _without_batch(baseline, 2), _without_batch(scale, 0))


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


@_logprob.register(DPGLMRV)
def _logp(op: DPGLMRV, values: list[TensorVariable], *inputs: Any, **kwargs: Any) -> TensorVariable:
    given = Parameters.of(inputs)
    y, mu = pt.broadcast_arrays(values[0], inputs[2])
    logp, _ = LogDensity(op.family, op.lower, op.upper)(y.ravel(), mu.ravel(), given.baseline, given.scale)
    return check_parameters(logp.reshape(y.shape, ndim=y.ndim), given.scale > 0, msg="kernel scale > 0")


def _log_tail(op: DPGLMRV, value: TensorVariable, inputs: Any, upper: bool) -> TensorVariable:
    _, baseline, scale = Parameters.of(inputs)
    mu, atoms = inputs[2], baseline[0]
    theta = Tilt()(mu.ravel(), baseline)[0].reshape(mu.shape, ndim=mu.ndim)
    log_probs = pt.special.log_softmax(baseline[1] + theta[..., None] * (atoms - mu[..., None]), axis=-1)
    log_tail = kernels._BY_FAMILY[op.family]._log_tail
    inside = (mu > atoms.min()) & (mu < atoms.max())
    mixed = pt.logsumexp(log_probs + log_tail(value[..., None], atoms, scale, op.support, upper), axis=-1)
    result = pt.switch(inside, pt.minimum(mixed, 0.0), log_tail(value, mu, scale, op.support, upper))
    result = pt.switch((mu >= op.lower) & (mu <= op.upper), result, -np.inf)
    return check_parameters(result, scale > 0, msg="kernel scale > 0")


@_logcdf.register(DPGLMRV)
def _lower_tail(op: DPGLMRV, value: TensorVariable, *inputs: Any, **kwargs: Any) -> TensorVariable:
    return _log_tail(op, value, inputs, upper=False)


@_logccdf.register(DPGLMRV)
def _upper_tail(op: DPGLMRV, value: TensorVariable, *inputs: Any, **kwargs: Any) -> TensorVariable:
    return _log_tail(op, value, inputs, upper=True)


@_support_point.register(DPGLMRV)
def _start(op: DPGLMRV, rv: TensorVariable, *inputs: Any) -> TensorVariable:
    """The mean, or the atom nearest to it where a compact kernel might leave the mean in a gap."""
    mu, baseline, _ = Parameters.of(inputs)
    if issubclass(op.family, families.Smooth):
        return mu
    atoms = baseline[0]
    nearest = atoms[pt.argmin(pt.abs(atoms - mu[..., None]), axis=-1)]
    return pt.switch((mu > atoms.min()) & (mu < atoms.max()), nearest, mu)


@_default_transform.register(DPGLMRV)
def _transform(op: DPGLMRV, rv: TensorVariable) -> Interval | None:
    domain = families.domain_of(op.kernel(1.0))
    if isinstance(domain, Line):
        return None
    return Interval(*(np.float64(bound) if np.isfinite(bound) else None for bound in (domain.lower, domain.upper)))
