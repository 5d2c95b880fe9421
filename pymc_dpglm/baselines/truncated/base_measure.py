"""G0: the bounds and quantiles of any base, and the one that fits saved in format 1 have by default."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor import TensorVariable

from pymc_dpglm.core import internals
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import Domain, Interval

_QUANTILE_DRAWS = 20_000


class Plateau(NamedTuple):
    """A density on a domain's variance-stabilising scale: flat from `start` to `stop`, with exponential slopes.

    The slopes fall by a factor e every `decay`. They put a few atoms far out, so that an outcome well past the
    data gets the center's tail and not the much thinner one of the kernel. They end after `decays` factors.
    `middle` is the support point, if not the middle of the flat part.
    """

    domain: Domain
    start: float
    stop: float
    decay: float
    decays: float = 8.0
    middle: float | None = None

    @property
    def ends(self) -> tuple[float, float]:
        low, high = self.start - self.decays * self.decay, self.stop + self.decays * self.decay
        return (max(low, 0.0), min(high, math.pi)) if isinstance(self.domain, Interval) else (low, high)

    @property
    def bounds(self) -> tuple[float, float]:
        """The ends in the outcome's units."""
        return self.domain.unstabilise(self.ends[0]), self.domain.unstabilise(self.ends[1])

    def _slope_area(self, length: float) -> np.float64:
        return -self.decay * np.expm1(-length / self.decay)

    @property
    def area(self) -> np.float64:
        slopes = self._slope_area(self.start - self.ends[0]) + self._slope_area(self.ends[1] - self.stop)
        return self.stop - self.start + slopes

    def log_density(self, value: TensorVariable) -> TensorVariable:
        place = self.domain.stabilise(value, pt)
        distance = pt.abs(place - pt.clip(place, np.float64(self.start), np.float64(self.stop)))
        density = -distance / self.decay - pt.log(self.domain.spread(value, pt) * self.area)
        return pt.switch((value > self.bounds[0]) & (value < self.bounds[1]), density, -np.inf)

    def quantile(self, probability: Any) -> TensorVariable:
        span = np.float64(self.stop - self.start)
        area = pt.as_tensor(probability) * self.area - self._slope_area(self.start - self.ends[0])
        below, above = pt.minimum(area, 0.0), pt.maximum(area - span, 0.0)
        slopes = self.decay * (pt.log1p(below / self.decay) - pt.log1p(-above / self.decay))
        return self.domain.unstabilise(self.start + pt.clip(area, 0.0, span) + slopes, pt)


class PlateauRV(SymbolicRandomVariable):
    """A `Plateau`, as the quantile of a uniform draw."""

    name = "Plateau"
    extended_signature = "()->()"
    _print_name = ("Plateau", "\\operatorname{Plateau}")

    def __init__(self, *args: Any, plateau: Plateau, **kwargs: Any) -> None:
        self.plateau = plateau
        super().__init__(*args, **kwargs)


def plateau_dist(plateau: Plateau, size: Any = None) -> TensorVariable:
    uniform = pm.Uniform.dist(size=size)
    inner = uniform.type()
    return PlateauRV(inputs=[inner], outputs=[plateau.quantile(inner)], plateau=plateau)(uniform)


@internals.logprob.register(PlateauRV)
def _logp(op: PlateauRV, values: list[TensorVariable], *_: Any, **kwargs: Any) -> TensorVariable:
    return op.plateau.log_density(values[0])


@internals.icdf.register(PlateauRV)
def _quantile(op: PlateauRV, value: TensorVariable, *_: Any, **kwargs: Any) -> TensorVariable:
    return op.plateau.quantile(value)


@internals.support_point.register(PlateauRV)
def _middle(op: PlateauRV, rv: TensorVariable, *_: Any) -> TensorVariable:
    (domain, start, stop), given = op.plateau[:3], op.plateau[-1]
    middle = pt.constant(domain.unstabilise((start + stop) / 2) if given is None else given, dtype="float64")
    return pt.full_like(rv, middle) if rv.ndim else middle


@internals.change_dist_size.register(PlateauRV)
def _resize(op: PlateauRV, rv: TensorVariable, new_size: Any, expand: bool) -> TensorVariable:
    return plateau_dist(op.plateau, (*new_size, *rv.shape) if expand else new_size)


@internals.default_transform.register(PlateauRV)
def _transform(op: PlateauRV, rv: TensorVariable) -> transforms.Interval:
    return transforms.Interval(*map(np.float64, op.plateau.bounds))


def bounds(base: TensorVariable) -> TensorVariable:
    """The two ends of a base's support, as far as PyMC knows them. An unknown end is infinite."""
    ends = pt.as_tensor(np.array([-np.inf, np.inf]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A mixture warns that it has no transform, which is no fault here.
        transform = internals.default_transform(base.owner.op, base)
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
