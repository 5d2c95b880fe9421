"""The center of each row: the scale that it lies on, and what all rows' centers share."""

import dataclasses
import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_dpglm import kernels
from pymc_dpglm.baselines.grid.defaults import ENOUGH_OFF_BOUNDS, zeros_are_apart
from pymc_dpglm.baselines.grid.discrete import count_variance
from pymc_dpglm.baselines.grid.prior import Grid
from pymc_dpglm.core import saved
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import Counts, Domain, HalfLine, Interval, domain_between, interior
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.families.varying.sums import CELLS_MASS, LOWER, N_PARAMETERS, UPPER, CenterCells, Wall
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.kernels.discrete import Binomial, CountVariance

_NEAREST_WALL, _NEAREST_IN_LOGS = 2.5, 1.5
"""A wall starts at the furthest residual, but no nearer than this many of their standard deviations.

Where the outcome grows exponentially, that least distance is at most the second, in its log. Otherwise a tail past all
the data would hold much of the mean, whose intervals would be far too long.
"""

_STRAIGHT = 1e-4
"""The growth of a wall that needs none."""

_FLOOR = 0.5
"""A center is at least this share of a cell wide. A narrower one would make the likelihood ripple in the mean."""

_COUNT_OFFSET = 0.25
_FEW_VALUES = 6
"""Up to this many, four polynomials give every shape. The center's own parameters would only trade off with them."""

FitOfRows = Callable[[Observations], tuple[Floats, Floats]]
"""From some rows to their outcomes, with censored ones imputed, and their means in a first fit."""


class Transformation(NamedTuple):
    """t: the identity, the log or the probit on `domain`, or for counts the scale on which `variance` is constant."""

    domain: Domain
    variance: CountVariance | None = None

    def __call__(self, a: Floats) -> Floats:
        if self.variance is not None:
            return self.variance.stabilise(a + _COUNT_OFFSET)
        if isinstance(domain := self.domain, Interval):
            return special.ndtri((a - domain.lower) / (domain.upper - domain.lower))
        return domain.stabilise(a)

    def slope(self, a: Floats, t: Floats) -> Floats:
        """The derivative at a, whose transform is t."""
        if self.variance is not None:
            return self.variance.at(a + _COUNT_OFFSET) ** -0.5
        if isinstance(domain := self.domain, Interval):
            return math.sqrt(2 * math.pi) / (domain.upper - domain.lower) * np.exp(t**2 / 2)
        return 1 / domain.spread(a)

    @property
    def growths(self) -> tuple[float, float]:
        """The rates at which a grows exponentially in t, downwards and upwards."""
        if self.variance is not None:
            return 0.0, math.sqrt(self.variance.quadratic)
        direction = self.domain.direction if isinstance(self.domain, HalfLine) else 0.0
        return max(-direction, 0.0), max(direction, 0.0)


def mean_of_the_rest(
    mu: Floats, points: Sequence[float | None], odds: Sequence[Any]
) -> tuple[Floats, Floats, list[Any]]:
    """About the mean of the outcomes off the lower and the upper point mass, which have these odds against them.

    With its derivatives in mu, and in the log of each odds. It is exact for one point mass on a half-line. On an
    interval, whose two bounds must both be given, the odds move the mean's logit, and so it stays inside.
    """
    lower, upper = points
    if lower is None or upper is None:
        end = int(lower is None)
        point: Any = points[end]
        change = (mu - point) * odds[end]
        return mu + change, 1 + odds[end] + 0 * mu, [0.0, change] if end else [change, 0.0]
    below, above = (mu - lower) * (1 + odds[0]), (upper - mu) * (1 + odds[1])
    share = below / (below + above)
    in_logit = (upper - lower) * share * (1 - share)
    in_odds = [in_logit * odds[0] / (1 + odds[0]), -in_logit * odds[1] / (1 + odds[1])]
    return lower + (upper - lower) * share, in_logit * (1 / (mu - lower) + 1 / (upper - mu)), in_odds


def _widths(positions: Floats, heaps: list[int]) -> Floats:
    """Of the cells. A heap takes nothing from its neighbours, and counts as one unit wide."""
    widths, is_cell = np.ones(len(positions)), ~np.isin(np.arange(len(positions)), heaps)
    if is_cell.sum() > 1:
        widths[is_cell] = np.gradient(positions[is_cell])
    return widths


@dataclass(frozen=True, eq=False)
class Center:
    """A row's center lies at t(mu) + `middle`, and its lengths are in `unit`s of t.

    `centiles` are the fitted outcomes' mid-distribution function at the `atoms`, and `walls` the distances below and
    above at which the walls start. `floor`, `regressed`, `apart`, `heaps` and `is_scale_free` are as in
    `CenterCells`. With `few_values` the shape is a polynomial in them, and nothing else varies.
    """

    atoms: Floats
    transformation: Transformation
    middle: float
    unit: float
    centiles: Floats
    walls: tuple[float, float]
    floor: float
    regressed: tuple[bool, bool]
    apart: bool
    heaps: tuple[int, ...] = ()
    few_values: bool = False
    is_scale_free: bool = False

    @property
    def n_parameters(self) -> int:
        return N_PARAMETERS + len(self.heaps)

    @property
    def n_shapes(self) -> int:
        """K values with a given mean have K - 2 free shapes. Two values keep an idle one."""
        return max(len(self.atoms) - 2, 1)

    def _polynomials(self) -> Floats:
        """In the values, of degrees 2 to 5, orthonormal over the values. Those past the free shapes are zero."""
        standard = (self.atoms - self.atoms.mean()) / self.atoms.std()
        basis, root = np.linalg.qr(np.vander(standard, increasing=True))
        # LAPACK's signs differ between builds, and a saved fit must mean the same under all.
        found = (basis * np.sign(root.diagonal()))[:, 2:].T * math.sqrt(len(standard))
        return np.pad(found, ((0, 4 - len(found)), (0, 0)))

    @cached_property
    def digest(self) -> str:
        numbers = [getattr(self, field.name) for field in dataclasses.fields(self)]
        return hashlib.sha256(repr([np.asarray(part, object).tolist() for part in numbers]).encode()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Center) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    @cached_property
    def cells(self) -> CenterCells:
        size, (at_start, at_end) = len(self.atoms), (int(self.apart and end) for end in self.regressed)
        positions = self.transformation(self.atoms[at_start : size - at_end]) / self.unit
        log_widths = np.log(_widths(positions, [place - at_start for place in self.heaps]))
        cosines = math.sqrt(2) * np.cos(np.pi * np.arange(1, 5)[:, None] * self.centiles[at_start : size - at_end])
        if self.few_values:
            cosines = np.ascontiguousarray(self._polynomials())
        growths = (max(self.unit * growth, _STRAIGHT) for growth in self.transformation.growths)
        below, above = (Wall(float(start), float(growth)) for start, growth in zip(self.walls, growths, strict=True))
        return CenterCells(
            np.array(self.atoms, dtype=float),
            np.pad(positions, (at_start, at_end), mode="edge"),
            np.pad(log_widths, (at_start, at_end)),
            np.pad(cosines, ((0, 0), (at_start, at_end))),
            float(self.floor),
            below,
            above,
            (bool(self.regressed[0]), bool(self.regressed[1])),
            bool(self.apart),
            np.array(self.heaps, np.intp),
            bool(self.is_scale_free),
        )

    def rest(self, means: Floats, parameters: Floats) -> tuple[Floats, Any, list[Any]]:
        """`mean_of_the_rest` for each row, which is the mean itself unless there are point masses apart."""
        if not self.apart:
            return means, 1.0, [0.0, 0.0]
        bounds = [
            bound if math.isfinite(bound) else None
            for bound in (self.transformation.domain.lower, self.transformation.domain.upper)
        ]
        odds = [
            np.exp(parameters[..., k]) if regressed else 0.0
            for k, regressed in zip((LOWER, UPPER), self.regressed, strict=True)
        ]
        return mean_of_the_rest(means, bounds, odds)

    def locations(self, means: Floats, parameters: Floats) -> tuple[Floats, Floats, list[Any]]:
        """Each row's location, with its derivatives in the mean and in the parameters of the two ends."""
        rest, in_mean, in_ends = self.rest(means, parameters)
        slope = self.transformation.slope(rest, t := self.transformation(rest)) / self.unit
        return (t + self.middle) / self.unit, slope * in_mean, [slope * part for part in in_ends] if self.apart else []


def _frame(grid: Grid, kernel: Kernel, support: Domain, outcomes: Observations) -> Center:
    """The atoms, the scale and the ends, with placeholders for all that the residuals set."""
    atoms, is_point = grid.atoms, grid.masses > 0
    regressed, domain = (
        (bool(is_point[0] and atoms[0] <= support.lower), bool(is_point[-1] and atoms[-1] >= support.upper)),
        support,
    )
    few_values = isinstance(kernel, kernels.Exact) and len(atoms) <= _FEW_VALUES
    if isinstance(kernel, kernels.Poisson):
        domain, apart = HalfLine(0.0, 1.0), regressed[0]
    elif isinstance(support, Counts):
        # Zeros that no row could show follow the center. A regression of their own would leave the mean free.
        is_seen = atoms[0] == 0 and (outcomes.truncation is None or outcomes.truncation[0].min() <= 0)
        regressed, apart = (bool(is_seen), False), regressed[0] and zeros_are_apart(outcomes)
    elif isinstance(kernel, kernels.Exact):  # The outermost values get cells too, which reach past the bounds.
        domain = domain_between(support.lower - (atoms[1] - atoms[0]) / 2, support.upper + (atoms[-1] - atoms[-2]) / 2)
        regressed = (not few_values and atoms[0] == support.lower, not few_values and atoms[-1] == support.upper)
        apart = False
    else:
        apart = any(regressed)
    heaps = () if few_values else tuple(np.flatnonzero(is_point & interior(support, atoms)).tolist())
    return Center(
        atoms, Transformation(domain), 0.0, 1.0, 0 * atoms, (0.0, 0.0), 0.0, regressed, apart, heaps, few_values, True
    )


def log_odds(center: Center, outcomes: Observations) -> Floats:
    """The parameters at which each point mass has about its observed odds, and all else is zero."""
    parameters = np.zeros(center.n_parameters)
    shares = outcomes.weights @ (outcomes.y[:, None] == center.atoms[list(center.heaps)]) / outcomes.size
    parameters[N_PARAMETERS:] = np.log(CELLS_MASS * shares.clip(min=0.01) / max(1 - shares.sum(), 0.1))
    if center.apart:
        counts = [
            outcomes.weights @ (outcomes.y == atom) * end
            for atom, end in zip(center.atoms[[0, -1]], center.regressed, strict=True)
        ]
        parameters[[LOWER, UPPER]] = (
            np.log((np.array(counts) + 0.5) / (outcomes.size - sum(counts) + 0.5)) * center.regressed
        )
    return parameters


def choose_center(grid: Grid, kernel: Kernel, outcomes: Observations, fit_to: FitOfRows) -> Center:
    """The residuals are those of a first fit to the rows that are not on a point mass apart."""
    center = _frame(grid, kernel, outcomes.support, outcomes)
    atoms, (at_start, at_end) = grid.atoms, (int(center.apart and end) for end in center.regressed)
    cells, t = atoms[at_start : len(atoms) - at_end], center.transformation
    on_points = (at_start == 1) & (outcomes.y <= atoms[0]) | (at_end == 1) & (outcomes.y >= atoms[-1])
    if len(np.unique(outcomes.y[~on_points])) >= ENOUGH_OFF_BOUNDS:
        y, means = fit_to(outcomes.take(~on_points))
    else:  # Too few for a fit of their own, so the whole mean is scaled by the pooled odds.
        y, means = (each[~on_points] for each in fit_to(outcomes))
        means = center.rest(means, log_odds(center, outcomes))[0]
    y, means = y.clip(cells[0], cells[-1]), means.clip(cells[0], cells[-1])
    if isinstance(t.domain, Counts):
        means = means.clip(min=0.01)
        t = Transformation(t.domain, count_variance(means, (y - means) / np.sqrt(means) + 1e-3))
    residuals, spacings = t(y) - t(means), np.interp(means, cells, np.gradient(t(cells)) if len(cells) > 1 else [1.0])
    smooth = ~np.isin(y, atoms[list(center.heaps)])
    # These are the quantiles of a new residual. A dozen rows' own are a fifth narrower, and so would intervals be.
    low, middle, high = np.quantile(residuals[smooth] if smooth.any() else residuals, [0.1, 0.5, 0.9], method="weibull")
    unit = (high - low) / (2 * special.ndtri(0.9)) or residuals.std()
    if isinstance(t.domain, Counts):
        middle, unit = 0.0, 1.0
    elif isinstance(kernel, Binomial | kernels.Poisson):  # The residuals are mostly the kernel's, so ask the grid.
        variances = np.gradient(cells) / grid.curvatures[at_start : len(atoms) - at_end]
        middle, unit = 0.0, np.median(np.sqrt(np.interp(means, cells, variances)) * t.slope(means, t(means)))
    unit = float(max(unit, np.median(spacings) / 2))
    distances, ordered = (residuals - middle) / unit, np.sort(y)
    below, above = (min(_NEAREST_WALL, _NEAREST_IN_LOGS / max(unit * growth, _STRAIGHT)) for growth in t.growths)
    return dataclasses.replace(
        center,
        transformation=t,
        middle=float(middle),
        unit=unit,
        centiles=(ordered.searchsorted(atoms) + ordered.searchsorted(atoms, "right")) / (2 * len(y)),
        walls=(float(max(-distances.min(), below)), float(max(distances.max(), above))),
        floor=float(_FLOOR * np.median(spacings) / unit),
    )


_TRANSFORMATION = saved.record(
    Transformation, domain=("support", saved.DOMAIN), variance=saved.record(CountVariance, "linear", "quadratic")
)
CENTER = saved.record(
    Center,
    "atoms",
    "middle",
    "unit",
    "centiles",
    "floor",
    "apart",
    "few_values",
    "is_scale_free",
    heaps=saved.TUPLE,
    transformation=_TRANSFORMATION,
    walls=saved.TUPLE,
    regressed=saved.TUPLE,
)
