"""The DPGLM as a PyTensor random variable: its draws, density, tails and start."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import Interval
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.rewriting.basic import register_specialize
from pytensor.tensor.subtensor import Subtensor

from pymc_dpglm.core import internals
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.graphs import known_value
from pymc_dpglm.core.observations import Observations, in_window
from pymc_dpglm.families.protocol import ByRow, Family
from pymc_dpglm.variable.draws import WINDOW, DrawOutcomes


class Parameters(NamedTuple):
    """A DPGLM's parameters, without the leading axes that PyTensor adds. Those after `scale` have a value a row.

    `own` holds the family's. `lower` and `upper` are the ends of interval-censored records, which the likelihood then
    takes in place of the variable's value. Draws ignore those two and the frequency `weights`. A truncated outcome lies
    from `seen_from` to `seen_to`.
    """

    mu: TensorVariable
    baseline: TensorVariable
    scale: TensorVariable
    own: dict[str, TensorVariable]
    weights: TensorVariable | None = None
    trials: TensorVariable | None = None
    lower: TensorVariable | None = None
    upper: TensorVariable | None = None
    seen_from: TensorVariable | None = None
    seen_to: TensorVariable | None = None

    @property
    def window(self) -> ByRow:
        """The two limits of truncation, if there are any."""
        return {} if self.seen_from is None else dict(zip(WINDOW, (self.seen_from, self.seen_to), strict=True))

    @property
    def others(self) -> ByRow:
        """All but mu that a row's distribution depends on."""
        return self.own | ({} if self.trials is None else {"trials": self.trials})


def flattened(family: Family, rows: ByRow, shape: Any, xp: Any = pt) -> ByRow:
    """Each parameter broadcast to rows of this shape, and with those along one axis. It takes arrays or tensors."""
    found = {}
    for name, values in rows.items():
        core = [values.shape[-1]] * family.parameters.get(name, 0)
        found[name] = xp.broadcast_to(values, (*shape, *core)).reshape((-1, *core))
    return found


class DPGLMRV(RandomVariable):
    """Its parameters are mu, the baseline, the kernel's scale, and the other `Parameters` named in `extras`."""

    __props__ = (*RandomVariable.__props__, "family", "extras")
    name = "DPGLM"
    _print_name = ("DPGLM", "\\operatorname{DPGLM}")

    def __init__(self, *, family: Family, extras: tuple[str, ...], **kwargs: Any) -> None:
        self.family, self.kernel, self.extras = family, family.kernel, extras
        cores = "".join(",(k)" if family.parameters.get(name) else ",()" for name in extras)
        dtype = "int64" if self.kernel.counts else "float64"
        super().__init__(**kwargs | {"signature": f"(),(p,h),(){cores}->()", "dtype": dtype})

    def _one_a_row(self, named: Mapping[str, Any]) -> list[Any]:
        """For each of some extras, an array with just the axes of its rows."""
        return [values[..., 0] if self.family.parameters.get(name) else values for name, values in named.items()]

    def parameters(self, inputs: Any) -> Parameters:
        """From the inputs of one of its nodes. `mu` has the variable's whole shape."""
        _rng, size, mu, baseline, scale, *extras = inputs
        named = dict(zip(self.extras, extras, strict=True))
        if not rv_size_is_none(size):
            mu = pt.broadcast_to(mu, size)
        elif extras:
            mu = pt.broadcast_arrays(mu, *self._one_a_row(named))[0]
        own = {name: named.pop(name) for name in self.family.parameters}
        return Parameters(mu, _without_batch(baseline, 2), _without_batch(scale, 0), own, **named)

    def rng_fn(self, rng: np.random.Generator, mu: Floats, baseline: Floats, scale: Floats, *rest: Any) -> Floats:
        *extras, size = rest
        if scale.size != 1 or baseline.size != 2 * baseline.shape[-1]:
            raise ValueError("A DPGLM takes one baseline and one kernel scale for all its rows.")
        named = dict(zip(self.extras, extras, strict=True))
        shape = np.broadcast_shapes(*map(np.shape, (mu, *self._one_a_row(named)))) if size is None else tuple(size)
        used = {name: values for name, values in named.items() if name in ("trials", *WINDOW, *self.family.parameters)}
        means, *others = flattened(self.family, {"mu": mu, **used}, shape, np).values()
        inputs = means, baseline.reshape(2, -1), scale.item(), rng.random(), *others
        return DrawOutcomes(self.family, tuple(used)).run(inputs).reshape(shape)


@register_specialize
@node_rewriter([DPGLMRV])
def _draw_all_rows_at_once(fgraph: FunctionGraph, node: Apply) -> list[Variable]:
    """The Numba backend draws a random variable one element at a time, which would prepare the baseline for each."""
    op, parameters = node.op, node.op.parameters(node.inputs)
    next_rng, uniform = pm.Uniform.dist(rng=node.inputs[0]).owner.outputs
    others = flattened(op.family, parameters.others | parameters.window, tuple(parameters.mu.shape))
    draw = DrawOutcomes(op.family, tuple(others))
    draws = draw(parameters.mu.ravel(), parameters.baseline, parameters.scale, uniform, *others.values())
    draws = draws.astype(op.dtype).reshape(parameters.mu.shape, ndim=parameters.mu.ndim)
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
    parameters, exact = op.parameters(inputs), lower is upper
    numbers = {name: values for name, values in parameters.others.items() if not op.family.parameters.get(name)}
    parts = lower, upper, inputs[2], *numbers.values()
    whole = pt.broadcast_arrays(*(pt.as_tensor(part).astype("float64") for part in parts))
    lower, upper, *flat = (part.ravel() for part in whole)
    rows = flattened(op.family, parameters.others, tuple(whole[0].shape)) | dict(
        zip(["mu", *numbers], flat, strict=True)
    )
    ends = lower, None if exact else upper
    logp = op.family.log_probability(ends, parameters.baseline, parameters.scale, rows, open_below=open_below)
    return check_parameters(
        logp.reshape(whole[0].shape, ndim=whole[0].ndim), parameters.scale > 0, msg="kernel scale > 0"
    )


def _log_seen(op: DPGLMRV, inputs: Any, lower: Any, upper: Any, *, open_below: bool = False) -> TensorVariable:
    """The same, given that each outcome lies in any window of truncation."""
    if not (window := list(op.parameters(inputs).window.values())):
        return _log_probability(op, inputs, lower, upper, open_below=open_below)
    first = pt.floor(lower) + 1 if open_below and op.kernel.counts else lower
    start, stop = in_window(first, upper, window[0], window[1], pt)
    ends = (lower, upper) if lower is upper else (pt.minimum(start, stop), stop)
    logp = _log_probability(op, inputs, *ends, open_below=open_below and not op.kernel.counts)
    return pt.switch(start > stop, -np.inf, logp - _log_probability(op, inputs, *window))


def weighted_logp(op: DPGLMRV, inputs: Any, lower: TensorVariable, upper: TensorVariable) -> TensorVariable:
    """The log likelihood of all copies of each row."""
    logp, weights = _log_seen(op, inputs, lower, upper), op.parameters(inputs).weights
    if weights is None:
        return logp
    whole = (weights >= 0) & pt.eq(weights, pt.floor(weights))
    return check_parameters(pt.switch(weights > 0, weights * logp, 0.0), whole, msg="weights are whole numbers >= 0")


def _refuse_other_outcomes(value: TensorVariable, parameters: Parameters, *, counts: bool) -> None:
    """A term with intervals ignores its value, which must therefore be the one that stands for them."""
    parts = value, parameters.lower, parameters.upper, 1.0 if parameters.weights is None else parameters.weights
    known = [part.data if isinstance(part, Constant) else known_value(part) for part in parts]
    if len(arrays := [part for part in known if part is not None]) < len(parts):
        return
    y, lower, upper, weights = (part.ravel() for part in np.broadcast_arrays(*arrays))
    middles = Observations.between(lower, upper).recorded
    used = np.isfinite(middles) & (weights > 0)
    if not np.allclose(y[used], np.floor(middles[used]) if counts else middles[used], rtol=1e-6, atol=1e-300):
        raise ValueError(
            "This DPGLM was made with intervals=, or with Surv in a formula, and its likelihood is that of those "
            "intervals. It cannot take other outcomes, as from pm.observe. Build the model anew with them."
        )


@internals.logprob.register(DPGLMRV)
def _logp(op: DPGLMRV, values: list[TensorVariable], *inputs: Any, **kwargs: Any) -> TensorVariable:
    [value], parameters = values, op.parameters(inputs)
    if parameters.lower is None or parameters.upper is None:
        return weighted_logp(op, inputs, value, value)
    _refuse_other_outcomes(value, parameters, counts=op.kernel.counts)
    return weighted_logp(op, inputs, parameters.lower, parameters.upper)


@internals.logcdf.register(DPGLMRV)
def _lower_tail(op: DPGLMRV, value: TensorVariable, *inputs: Any, **kwargs: Any) -> TensorVariable:
    return pt.minimum(_log_seen(op, inputs, -np.inf, value), 0.0)


@internals.logccdf.register(DPGLMRV)
def _upper_tail(op: DPGLMRV, value: TensorVariable, *inputs: Any, **kwargs: Any) -> TensorVariable:
    return pt.minimum(_log_seen(op, inputs, value, np.inf, open_below=True), 0.0)


@internals.support_point.register(DPGLMRV)
def _start(op: DPGLMRV, rv: TensorVariable, *inputs: Any) -> TensorVariable:
    """The mean, or the atom nearest to it where the kernel might leave the mean in a gap."""
    parameters = op.parameters(inputs)
    if parameters.trials is not None:
        return pt.round(parameters.mu * parameters.trials)
    if not (op.kernel.compact or op.kernel.discrete):
        return parameters.mu
    mu, atoms = parameters.mu, parameters.baseline[0]
    nearest = atoms[pt.argmin(pt.abs(atoms - mu[..., None]), axis=-1)]
    start = pt.switch((mu > atoms.min()) & (mu < atoms.max()), nearest, mu)
    return pt.round(start) if op.kernel.counts else start


@internals.default_transform.register(DPGLMRV)
def _transform(op: DPGLMRV, rv: TensorVariable) -> Interval | None:
    domain = op.family.domain
    if np.isinf([domain.lower, domain.upper]).all() or op.kernel.counts:
        return None
    return Interval(*(np.float64(bound) if np.isfinite(bound) else None for bound in (domain.lower, domain.upper)))
