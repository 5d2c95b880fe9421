"""The default kernels and grids of counts, finite scales and successes out of trials.

With all jumps at their means, the weights are those of a classical GLM. docs/outcomes.md gives the rules.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import integrate, optimize, special

from pymc_dpglm.baselines.first_fit import QuasiFit
from pymc_dpglm.baselines.grid import continuous
from pymc_dpglm.baselines.grid.centering import Cells, centered_grid
from pymc_dpglm.baselines.grid.prior import Grid
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import Domain, HalfLine, Interval, interior
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.kernels.discrete import Count, CountVariance

_USUAL_CAP, _HARD_CAP = 200, 2000
_LONGEST_SCALE = 200
"""A scale of whole numbers up to this long gets an atom at each, seen or not."""
_COUNT_CELL_WIDTH = 1.5
"""In kernel widths, and then rounded down to a whole number."""
_PAST_COUNTS, _PAST_MEANS = (2.0, 2.0), (4.0, 5.0)
"""How far the atoms go: so many standard deviations, or by so large a factor if that is less."""
_LARGEST_SHARE, _FEWEST_ROWS = 0.05, 500
"""No row gives more than this share of the Pearson statistic, or of that of so many rows."""
_LEAST_OVERDISPERSION = 0.25
"""The center gives the success probability at least this many standard errors of the estimate of its variance."""


def scale_values(name: str, y: Floats, support: Domain) -> Floats:
    """The values of a finite scale: those seen, the support's two bounds, and any whole numbers between."""
    values = np.union1d(y, support if isinstance(support, Interval) else [])
    if len(values) > 2 and (values == np.floor(values)).all() and np.ptp(values) <= _LONGEST_SCALE:
        step = np.gcd.reduce(np.diff(values).astype(int))
        return np.arange(values[0], values[-1] + 1, step)
    if len(values) > _HARD_CAP:
        raise ValueError(
            f"The Exact kernel needs an atom for each of the {len(values):,} distinct values of {name}, and the "
            f"default allows {_HARD_CAP:,}. Leave out kernel=, or round the outcomes."
        )
    return values


def binary(values: Floats) -> Grid:
    """The mean fixes a distribution on two values, so its weights are idle."""
    zeros = np.zeros(2)
    return Grid(values, zeros, np.ones(2), zeros, zeros, zeros, zeros, float(values.mean()), 1.0)


def finite_scale(values: Floats, outcomes: Observations, support: Domain, dispersion: float, heaps: Floats) -> Grid:
    """The center is the support's classical family, gathered into a cell about each value."""
    points = (~interior(support, values) & np.isin(values, outcomes.y)) | np.isin(values, heaps)
    points &= (~points).any()  # The center needs a cell.
    edges = np.concatenate(
        [[1.5 * values[0] - values[1] / 2], (values[1:] + values[:-1]) / 2, [1.5 * values[-1] - values[-2] / 2]]
    )
    if isinstance(support, HalfLine):  # The log scale has no room for a cell that touches the bound.
        nearest = support.spread(values[interior(support, values)]).min()
        edges = support.bound + support.direction * support.spread(edges).clip(min=nearest / 4)
    places = support.stabilise(edges.clip(support.lower, support.upper))
    middles, widths = support.unstabilise((places[1:] + places[:-1]) / 2), np.diff(places) / dispersion
    log_center = np.log(widths) - support.deviance(middles, outcomes.y.mean()) / (2 * dispersion**2)
    columns = values, log_center, widths, (dispersion * support.spread(middles)) ** 2
    cells = Cells(*(column[~points] for column in columns))
    return centered_grid(cells, values[points], outcomes, lambda z: np.interp(z, values, support.stabilise(middles)))


def trials(outcomes: Observations, dispersion: float, fit: QuasiFit | None) -> tuple[Grid, tuple[float, float]]:
    """A grid of success probabilities, and its `Evidence.spreads`.

    The center has the beta-binomial's variance, by Williams's (1982) moments.
    """
    support, sizes = Interval(0.0, 1.0), np.ones(1) if outcomes.trials is None else outcomes.trials
    means = np.quantile(outcomes.y, [0.1, 0.9]).clip(0.01, 0.99) if fit is None else fit.means
    pairs = max(float((sizes - 1).sum()), 1.0)
    estimate = float((sizes * (dispersion if fit is None else fit.residuals) ** 2 - 1).sum()) / pairs
    spread = math.sqrt(np.clip(max(estimate, _LEAST_OVERDISPERSION * math.sqrt(2 * len(sizes)) / pairs), 1e-8, 0.5))
    # Cells must resolve both that spread and the binomial's own.
    width = min(spread, 1 / math.sqrt(np.quantile(sizes, 0.9)))
    even = continuous.span(support, outcomes.y, means, 1.5 * math.sqrt(spread**2 + np.mean(1 / sizes)))
    edges = continuous.cell_edges(
        support, even, np.array([0.0, math.pi]), width := max(width, float(np.ptp(even)) / _USUAL_CAP)
    )
    resolved = max(spread, width / 2)
    cells = continuous.classical_cells(support, edges, means, resolved, resolved)
    return centered_grid(cells, np.empty(0), outcomes, support.stabilise), (spread, resolved)


def count_variance(means: Floats, residuals: Floats) -> CountVariance:
    """From Poisson residuals: a multiple of its variance if they are small, or else a negative binomial's."""
    squares, cap = residuals**2, _LARGEST_SHARE * max(len(residuals), _FEWEST_ROWS)
    if (pearson := float(np.minimum(squares, cap).mean())) <= 1:
        return CountVariance(pearson, 0.0)

    def excess(rate: float) -> float:
        return np.mean(np.minimum(squares / (1 + rate * means), cap)) - 1

    highest = squares.mean() / means.min()
    return CountVariance(1.0, optimize.brentq(excess, 0, highest, xtol=1e-300, rtol=1e-8, maxiter=2000))


def _classical_center(variance: CountVariance, counts: Floats) -> Floats:
    """Up to a tilt: the negative binomial's log probabilities, or the Conway-Maxwell Poisson's."""
    if variance.quadratic * counts[-1] < 1e-6:
        return -special.gammaln(counts + 1) / variance.linear
    return special.gammaln(counts + 1 / variance.quadratic) - special.gammaln(counts + 1)


def _walk(low: float, high: float, step: Callable[[float], float]) -> Floats:
    """From low to past high, or as far as one value more than the cap."""
    values = [low]
    while values[-1] < high and len(values) <= _HARD_CAP:
        values.append(values[-1] + step(values[-1]))
    return np.array(values)


def _span(y: Floats, means: Floats, variance: CountVariance) -> tuple[float, float]:
    """Atoms far past the counts could carry the mean at no cost in likelihood, so the grid ends near them."""
    log_spread = math.sqrt(variance.quadratic + 1e-30)
    ends = [
        variance.stabilise(np.array([part.min(), part.max()]))
        + np.array([-1, 1]) * min(sds, math.log(factor) / log_spread)
        for part, (sds, factor) in ((y, _PAST_COUNTS), (means, _PAST_MEANS))
    ]
    low, high = variance.unstabilise(np.array([np.min(ends), np.max(ends)]))
    return math.floor(low), max(high, y.max() + 3)


def counts(
    name: str,
    outcomes: Observations,
    means: Floats,
    variance: CountVariance,
    bandwidth: float,
    kernel: Kernel | None,
    heaps: Floats,
) -> tuple[Kernel, Grid]:
    """`means` are fitted ones. Whole numbers are atoms where the kernel is narrow, and cells are wider elsewhere."""
    low, high = _span(outcomes.y[outcomes.y > 0], means, variance)
    span = np.ptp(variance.stabilise(np.array([low, high])))
    default = Count(max(bandwidth, min(span / _USUAL_CAP, 0.7)), *variance)
    family = default if kernel is None else default.at(0.0)
    values = _walk(low, high, lambda z: max(1, math.floor(_COUNT_CELL_WIDTH * math.sqrt(family.wanted_variance(z)))))
    if len(values) > _HARD_CAP:
        advice = "Leave out kernel=." if kernel else "Counts this large and precise fit with support=(0, None)."
        raise ValueError(f"{name} would need over {_HARD_CAP:,} atoms to cover its counts. {advice}")
    # The kernel adds its variance to the baseline's, so the center curves more steeply than the counts' family.
    total, kernels_part = variance.at(values.clip(min=1)), family.wanted_variance(values)
    slope = integrate.cumulative_trapezoid(1 / (total - kernels_part) - 1 / total, values, initial=0)
    steps = np.gradient(values)
    log_center = _classical_center(variance, values) - integrate.cumulative_trapezoid(slope, values, initial=0)
    columns = values, log_center + np.log(steps), steps / np.sqrt(total), total - kernels_part
    points = np.union1d(outcomes.y[outcomes.y == 0], heaps)
    cells = Cells(*(column[~np.isin(values, points)] for column in columns))
    return kernel or default, centered_grid(cells, points, outcomes, variance.stabilise)


def poisson_mixture(outcomes: Observations, means: Floats, variance: CountVariance) -> Grid:
    """Rates whose center is the gamma that turns Poisson counts into the fitted negative binomial."""
    spread = max(
        math.sqrt(variance.quadratic + max(variance.linear - 1, 0) / means.mean()),
        min(0.1, 0.3 / math.sqrt(means.mean())),
    )
    low, high = means.min() * math.exp(-min(6 * spread, 3.0)), _span(outcomes.y, means, variance)[1]
    top = 1.5 * outcomes.y.max()  # Past it, rates lie further apart than Poisson counts can bridge.
    coarseness = max(1.0, math.sqrt(top) / 1000)
    values = _walk(
        low, high, lambda z: min(z * min(spread, 0.5), 1.5 * coarseness * math.sqrt(z) * max(z / top, 1) ** 4)
    )
    widths = np.gradient(np.log(values)) / spread
    log_center = np.log(widths) - HalfLine(0.0, 1.0).deviance(values, means.mean()) / (2 * spread**2)
    cells, zero = Cells(values, log_center, widths, (spread * values) ** 2), np.unique(outcomes.y[outcomes.y == 0])
    return centered_grid(cells, zero, outcomes, np.log, means.mean())
