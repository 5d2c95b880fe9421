"""G0: the default one, and the bounds and quantiles of any other."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import _change_dist_size, change_dist_size
from pymc.distributions.transforms import Interval, _default_transform
from pymc.logprob.abstract import _icdf, _logprob
from pytensor.tensor import TensorVariable

from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.domains import Domain

_QUANTILE_DRAWS = 20_000


class StabilisedUniformRV(SymbolicRandomVariable):
    """The default base: uniform from `start` to `stop` on a domain's variance-stabilising scale."""

    name = "stabilised_uniform"
    extended_signature = "()->()"
    _print_name = ("StabilisedUniform", "\\operatorname{StabilisedUniform}")

    def __init__(self, *args: Any, domain: Domain, start: float, stop: float, **kwargs: Any) -> None:
        self.domain, self.start, self.stop = domain, np.float64(start), np.float64(stop)
        super().__init__(*args, **kwargs)

    @property
    def bounds(self) -> tuple[float, float]:
        return self.domain.unstabilise(self.start), self.domain.unstabilise(self.stop)

    def quantile(self, probability: Any) -> TensorVariable:
        return self.domain.unstabilise(self.start + pt.as_tensor(probability) * (self.stop - self.start), pt)


def stabilised_uniform(domain: Domain, start: float, stop: float, size: Any = None) -> TensorVariable:
    """A `.dist` of `StabilisedUniformRV`."""
    position = pm.Uniform.dist(np.float64(start), np.float64(stop), size=size).astype("float64")
    inner = position.type()
    outputs = [domain.unstabilise(inner.copy(), pt)]
    return StabilisedUniformRV(inputs=[inner], outputs=outputs, domain=domain, start=start, stop=stop)(position)


@_logprob.register(StabilisedUniformRV)
def _logp(op: StabilisedUniformRV, values: list[TensorVariable], *_: Any, **kwargs: Any) -> TensorVariable:
    [value], (lower, upper) = values, op.bounds
    density = -pt.log(op.domain.spread(value, pt) * (op.stop - op.start))
    return pt.switch((value > lower) & (value < upper), density, -np.inf)


@_icdf.register(StabilisedUniformRV)
def _quantile(op: StabilisedUniformRV, value: TensorVariable, *_: Any, **kwargs: Any) -> TensorVariable:
    return op.quantile(value)


@_support_point.register(StabilisedUniformRV)
def _median(op: StabilisedUniformRV, rv: TensorVariable, *_: Any) -> TensorVariable:
    return pt.full_like(rv, op.quantile(0.5)) if rv.ndim else op.quantile(0.5)


@_change_dist_size.register(StabilisedUniformRV)
def _resize(op: StabilisedUniformRV, rv: TensorVariable, new_size: Any, expand: bool) -> TensorVariable:
    size = (*new_size, *rv.shape) if expand else new_size
    return stabilised_uniform(op.domain, op.start, op.stop, size)


@_default_transform.register(StabilisedUniformRV)
def _transform(op: StabilisedUniformRV, rv: TensorVariable) -> Interval:
    return Interval(*op.bounds)


def bounds(base: TensorVariable) -> TensorVariable:
    """The two ends of a base's support, as far as PyMC knows them. An unknown end is infinite."""
    ends = pt.as_tensor(np.array([-np.inf, np.inf]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A mixture warns that it has no transform, which is no fault here.
        transform = _default_transform(base.owner.op, base)
    if transform is None:
        return ends
    found = transform.backward(ends, *base.owner.inputs)
    return pt.switch(pt.isnan(found), ends, found)


def quantiles(base: TensorVariable, probabilities: Floats) -> TensorVariable:
    """A base's quantiles. Where PyMC has no formula for them they are those of many draws."""
    try:
        return pm.icdf(change_dist_size(base, probabilities.shape), probabilities, warn_rvs=False)
    except NotImplementedError:
        size = max(_QUANTILE_DRAWS, 10 * len(probabilities))
        return pt.sort(change_dist_size(base, (size,)))[(probabilities * size).astype(int)]


def log_density(base: TensorVariable, atoms: TensorVariable) -> TensorVariable:
    """log G0 at each element of a vector of any length."""
    return pm.logp(change_dist_size(base, (atoms.shape[0],)), atoms, warn_rvs=False)
