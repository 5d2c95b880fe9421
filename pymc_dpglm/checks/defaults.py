"""Outcomes that the default prior would fit badly, judged by what that prior was set from."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from pymc_dpglm.baselines.first_fit import Evidence, QuasiFit, root_mean_square
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import Domain, Interval
from pymc_dpglm.core.findings import DataWarning, Finding, ModelWarning
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.families.shifted.prior import kernel_scale
from pymc_dpglm.families.shifted.rounding import COARSEST_STEP, way_out_of_rounding
from pymc_dpglm.kernels.discrete import Count

_OUTLIERS_SHARE, _FEWEST_ROWS = 0.9, 15
"""Among at least this many rows, a few that hold this share of the squared residuals are gross outliers."""
_COARSE_SPREAD = 4.0
"""With a larger residual standard deviation, rounding to whole numbers adds under half a percent to the variance."""
_TOO_WIDE = 1.2
"""The factor by which a coarse grid may widen the intervals without a warning."""
_HEAP_LEVEL, _HEAPS_LEVEL = 0.01, 1e-5
"""A count is a heap if its p-value is below the first, and heaps are reported if their product is below the second."""


def _if_whole(name: str, outcomes: Observations, support: Domain, dispersion: float) -> Iterator[Finding]:
    """Few distinct whole numbers fit as a continuous outcome, but better as what they are.

    A measurement that is merely rounded, such as a weight in ounces, is far from zero and varies by many units.
    """
    y = outcomes.y
    if (outcomes.censored & np.isfinite(outcomes.upper - outcomes.lower)).any():  # The ends of intervals often are.
        return
    coarse = y.min() <= 1 or dispersion * support.spread(np.median(y)) <= _COARSE_SPREAD
    if coarse and y.min() >= 0 and (y == np.floor(y)).all() and len(np.unique(y)) <= min(outcomes.size / 2, 200):
        advice = "For a finite scale pass kernel=kernels.Exact()."
        advice = advice if isinstance(support, Interval) else f'For counts pass support="count". {advice}'
        yield Finding(DataWarning, f"{name} holds only whole numbers, but is modelled as continuous.", advice)


def _if_gross_outliers(name: str, outcomes: Observations, fit: QuasiFit) -> Iterator[Finding]:
    """The model is one of the mean, so a wild value moves every prediction."""
    rows, first = np.unique(outcomes.positions, return_index=True)
    squares = fit.residuals[first] ** 2
    worst = np.argsort(-squares)[: 1 + min(len(rows) // 50, 4)]
    reached = squares[worst].cumsum() > _OUTLIERS_SHARE * squares.sum()
    if len(rows) >= _FEWEST_ROWS and reached.any():
        worst = worst[: reached.argmax() + 1]
        named = ", ".join(f"{outcomes.y[first[k]]:.6g} in row {rows[k]}" for k in worst)
        yield (
            Finding(
                DataWarning,
                f"{name} has {named} (counting from 0), far from all its other values: that is "
                f"{squares[worst].sum() / squares.sum():.0%} of the residual variance, and it will move the mean and "
                "every quantile.",
                "If it is an error or a code for a missing value, correct it or leave the row out.",
            )
        )


def _if_too_precise(name: str, kernel_scale: float, dispersion: float) -> Iterator[Finding]:
    if kernel_scale > dispersion:
        yield (
            Finding(
                ModelWarning,
                f"The means of {name} span so many residual standard deviations that a grid cannot resolve them, and "
                f"predictions will be {kernel_scale / dispersion:.2g} times too wide or more.",
                'Pass sigma= (in dp.fit, sigma="1"), whose errors shift with the mean.',
            )
        )


def _if_too_many_trials(trials: Floats, spread: float, resolved: float) -> Iterator[Finding]:
    """`spread` is that of the rows' own probabilities on the arcsine scale, and `resolved` the least on the grid.

    On that scale a share of n trials has the further variance 1 / n, and its information is the inverse of the sum.
    """
    widening = np.sqrt(np.sum(1 / (spread**2 + 1 / trials)) / np.sum(1 / (resolved**2 + 1 / trials)))
    if widening > _TOO_WIDE:
        yield (
            Finding(
                ModelWarning,
                f"With up to {trials.max():,.0f} trials a row, the shares are more precise than a grid can resolve, "
                f"and intervals and predictions will be about {widening:.2g} times too wide.",
                "Shares of so many trials are nearly continuous: fit successes / trials as the outcome, with sigma= "
                '(in dp.fit, link="logit" and sigma="1").',
            )
        )


def _if_heaped(name: str, outcomes: Observations, kernel: Count, kept: Floats | None) -> Iterator[Finding]:
    """A count that is far commoner than those on both sides of it, where the kernel would smooth it away."""
    exact = outcomes.take(~outcomes.censored & (outcomes.y > 0))
    values, sizes = np.unique(exact.y[np.unique(exact.positions, return_index=True)[1]], return_counts=True)
    seen = dict(zip(values.tolist(), sizes.tolist(), strict=True))
    near = np.array([max(seen.get(value - 1, 0), seen.get(value + 1, 0)) for value in values.tolist()], dtype=float)
    # The binomial test that the count is at most half as common again as its commoner neighbour.
    p_values = special.betainc(sizes, near + 1, 0.6)
    heaped = (
        (p_values < _HEAP_LEVEL) & (kernel.wanted_variance(values) > 0) & ~np.isin(values, () if kept is None else kept)
    )
    if p_values[heaped].prod() < _HEAPS_LEVEL:
        yield (
            Finding(
                ModelWarning,
                f"{name} has heaps at {', '.join(f'{value:g}' for value in values[heaped][:8])}, as if it were "
                "rounded, and the default kernel of counts smooths them away.",
                "To keep them pass kernel=kernels.Exact().",
            )
        )


def _if_coarse(name: str, outcomes: Observations, fit: QuasiFit) -> Iterator[Finding]:
    """Rounding that is fine beside the outcomes' spread may still be coarse beside the residuals'."""
    exact = outcomes.take(~outcomes.censored)
    values = np.unique(exact.y)
    if not 2 <= len(values) <= len(np.unique(exact.positions)) / 2:
        return
    step, spread = float(np.median(np.diff(values))), root_mean_square(fit.outcomes - fit.means)
    if step > COARSEST_STEP * kernel_scale(outcomes.size) * spread:
        yield (
            Finding(
                ModelWarning,
                f"{name} is rounded to steps of {step:.6g}, and its residual standard deviation is only {spread:.2g}. "
                "With sigma, the effects of factors can then come out as whole steps, and far too sure.",
                way_out_of_rounding(step),
            )
        )


def of_defaults(
    name: str, outcomes: Observations, evidence: Evidence | None, heaps: Floats | None = None
) -> Iterator[Finding]:
    """`outcomes` are the informative rows, and the `heaps` have point masses."""
    if evidence is None:
        return
    rows, fit, dispersion, kernel, spreads, is_shifted = evidence
    if fit is not None:
        yield from _if_gross_outliers(name, rows, fit)
    if fit is not None and is_shifted:
        yield from _if_coarse(name, rows, fit)
    if spreads is not None and rows.trials is not None:
        yield from _if_too_many_trials(rows.trials, *spreads)
    if isinstance(kernel, Count):
        yield from _if_heaped(name, rows, kernel, heaps)
    elif kernel is not None and dispersion is not None and not kernel.discrete:
        yield from _if_whole(name, outcomes, outcomes.support, dispersion)
        yield from _if_too_precise(name, kernel.scale, dispersion)
