"""Link functions, scaled to the support."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import special

from pymc_dpglm import kernels
from pymc_dpglm.core import saved, validation
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import Domain, Interval, same_domain
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.formula.factors import BOOLEAN_LEVELS
from pymc_dpglm.formula.outcome import Outcome
from pymc_dpglm.kernels.priors import support_with

_SOFTNESS = 0.05
"""Of a bend, as a share of the outcomes' standard deviation, or of their mean's distance from a bound."""


class _Functions(NamedTuple):
    link: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    symbolic_inverse: Callable[[Any], Any]
    support: Any
    slope: Callable[[Any], Any]


def _same(value: Any) -> Any:
    return value


_FUNCTIONS = {
    "identity": _Functions(_same, _same, _same, (None, None), np.ones_like),
    "log": _Functions(np.log, np.exp, pt.exp, (0, None), np.exp),
    "logit": _Functions(
        special.logit, special.expit, pt.sigmoid, (0, 1), lambda eta: special.expit(eta) * special.expit(-eta)
    ),
    "probit": _Functions(
        special.ndtri,
        special.ndtr,
        lambda eta: pt.erfc(-eta / np.sqrt(2)) / 2,
        (0, 1),
        lambda eta: np.exp(-(eta**2) / 2) / math.sqrt(2 * math.pi),
    ),
    "cloglog": _Functions(
        lambda mu: np.log(-np.log1p(-mu)),
        lambda eta: -np.expm1(-np.exp(eta)),
        lambda eta: -pt.expm1(-pt.exp(eta)),
        (0, 1),
        lambda eta: np.exp(eta - np.exp(eta)),
    ),
}


class Bend(NamedTuple):
    """A smooth map of means into (`lower`, `upper`). At a distance d inside it moves them by about `softness`^2 / d.

    A formula's mean may cross a bound of the outcomes, which no true mean does. `xp` is NumPy or `pytensor.tensor`.
    """

    lower: float
    upper: float
    softness: float

    def with_slope(self, mean: Any, xp: Any = np) -> tuple[Any, Any]:
        bent, slope = mean, 1.0
        for bound, side in ((self.lower, 1), (self.upper, -1)):
            if math.isfinite(bound):
                inside = side * (mean - np.float64(bound))
                root = xp.sqrt(inside**2 + np.float64(4 * self.softness**2))
                bent, slope = bent + side * (root - inside) / 2, slope + (inside / root - 1) / 2
        return bent, slope


class Link(NamedTuple):
    """The mean is `origin + width * inverse(eta)`, and then takes any `bend`."""

    name: str
    origin: float = 0.0
    width: float = 1.0
    bend: Bend | None = None

    @property
    def unbent(self) -> "Link":
        return self._replace(bend=None)

    def bent(self, mean: Any, xp: Any = np) -> tuple[Any, Any]:
        """With its slope. A bend at one bound is stretched so that the link's other end, such as zero, stays put."""
        if (bend := self.bend) is None:
            return mean, 1.0
        (bent, slope), (end, moved, stretch) = bend.with_slope(mean, xp), map(np.float64, _stretch(self, bend))
        return end + stretch * (bent - moved), stretch * slope

    def of(self, mu: Any) -> Any:
        with np.errstate(all="ignore"):
            return _FUNCTIONS[self.name].link((mu - self.origin) / self.width)

    def mean(self, eta: Floats) -> Floats:
        """A mean that would round onto the end of the link's range is the nearest number inside it."""
        if self.bend is not None:
            with np.errstate(all="ignore"):
                return self.bent(self.unbent.mean(eta))[0]
        if self.name == "identity":
            return eta
        with np.errstate(over="ignore"):
            means = self.origin + self.width * _FUNCTIONS[self.name].inverse(eta)
        low, high = _just_inside(self)
        return np.minimum(np.maximum(means, low), high)

    def with_slope(self, eta: Floats) -> tuple[Floats, Floats]:
        """The mean as the model has it, even where that rounds onto a bound, and its derivative."""
        functions = _FUNCTIONS[self.name]
        mean, slope = self.origin + self.width * functions.inverse(eta), self.width * functions.slope(eta)
        bent, of_bend = self.bent(mean)
        return bent, slope * of_bend

    @property
    def ends(self) -> tuple[float, float]:
        """Of the means that it can give."""
        low, high = self.origin + self.width * _FUNCTIONS[self.name].inverse(np.array([-np.inf, np.inf]))
        return (low, high) if self.bend is None else (max(low, self.bend.lower), min(high, self.bend.upper))

    def stays_in(self, support: Domain) -> bool:
        """Whether every linear predictor gives a mean inside the support."""
        return bool(support.lower <= self.ends[0] and self.ends[1] <= support.upper)

    def bent_within(self, lower: float, upper: float, outcomes: Observations) -> "Link":
        """With a bend at each of these bounds that it could pass."""
        lower, upper = (lower if lower > self.ends[0] else -math.inf), (upper if upper < self.ends[1] else math.inf)
        if math.isinf(lower) and math.isinf(upper):
            return self
        mean = np.average(outcomes.y, weights=outcomes.weights)
        spread = math.sqrt(np.average((outcomes.y - mean) ** 2, weights=outcomes.weights))
        return self._replace(
            bend=Bend(float(lower), float(upper), float(_SOFTNESS * min(spread, mean - lower, upper - mean)))
        )

    def symbolic_mean(self, eta: Any) -> Any:
        share = _FUNCTIONS[self.name].symbolic_inverse(eta)
        mean = (
            share if (self.origin, self.width) == (0, 1) else np.float64(self.origin) + np.float64(self.width) * share
        )
        return self.bent(mean, pt)[0]


@functools.lru_cache
def _just_inside(link: Link) -> tuple[float, float]:
    low, high = link.ends
    return max(np.nextafter(low, high), low + 1e-300), np.nextafter(high, low)


@functools.lru_cache
def _stretch(link: Link, bend: Bend) -> tuple[float, float, float]:
    """The end of the link that stays put, where the bend alone would move it, and the factor that brings it back."""
    for end, near, far in zip(link.unbent.ends, (bend.lower, bend.upper), (bend.upper, bend.lower), strict=True):
        if math.isfinite(end) and math.isinf(near):
            moved = bend.with_slope(end)[0]
            return end, moved, (far - end) / (far - moved)
    return 0.0, 0.0, 1.0


def link_and_support(name: str, support: Any) -> tuple[Link, Any]:
    """The link implies a support that is not given."""
    if not (isinstance(name, str) and name in _FUNCTIONS):
        raise ValueError(f"link must be one of {', '.join(_FUNCTIONS)}, but is {name!r}.")
    domain: Domain = validation.domain_from(_FUNCTIONS[name].support if support is None else support)
    support = support if isinstance(support, str) else (domain.lower, domain.upper)
    if name == "identity":
        return Link(name), support
    if name == "log":
        return Link(name, domain.lower if math.isfinite(domain.lower) and math.isinf(domain.upper) else 0.0), support
    if not isinstance(domain, Interval):
        raise ValueError(
            f"The {name} link needs a support with two bounds, but support is {validation.describe(domain)}."
        )
    return Link(name, domain.lower, domain.upper - domain.lower), support


LINK = saved.record(Link, "name", "origin", "width", bend=saved.record(Bend, *Bend._fields))


def link_support_kernel(outcome: Outcome, link: Any, support: Any, kernel: Any) -> tuple[Link, Domain, Any]:
    """Trials and labels have a known support, and so a logit link by default. A Boolean is a number, as in Python."""
    if outcome.kind == "trials" or outcome.labels not in (None, BOOLEAN_LEVELS):
        known = (0.0, 1.0 if outcome.labels is None else len(outcome.labels) - 1.0)
        if support is not None and not same_domain(validation.domain_from(support), validation.domain_from(known)):
            what = "probability" if outcome.labels is None else "score"
            raise ValueError(f"The {what} of {outcome.text} lies from 0 to {known[1]:g}. Leave support= out.")
        link, support = "logit" if link is None else link, known
        kernel = kernels.Exact() if kernel is None and outcome.labels else kernel
    if support is None and getattr(kernel, "named_support", None):
        support = kernel.named_support.lower, kernel.named_support.upper
    support = "count" if support is None and isinstance(kernel, kernels.Poisson) else support
    scaled_link, support = link_and_support("identity" if link is None else link, support)
    return scaled_link, support_with(support, kernel), kernel
