"""The default kernel and grid of a continuous outcome.

Each constant was chosen on benchmarks/accuracy/held_out.py and benchmarks/sampler/mixing.py. docs/choosing.md gives the
reasons.
"""

import math
from typing import Any

import numpy as np

from pymc_dpglm import kernels
from pymc_dpglm.baselines.first_fit import QuasiFit
from pymc_dpglm.baselines.grid.bandwidths import bandwidth, width_for_logs
from pymc_dpglm.baselines.grid.centering import Cells, centered_grid, standardised_places
from pymc_dpglm.baselines.grid.prior import Grid
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import AsinhLine, Domain, HalfLine, Interval, Line, interior
from pymc_dpglm.core.graphs import known_value
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.kernels.smooth import WideningNormal

_CELL_WIDTH = 1.5
"""In kernel widths. Narrower cells predict the same and mix more slowly."""
_PAST_OUTCOMES, _PAST_MEANS = 0.7, 3.3
"""In dispersions: how far the cells reach past the outcomes and the means.

Atoms further out could carry a mean at almost no cost in likelihood, which would leave the coefficients free.
"""
_GROWTH = 1.5
_FURTHEST_LOG, _WIDEST_LOG = 2.5, math.log(2)
"""Where the scale is logarithmic, each reach is at most the first, and a growing cell at most the second."""
_FEWEST_CELLS, _USUAL_CELLS, _MOST_CELLS = 8, 250, 1000
_WIDEST_TO_SAVE_CELLS = 0.65
"""To keep to the usual number of cells, the kernel may widen to this share of the residuals."""
_FEW_CELLS = 70
"""With `varying`, it may widen to what suits the outcomes' logs, or their asinh on the line, to keep to this many."""
_SHARP_PEAK, _FEWEST_IN_A_PEAK = 1 / 8, 15
"""The width of the outcomes' densest quarter, in their standard deviations, and its rows. A Normal's is 0.64 wide."""
_WIDEST_SHARE = 0.25
"""Of a far atom's distance from the peak. A wider Normal kernel would spill across the peak."""


def _log_unit(domain: Domain) -> float:
    """The length, on the domain's scale, over which far outcomes grow by a factor e."""
    return domain.reach if isinstance(domain, AsinhLine) else 1.0 if isinstance(domain, HalfLine) else math.inf


def _overhang(y: Floats, means: Floats, support: Domain) -> float:
    """How far the outcomes reach past the fitted means, as a root deviance, less half the means' span."""
    lowest, highest = means.min(), means.max()
    below = support.deviance(min(y.min(), lowest), lowest)
    above = support.deviance(max(y.max(), highest), highest)
    return math.sqrt(max(below, above, 0.0)) - (support.stabilise(highest) - support.stabilise(lowest)) / 2


def _growing(width: float, reach: float, widest: float) -> Floats:
    """The distances of the outer cells' edges from the last even one."""
    distances = [0.0]
    while distances[-1] < reach:
        distances.append(distances[-1] + (width := max(min(_GROWTH * width, widest), width)))
    return np.array(distances[1:])


def cell_edges(support: Domain, even: Floats, whole: Floats, width: float) -> Floats:
    """On the variance-stabilising scale: cells of about this width across `even`, then growing ones across `whole`.

    The outer cells are there only to reach a chain's starting means.
    """
    if isinstance(support, Interval):
        even = np.where(np.minimum(even, math.pi - even) < width, [0.0, math.pi], even)
    inner, width = np.linspace(even[0], even[1], 1 + max(math.ceil(np.ptp(even) / width), _FEWEST_CELLS), retstep=True)
    widest = _WIDEST_LOG * _log_unit(support)
    below, above = (_growing(float(width), reach, widest) for reach in np.abs(whole - even))
    edges = np.concatenate([even[0] - below[::-1], inner, even[1] + above])
    if not isinstance(support, Interval):
        return edges
    edges = np.unique(np.where(edges < width / 2, 0.0, np.where(edges > math.pi - width / 2, math.pi, edges)))
    # One small cell at each bound that the grid reaches lets a mean come close to it.
    return np.union1d(
        edges, [end for bound, end in ((0.0, width / 4), (math.pi, math.pi - width / 4)) if bound in edges]
    )


def span(support: Domain, y: Floats, means: Floats, dispersion: float) -> Floats:
    """The ends of the even cells, on the variance-stabilising scale."""

    def widened(places: Floats, room: float) -> Floats:
        reach = min(room * dispersion, _FURTHEST_LOG * _log_unit(support))
        return np.array([places.min() - reach, places.max() + reach])

    ends = [widened(support.stabilise(y), _PAST_OUTCOMES), widened(support.stabilise(means), _PAST_MEANS)]
    even = widened(np.array(ends), 0.0)
    return even.clip(0, math.pi) if isinstance(support, Interval) else even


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


def _widest_kernel(domain: Domain) -> float:
    return _WIDEST_SHARE * domain.reach if isinstance(domain, AsinhLine) else math.inf


def _even_cells(n: float, domain: Domain, fit: QuasiFit, columns: Floats) -> float:
    """About how many the fit on this scale calls for."""
    places = standardised_places(domain.stabilise(fit.means), domain.stabilise(fit.outcomes))
    width = min(fit.dispersion * bandwidth(n, fit.residuals, places, columns), _widest_kernel(domain))
    return np.ptp(span(domain, fit.outcomes, fit.means, fit.dispersion)) / (_CELL_WIDTH * width)


def _scale_for_the_line(n: float, fit: QuasiFit, columns: Floats) -> tuple[Domain, QuasiFit]:
    """The most nearly linear scale that needs few cells, and under half as many as the line, with the fit on it.

    A sharp peak with long tails needs a narrow kernel and a long grid, unless the kernel widens away from the peak.
    This is the transformation of Wand, Marron and Ruppert (1991, JASA 86), about the densest quarter's middle.
    A peak that stays put as the mean moves, as that of net assets near zero does, is blurred in the residuals. So if
    that quarter is very narrow, its width sets the scale.
    """
    ordered, quarter, sd = np.sort(fit.outcomes), len(fit.outcomes) // 4, fit.outcomes.std()
    widths = ordered[quarter:] - ordered[: len(ordered) - quarter]

    def on_scale(reach: float) -> tuple[Domain, QuasiFit]:
        domain = AsinhLine(float(ordered[widths.argmin() + quarter // 2]), float(reach))
        residuals = domain.stabilise(fit.outcomes) - domain.stabilise(fit.means)
        return domain, fit._replace(dispersion=residuals.std(), residuals=residuals - residuals.mean())

    reaches = sd * 2.0 ** np.arange(1, -8, -1)
    if widths.min() < _SHARP_PEAK * sd and quarter >= _FEWEST_IN_A_PEAK:
        return on_scale(max(widths.min() / 2, reaches[-1]))
    best: tuple[Domain, QuasiFit] = Line(), fit
    fewest = _even_cells(n, Line(), fit, columns) / 2
    for reach in reaches:
        if fewest <= _FEW_CELLS:
            break
        if (cells := _even_cells(n, *(candidate := on_scale(reach)), columns)) < fewest:
            best, fewest = candidate, cells
    return best


def choose(
    outcomes: Observations,
    n: float,
    support: Domain,
    dispersion: float,
    fit: QuasiFit | None,
    start: Floats,
    kernel: Kernel | None,
    columns: Any,
    heaps: Floats,
) -> tuple[Kernel, Grid]:
    """For n outcomes of this dispersion, with a point mass at each of the `heaps` and on each bound that has some.

    `start` holds initial means. The default kernel is returned in any case. The cells suit the one given, if that is
    the narrower.
    """
    on_bounds = outcomes.on_bounds
    if isinstance(support, Line) and kernel is None and fit is not None and columns is not None:
        support, fit = _scale_for_the_line(n, fit, columns)
        dispersion = fit.dispersion
    y = outcomes.y if fit is None else fit.outcomes
    y = np.append(y[interior(support, y)], y.mean())
    # With no fit, the outcomes' own tenth and ninetieth centiles stand in for the extreme means.
    means = np.quantile(y, [0.1, 0.9]) if fit is None else fit.means
    whole = even = span(support, np.append(y, heaps), means, dispersion)
    # A mean beyond the atoms gives a point mass no probability, so no chain could start there.
    if (on_bounds.any() or len(heaps)) and len(starts := support.stabilise(start[interior(support, start)])):
        unit = np.array([-1, 1]) * (1.0 if isinstance(support, HalfLine | Interval) else dispersion)
        ends = [even, np.median(starts) + math.pi * unit, np.array([starts.min(), starts.max()]) + unit / 2]
        whole = np.array([np.min(ends), np.max(ends)])

    places = standardised_places(support.stabilise(means), support.stabilise(y))
    wanted = dispersion * bandwidth(n, None if fit is None else fit.residuals, places, columns)
    wanted, length = min(wanted, _widest_kernel(support)), float(np.ptp(even)) / _CELL_WIDTH
    if columns is not None and fit is not None and isinstance(support, HalfLine):
        wanted = max(wanted, min(length / _FEW_CELLS, width_for_logs(n, support, fit, places, columns)))
    scale = max(wanted, min(length / _USUAL_CELLS, _WIDEST_TO_SAVE_CELLS * dispersion), length / _MOST_CELLS)

    # The kernel adds its own variance to the baseline's. The center must also leave a far outlier some weight.
    center_scale = math.sqrt(max(dispersion**2 - scale**2, scale**2))
    if fit is not None:
        center_scale = max(center_scale, _overhang(y, means, support) / math.sqrt(2 * math.log(n)))
    width = _CELL_WIDTH * max(min(scale, _narrowest(kernel, support, y)), length / _MOST_CELLS)
    cells = classical_cells(support, cell_edges(support, even, whole, width), means, center_scale, dispersion)
    cells = Cells(*(column[~np.isin(cells.atoms, heaps)] for column in cells))
    grid = centered_grid(cells, np.union1d(outcomes.y[on_bounds], heaps), outcomes, support.stabilise)
    if isinstance(support, Line):
        return kernels.Normal(scale), grid
    if isinstance(support, AsinhLine):
        return WideningNormal(scale, support.middle, support.reach), grid
    return (kernels.Gamma if isinstance(support, HalfLine) else kernels.Beta)(scale).on(support), grid
