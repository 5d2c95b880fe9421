"""Which default kernel and baseline the outcomes get, and the rows of the first fit that sets them."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_dpglm.baselines.first_fit import Evidence, FirstFit, QuasiFit
from pymc_dpglm.baselines.grid import bandwidths, continuous, discrete
from pymc_dpglm.baselines.grid.centering import standardised_places
from pymc_dpglm.baselines.grid.prior import Grid
from pymc_dpglm.baselines.ties import Ties
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import Counts
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.kernels.discrete import Binomial, CountVariance, Exact, Poisson

_log = logging.getLogger("pymc.dpglm")
ENOUGH_OFF_BOUNDS = 20
"""With fewer outcomes off the bounds, the first fit takes those on the bounds as well."""
_LARGE_COUNT = 5
"""Where three quarters of the positive counts reach this, zeros are a class apart and say nothing of the spread."""

_FitTo = Callable[[Observations], tuple[float, QuasiFit | None]]


class Defaults(NamedTuple):
    """`kernel` is the one given, if there was one."""

    kernel: Kernel
    grid: Grid
    evidence: Evidence | None = None


def choose_defaults(
    name: str,
    outcomes: Observations,
    first_fit: FirstFit,
    *,
    kernel: Kernel | None,
    dispersion: float | None,
    start: Floats,
    columns: Callable[[Observations], Floats] | None = None,
    ties: Ties | None = None,
) -> Defaults:
    """`start` holds the means at the model's initial point. A `dispersion` that is given spares the first fit.

    If the spread may follow covariates, `columns` gives those of some rows, standardised, and the kernel is narrow
    enough for the rows with the least spread.
    """

    def fit_to(rows: Observations) -> tuple[float, QuasiFit | None]:
        if dispersion is not None:
            return dispersion, None
        fit = first_fit(name, rows)
        _log.info("%s has dispersion %.4g, which sets its defaults.", name, fit.dispersion)
        return fit.dispersion, fit

    support, outcomes = outcomes.support, outcomes.repeated()
    on_bounds = outcomes.on_bounds
    if outcomes.trials is not None:
        grid, spreads = discrete.trials(outcomes, *fit_to(outcomes))
        return Defaults(Binomial(), grid, Evidence(outcomes, None, spreads=spreads))
    heaps = np.empty(0) if ties is None else ties.heaps[np.isin(ties.heaps, outcomes.y)]
    if isinstance(support, Counts):
        return _for_counts(name, outcomes, kernel, fit_to, columns, heaps)
    exact = (ties and ties.kernel) or Exact()
    if (ties and ties.kernel) or isinstance(kernel, Exact) or (kernel is None and on_bounds.all()):
        values = (
            discrete.scale_values(name, outcomes.y, support) if ties is None or ties.values is None else ties.values
        )
        if len(values) == 2:
            return Defaults(exact, discrete.binary(values))
        return Defaults(exact, discrete.finite_scale(values, outcomes, support, fit_to(outcomes)[0], heaps))

    # The kernel and the center describe the continuous part alone.
    inner = outcomes.take(~on_bounds & ~np.isin(outcomes.y, heaps))
    rows = inner if len(np.unique(inner.y)) >= ENOUGH_OFF_BOUNDS else outcomes
    scale, fit = fit_to(rows)
    chosen, grid = continuous.choose(
        outcomes, rows.size, support, scale, fit, start, kernel, columns and columns(rows), heaps
    )
    return Defaults(kernel or chosen, grid, Evidence(rows, fit, scale, None if kernel else chosen))


def zeros_are_apart(counts: Observations) -> bool:
    positive = counts.y[counts.y > 0]
    varied = len(np.unique(positive)) >= 3 and len(positive) >= ENOUGH_OFF_BOUNDS
    return bool(varied and np.quantile(positive, 0.25) >= _LARGE_COUNT)


def _for_counts(
    name: str,
    outcomes: Observations,
    kernel: Kernel | None,
    fit_to: _FitTo,
    columns: Callable[[Observations], Floats] | None,
    heaps: Floats,
) -> Defaults:
    rows = outcomes.take(outcomes.y > 0) if zeros_are_apart(outcomes) else outcomes
    scale, fit = fit_to(rows)
    if fit is None:
        means, variance = np.quantile(rows.y, [0.1, 0.9]).clip(min=0.1), CountVariance(scale**2, 0.0)
        bandwidth = bandwidths.bandwidth(rows.size)
    else:
        means, variance = fit.means, discrete.count_variance(fit.means, fit.residuals)
        fit = fit._replace(residuals=fit.residuals / np.sqrt(variance.at(means) / means))
        places = standardised_places(variance.stabilise(means), variance.stabilise(fit.outcomes))
        bandwidth = bandwidths.bandwidth(rows.size, fit.residuals, places, columns and columns(rows))
        if rows is outcomes:
            outcomes = outcomes._replace(y=np.where(outcomes.censored, fit.outcomes.round(), outcomes.y))
    if isinstance(kernel, Poisson):
        return Defaults(kernel, discrete.poisson_mixture(outcomes, means, variance), Evidence(rows, fit))
    chosen, grid = discrete.counts(name, outcomes, means, variance, bandwidth, kernel, heaps)
    return Defaults(chosen, grid, Evidence(rows, fit, scale, chosen))
