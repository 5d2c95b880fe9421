"""The ties that outcomes have: a coarse lattice, a few values, or heaps. docs/outcomes.md gives the rules' reasons.

A smooth kernel would put half of each tie on the wrong side of its value, which is just where people ask for shares.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_dpglm.core import saved
from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.core.domains import Counts, Domain, domain_between, interior, same_domain
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.kernels.discrete import Exact, Lattice

_FEW_VALUES, _ROWS_A_VALUE = 12, 4
"""Outcomes are discrete if they have no more values than the first, with this many rows for each."""
_COARSE_LATTICE, _LONGEST_LATTICE, _OFTEN_TIED = 64, 200, 0.03
"""A lattice is coarse with up to the first number of points, or the second if two rows tie with this probability."""
_FEW_UNSEEN = 0.02
"""A share of outcomes that may have new values, where only those seen get atoms."""
_ON_THE_LATTICE = 1e-4
"""Of a step. It lets pass the rounding of single precision."""
_FEWEST_IN_A_HEAP, _HEAP_A_ROOT = 6, 0.45
"""Smoothing a heap of 0.45 sqrt(n) rows would move a share by about half its standard error."""
_TIED_A_ROOT = 0.25
"""If two rows tie with this probability over sqrt(n), rounding moves a share by a third of its standard error."""
_MOST_HEAPS, _COMMON = 6, 5
"""The heaps inside the range that get a mass, the largest first; and the rows that make a value common."""
_OVER_THE_NEXT_COUNTS = 1.5
_PAST_A_RARE_END = 0.7
"""In standard deviations: how far a lattice goes on past an outermost value that few rows have."""


class Rounding(NamedTuple):
    """Outcomes were recorded as `origin` plus a multiple of `step`, too finely for an atom at each.

    The smooth model then describes them before rounding, and shares and quantiles get a correction for continuity.
    None is recorded below `least` or above `greatest`.
    """

    origin: float
    step: float
    least: float
    greatest: float

    @classmethod
    def of(cls, values: Floats, step: float, support: Domain) -> "Rounding":
        """The values ascend. A bound of the support can be recorded only if it is among them."""
        origin = values[np.abs(values).argmin()]
        least = origin + step * np.ceil((support.lower - origin) / step + _ON_THE_LATTICE)
        greatest = origin + step * np.floor((support.upper - origin) / step - _ON_THE_LATTICE)
        return cls(float(origin), step, float(min(least, values[0])), float(max(greatest, values[-1])))

    def edges(self, y: Floats) -> Floats:
        """A recorded outcome is at most y if it was below this before rounding."""
        edges = self.origin + self.step * (np.floor((y - self.origin) / self.step + _ON_THE_LATTICE) + 0.5)
        return np.select([edges < self.least, edges > self.greatest], [-np.inf, np.inf], edges)

    def recorded(self, y: Floats) -> Floats:
        values = self.origin + self.step * np.rint((y - self.origin) / self.step)
        return values.round(9 - math.floor(math.log10(self.step))).clip(self.least, self.greatest)


class Ties(NamedTuple):
    """What was found in outcomes whose `declared` support was narrowed to `support` by the heaps at their ends.

    Discrete outcomes take the `values`, which may lie on a lattice with a `spacing`. `heaps` lie inside the support.
    Where outcomes are not discrete, each has a width among the `heap_widths`: half the gap between the values beside
    it.
    """

    declared: Domain
    support: Domain
    values: Floats | None
    spacing: float | None
    heaps: Floats
    heap_widths: Floats | None = None
    rounding: Rounding | None = None

    @property
    def has_masses(self) -> bool:
        """Whether the model itself differs for what was found, as it does not for rounding alone."""
        return self.values is not None or len(self.heaps) > 0 or not same_domain(self.support, self.declared)

    def log_widths(self, lower: Floats, upper: Floats) -> Floats:
        """What turns a record's log probability at a heap into a log density, as a smooth model would have."""
        if self.heap_widths is None:
            return np.zeros(len(lower))
        return (lower == upper) * ((lower[:, None] == self.heaps) @ np.log(self.heap_widths))

    @property
    def kernel(self) -> Kernel | None:
        if self.values is None:
            return None
        return Exact() if self.spacing is None else Lattice(self.spacing)

    @property
    def ends(self) -> tuple[float, float]:
        """Between which every mean must lie."""
        return (self.support.lower, self.support.upper) if self.values is None else (self.values[0], self.values[-1])


def _heaps(counts: Floats) -> Ints:
    """The places of the values that far more rows share than the two values on each side, the commonest first."""
    padded = np.pad(counts, 2, constant_values=np.nan)
    large = np.flatnonzero(counts >= max(_FEWEST_IN_A_HEAP, _HEAP_A_ROOT * math.sqrt(counts.sum())))
    near = np.nanmedian(padded[np.add.outer(large, [0, 1, 3, 4])], axis=1) if len(large) else np.empty(0)
    # Over twice as common, by two standard errors. A value that was seen has one row whatever its probability.
    heaps = large[counts[large] - 2 * near > 2 * np.sqrt(counts[large] + 4 * (near - 1).clip(min=0))]
    return heaps[np.argsort(-counts[heaps], kind="stable")]


def _heaps_of_counts(values: Floats, counts: Floats) -> Floats:
    """Counts' probabilities can fall steeply, so a heap must also stand above the whole number on each side.

    Zero always has a mass of its own, and no other least value is a heap.
    """
    found = values[_heaps(counts)]
    around = (found[:, None, None] + np.array([-1, 0, 1])[:, None] == values) @ counts
    is_peak = (around[:, 1] > _OVER_THE_NEXT_COUNTS * around[:, ::2].max(axis=1)) & (found > values[0])
    return np.sort(found[is_peak][:_MOST_HEAPS])


def _spacing(values: Floats) -> float | None:
    """That of a lattice which holds all the ascending values."""
    span, gaps = values[-1] - values[0], np.diff(values)
    steps = round(span / gaps[gaps > 1e-7 * span].min())
    places = (values - values[0]) / span * steps
    return float(f"{span / steps:.12g}") if np.abs(places - places.round()).max() < _ON_THE_LATTICE else None


def _is_coarse(values: Floats, counts: Floats, spacing: float) -> bool:
    shares, places = counts / counts.sum(), np.rint((values - values[0]) / spacing)
    longest = _LONGEST_LATTICE if shares @ shares > _OFTEN_TIED else _COARSE_LATTICE
    return bool(places[-1] <= longest and 2 * len(np.unique(places)) <= counts.sum())


def _has_favourites(values: Floats, counts: Floats, spacing: float | None) -> bool:
    """Whether outcomes keep to a few values that leave most of any lattice empty, as gifts and prices do.

    Atoms at all the empty points would slow the fit about eightfold. The share of values that were seen once
    estimates the chance of a new one (Good 1953), here among the rows that lack the commonest.
    """
    is_sparse = spacing is None or 2 * len(values) * spacing < np.ptp(values)
    are_few = len(values) <= _COARSE_LATTICE and counts.sum() ** 2 <= _FEW_VALUES * (counts @ counts)
    return bool(is_sparse and are_few and (counts == 1).sum() <= _FEW_UNSEEN * (counts.sum() - counts.max()))


def _lattice(values: Floats, counts: Floats, spacing: float, support: Domain) -> Floats:
    """Its points, as the rows have them, and some past each end that is rare, though not across zero or a bound."""
    reach = math.ceil(_PAST_A_RARE_END * math.sqrt(np.cov(values, aweights=counts, ddof=0)) / spacing)
    below, above = (reach if count < _COMMON else 0 for count in counts[[0, -1]])
    places = np.rint((values - values[0]) / spacing).astype(int) + below
    points = values[0] + spacing * np.arange(-below, places[-1] - below + above + 1)
    points = points.round(11 - math.floor(math.log10(np.abs(points).max())))
    np.minimum.at(points, places, values)  # No way of writing a value then lies below its point.
    points[places[[0, -1]]] = values[[0, -1]]
    is_seen = np.isin(np.arange(len(points)), places)
    return points[is_seen | (interior(support, points) & ((points >= 0) | (values[0] < 0)))]


def find_ties(outcomes: Observations, *, finds_bounds: bool) -> Ties | None:
    """In the informative rows, or None if there is nothing to find. Censored rows are not ties."""
    declared, exact = outcomes.support, outcomes.take(~outcomes.censored)
    values, codes = np.unique(exact.y, return_inverse=True)
    if outcomes.trials is not None or len(values) < 2 or exact.on_bounds.all():
        return None
    counts, is_whole = (
        np.bincount(codes, exact.weights).astype(float),
        exact.n_rows == outcomes.n_rows and not outcomes.truncation,
    )
    if isinstance(declared, Counts):
        heaps = _heaps_of_counts(values, counts)
        return Ties(declared, declared, None, None, heaps) if len(heaps) else None
    heaps = values[_heaps(counts)]
    support: Domain = declared
    if finds_bounds and is_whole:
        lower, upper = (
            end if end in heaps else bound
            for end, bound in zip(values[[0, -1]], (declared.lower, declared.upper), strict=True)
        )
        support = domain_between(float(lower), float(upper))
    heaps = np.sort(heaps[interior(support, heaps)][:_MOST_HEAPS])
    spacing = _spacing(values)
    if is_whole and _has_favourites(values, counts, spacing):
        return Ties(declared, support, values, spacing, heaps)
    if is_whole and spacing and _is_coarse(values, counts, spacing):
        points = _lattice(values, counts, spacing, support)
        return Ties(declared, support, points, spacing, points[np.abs(points - heaps[:, None]).argmin(axis=1)])
    if is_whole and len(values) <= min(_FEW_VALUES, counts.sum() / _ROWS_A_VALUE):
        return Ties(declared, support, values, None, heaps)
    if len(values) - len(heaps) < _FEW_VALUES:  # Too little would be left for a continuous part.
        return None
    widths = np.gradient(values)[values.searchsorted(heaps)]
    others = counts[interior(support, values) & ~np.isin(values, heaps)]
    often_tie = others @ (others - 1) > _TIED_A_ROOT * others.sum() ** 1.5
    rounding = Rounding.of(values, spacing, support) if spacing and often_tie else None
    ties = Ties(declared, support, None, None, heaps, widths, rounding)
    return ties if ties.has_masses or ties.rounding else None


TIES = saved.record(
    Ties,
    "values",
    "spacing",
    "heaps",
    "heap_widths",
    declared=saved.DOMAIN,
    support=saved.DOMAIN,
    rounding=saved.record(Rounding, "origin", "step", "least", "greatest"),
)
