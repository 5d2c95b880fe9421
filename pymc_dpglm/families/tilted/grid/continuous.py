"""The default kernel and grid of a continuous outcome.

Each constant was chosen on benchmarks/accuracy/held_out.py and benchmarks/sampler/mixing.py. docs/choosing.md gives the
reasons.
"""

import math
from typing import Any

import numpy as np

from pymc_dpglm import kernels
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import Domain, HalfLine, Interval, Line, interior
from pymc_dpglm.core.graphs import known_value
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.families.first_fit import QuasiFit
from pymc_dpglm.families.tilted.grid.centering import Cells, centered_grid, standardised_places
from pymc_dpglm.families.tilted.grid.prior import PHI_SDS, Grid, variance_features
from pymc_dpglm.kernels.base import Kernel

_BANDWIDTH, _WIDEST = 1.5, 0.38
"""A wider kernel smooths a small sample's shape away, and intervals for the CDF miss."""
_WIDEST_LOCALLY = 0.6
"""As a share of the smallest spread at any fitted mean, since the baseline can only add to the kernel's."""
_SLOPE_SD = 0.15
"""On real data, one standard deviation of a covariate typically moves the spread by about 15%."""

_CELL_WIDTH = 1.5
"""In kernel widths. Narrower cells predict the same and mix more slowly."""
_PAST_OUTCOMES, _PAST_MEANS, _FAR_OUT = 2.0, 4.0, 10.0
"""In dispersions: how far the even cells reach past the outcomes and the means, and the growing cells past those."""
_GROWTH = 1.5
_FURTHEST_LOG, _WIDEST_LOG = 2.5, math.log(2)
"""On a half-line the scale is logarithmic. Each reach is at most the first, and a growing cell at most the second."""
_FEWEST_CELLS, _USUAL_CELLS, _MOST_CELLS = 8, 250, 1000
_WIDEST_TO_SAVE_CELLS = 0.65
"""To keep to the usual number of cells, the kernel may widen to this share of the residuals."""
_CELLS_FOR_LOGS = 70
"""With `varying` on a half-line, it may widen to what suits the outcomes' logs, to keep to this many."""


def _smoothness(residuals: Floats) -> float:
    """The plug-in bandwidth of the residuals' density, as a share of that of a Normal with their spread.

    This is one stage of the direct plug-in rule (Sheather and Jones 1991): the roughness of the density's second
    derivative is estimated, on binned residuals, with the pilot width that would suit a Normal.
    """
    n, sd = len(residuals), float(np.sqrt(np.mean(residuals**2)))
    low, middle, high = np.quantile(residuals, [0.25, 0.5, 0.75])
    pilot = 1.24 * np.clip((high - low) / 1.349, sd / 10, sd) * n ** (-1 / 7)
    counts, _ = np.histogram((residuals - middle) / pilot, bins=1000, range=(-100, 100))
    squares = (np.arange(-40, 41) / 5) ** 2
    fourth_derivative = (squares**2 - 6 * squares + 3) * np.exp(-squares / 2) / math.sqrt(2 * math.pi)
    roughness = counts @ np.convolve(counts, fourth_derivative, "same") / n**2 * (sd / pilot) ** 5
    return float(np.clip((3 / (8 * math.sqrt(math.pi)) / roughness) ** 0.2, 0.1, 1.0))


def bandwidth(n: float, residuals: Floats | None = None, places: Floats | None = None, columns: Any = None) -> float:
    """The kernel's standard deviation as a share of the residuals', for n rows whose fitted means have these u."""
    if residuals is None or places is None:
        return min(_BANDWIDTH * n**-0.2, _WIDEST)
    # Features sharper than a Normal's call for more than the plug-in rule's narrowing: hence the power.
    plug_in = _BANDWIDTH * _smoothness(residuals) ** 1.5 * n**-0.2
    return min(plug_in, _WIDEST, _WIDEST_LOCALLY * _smallest_spread(residuals, places, columns))


def _width_for_logs(n: float, support: HalfLine, fit: QuasiFit, places: Floats, columns: Floats) -> float:
    """The kernel's width for a center on the log scale, where skewed outcomes are smoother than their residuals."""
    inside = interior(support, fit.outcomes)
    logs = support.stabilise(fit.outcomes[inside]) - support.stabilise(fit.means[inside])
    if not (len(logs) == len(places) and logs.std() > 0):
        return 0.0
    return logs.std() * bandwidth(n, logs - logs.mean(), places, columns)


def _overhang(y: Floats, means: Floats, support: Domain) -> float:
    """How far the outcomes reach past the fitted means, as a root deviance, less half the means' span."""
    lowest, highest = means.min(), means.max()
    below = support.deviance(min(y.min(), lowest), lowest)
    above = support.deviance(max(y.max(), highest), highest)
    return math.sqrt(max(below, above, 0.0)) - (support.stabilise(highest) - support.stabilise(lowest)) / 2


def _smallest_spread(residuals: Floats, places: Floats, columns: Floats | None) -> float:
    """The residuals' least spread at any fitted mean, as a share of their overall spread.

    It comes from a log-linear regression of their sizes on the variance function's features, under phi's prior, and
    on any standardised `columns`.
    """
    X, sizes, sds = variance_features(places), np.abs(residuals) / np.abs(residuals).mean(), PHI_SDS[1:] / 2
    if columns is not None:
        X, sds = np.hstack([X, columns]), np.append(sds, np.full(columns.shape[1], _SLOPE_SD))
    # The size of a Normal residual has squared coefficient of variation pi / 2 - 1, and phi acts on its square.
    penalty, coefficients = (math.pi / 2 - 1) * np.diag([0, *sds**-2.0]), np.zeros(X.shape[1])
    for _ in range(20):  # Fisher scoring, with a bounded working residual.
        score = X.T @ np.minimum(sizes * np.exp(-X @ coefficients) - 1, 5.0) - penalty @ coefficients
        coefficients += np.linalg.solve(X.T @ X + penalty, score)
    spreads = np.exp(X @ coefficients)
    return float(np.quantile(spreads, 0.02) / np.sqrt(np.mean(spreads**2)))


def _growing(width: float, reach: float, widest: float) -> Floats:
    """The distances of the outer cells' edges from the last even one."""
    distances = [0.0]
    while distances[-1] < reach:
        distances.append(distances[-1] + (width := max(min(_GROWTH * width, widest), width)))
    return np.array(distances[1:])


def cell_edges(support: Domain, even: Floats, whole: Floats, width: float) -> Floats:
    """On the variance-stabilising scale: cells of about this width across `even`, then growing ones across `whole`.

    The outer cells give an outcome far past the data the center's tail, and not the much thinner one of the kernel.
    """
    if isinstance(support, Interval):
        even = np.where(np.minimum(even, math.pi - even) < width, [0.0, math.pi], even)
    inner, width = np.linspace(even[0], even[1], 1 + max(math.ceil(np.ptp(even) / width), _FEWEST_CELLS), retstep=True)
    widest = _WIDEST_LOG if isinstance(support, HalfLine) else math.inf
    below, above = (_growing(float(width), reach, widest) for reach in np.abs(whole - even))
    edges = np.concatenate([even[0] - below[::-1], inner, even[1] + above])
    if not isinstance(support, Interval):
        return edges
    edges = np.unique(np.where(edges < width / 2, 0.0, np.where(edges > math.pi - width / 2, math.pi, edges)))
    # One small cell at each bound that the grid reaches lets a mean come close to it.
    return np.union1d(
        edges, [end for bound, end in ((0.0, width / 4), (math.pi, math.pi - width / 4)) if bound in edges]
    )


def spans(support: Domain, y: Floats, means: Floats, dispersion: float) -> tuple[Floats, Floats]:
    """The ends of the even cells and of all the cells, on the variance-stabilising scale."""

    def widened(places: Floats, room: float) -> Floats:
        reach = min(room * dispersion, _FURTHEST_LOG if isinstance(support, HalfLine) else math.inf)
        return np.array([places.min() - reach, places.max() + reach])

    ends = [widened(support.stabilise(y), _PAST_OUTCOMES), widened(support.stabilise(means), _PAST_MEANS)]
    even = widened(np.array(ends), 0.0)
    return even.clip(0, math.pi) if isinstance(support, Interval) else even, widened(even, _FAR_OUT)


def classical_cells(support: Domain, edges: Floats, means: Floats, center_scale: float, dispersion: float) -> Cells:
    """An atom in the middle of each cell, under the support's classical family. The `means` get atoms beyond them."""
    places, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    if isinstance(support, Interval):
        low, high = support.stabilise(np.array([means.min(), means.max()]))
        places[0], places[-1] = min(places[0], low / 2), max(places[-1], (high + math.pi) / 2)
    atoms = support.unstabilise(places)
    # An atom may have rounded onto a bound, or onto its neighbour.
    kept = interior(support, atoms) & (np.diff(atoms, prepend=-np.inf) > 0)
    atoms, widths = atoms[kept], widths[kept]
    log_center = np.log(widths) - support.deviance(atoms, means.mean()) / (2 * center_scale**2)
    return Cells(atoms, log_center, widths / dispersion, (center_scale * support.spread(atoms)) ** 2)


def _narrowest(kernel: Kernel | None, support: Domain, y: Floats) -> float:
    """A given kernel's least standard deviation at the outcomes, on the variance-stabilising scale, if it is known."""
    if kernel is None or (scale := known_value(kernel.scale)) is None:
        return math.inf
    return float(np.min(np.sqrt(kernel.at(scale).variance(y)) / support.spread(y)))


def choose(
    outcomes: Observations,
    n: float,
    support: Domain,
    dispersion: float,
    fit: QuasiFit | None,
    start: Floats,
    kernel: Kernel | None,
    columns: Any = None,
) -> tuple[Kernel, Grid]:
    """For n outcomes of this dispersion, with a point mass on each bound that has some. `start` holds initial means.

    The default kernel is returned in any case. The cells suit the one given, if that is the narrower.
    """
    on_bounds = outcomes.on_bounds
    y = outcomes.y if fit is None else fit.outcomes
    y = np.append(y[interior(support, y)], y.mean())
    # With no fit, the outcomes' own tenth and ninetieth centiles stand in for the extreme means.
    means = np.quantile(y, [0.1, 0.9]) if fit is None else fit.means
    even, whole = spans(support, y, means, dispersion)
    if on_bounds.any():  # A mean beyond the atoms gives a point mass no probability, so no chain could start there.
        starts = support.stabilise(start[interior(support, start)])
        whole = np.array([np.min(starts - math.pi, initial=whole[0]), np.max(starts + math.pi, initial=whole[1])])

    places = standardised_places(support.stabilise(means), support.stabilise(y))
    wanted = dispersion * bandwidth(n, None if fit is None else fit.residuals, places, columns)
    length = float(np.ptp(even)) / _CELL_WIDTH
    if columns is not None and fit is not None and isinstance(support, HalfLine):
        wanted = max(wanted, min(length / _CELLS_FOR_LOGS, _width_for_logs(n, support, fit, places, columns)))
    scale = max(wanted, min(length / _USUAL_CELLS, _WIDEST_TO_SAVE_CELLS * dispersion), length / _MOST_CELLS)

    # The kernel adds its own variance to the baseline's. The center must also leave a far outlier some weight.
    center_scale = math.sqrt(max(dispersion**2 - scale**2, scale**2))
    if fit is not None:
        center_scale = max(center_scale, _overhang(y, means, support) / math.sqrt(2 * math.log(n)))
    width = _CELL_WIDTH * max(min(scale, _narrowest(kernel, support, y)), length / _MOST_CELLS)
    cells = classical_cells(support, cell_edges(support, even, whole, width), means, center_scale, dispersion)
    grid = centered_grid(cells, np.unique(outcomes.y[on_bounds]), outcomes, support.stabilise)
    if isinstance(support, Line):
        return kernels.Normal(scale), grid
    return (kernels.Gamma if isinstance(support, HalfLine) else kernels.Beta)(scale).on(support), grid
