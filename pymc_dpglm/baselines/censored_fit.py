"""A first fit to censored outcomes, by the EM algorithm under the support's classical family."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import HalfLine, Interval, Line, interior
from pymc_dpglm.core.observations import Observations

_SCORES, _WEIGHTS = special.roots_hermitenorm(5)
"""Gauss-Hermite quadrature over the Normal score of a censored outcome within its interval."""

_CYCLES, _CONVERGED = 15, 0.005
_LONGEST_LEAP, _FURTHEST = 100.0, 1.0
"""An extrapolation is at most this many EM steps long, and at most this far in the log of the dispersion."""


def _quantiles(outcomes: Observations, mu: Floats, dispersion: float, levels: Floats) -> Floats:
    """Of each censored outcome within its interval. The last axis of `levels` is that of those rows."""
    from scipy import stats  # It is slow to import, and PyMC 6 puts that off.

    support, rows = outcomes.support, np.flatnonzero(outcomes.censored)
    direction, origin = (support.direction, support.bound) if isinstance(support, HalfLine) else (1.0, 0.0)
    means, variances = direction * (mu[rows] - origin), (dispersion * support.spread(mu[rows])) ** 2
    if isinstance(support, Interval):
        width, precision = support.upper - support.lower, max(dispersion**-2 - 1, 0.5)
        share = (means - support.lower) / width
        family = stats.beta(share * precision, (1 - share) * precision, support.lower, width)
    elif isinstance(support, Line):
        family = stats.norm(means, dispersion)
    else:
        family = stats.gamma(means**2 / variances, scale=variances / means)
    low, high = np.sort(direction * (np.array([outcomes.lower[rows], outcomes.upper[rows]]) - origin), axis=0)
    above = low > means  # Each tail is inverted from its own side. SciPy spends nothing on a NaN.
    from_above = family.isf(np.where(above, (1 - levels) * family.sf(low) + levels * family.sf(high), np.nan))
    from_below = family.ppf(np.where(above, np.nan, levels * family.cdf(high) + (1 - levels) * family.cdf(low)))
    values = origin + direction * np.where(above, from_above, from_below)
    return np.where(interior(support, values), values, outcomes.y[rows])


def _size(outcomes: Observations, y: Floats, means: Floats, variances: Any = 0.0) -> float:
    """The root mean square of the Pearson residuals."""
    return float(np.sqrt(np.mean(((y - means) ** 2 + variances) / outcomes.support.spread(means) ** 2)))


def completed(refit: Callable[[Floats], Floats], outcomes: Observations, means: Floats) -> tuple[Floats, Floats]:
    """The fitted means, and the outcomes with each censored one drawn from the fit.

    `refit` takes outcomes to their fitted means, and gave `means` for the recorded ones. Under heavy censoring EM
    creeps, so each two steps are extrapolated, as in SQUAREM (Varadhan and Roland 2008). A state holds the means on the
    variance-stabilising scale, and then the log of the dispersion.
    """
    support, censored, weights = outcomes.support, outcomes.censored, _WEIGHTS / _WEIGHTS.sum()
    if not (dispersion := _size(outcomes, outcomes.y, means)) > 0:
        return means, outcomes.y

    def step(state: Floats) -> Floats:
        y, variances = outcomes.y.copy(), np.zeros(outcomes.n_rows)
        nodes = _quantiles(outcomes, support.unstabilise(state[:-1]), np.exp(state[-1]), special.ndtr(_SCORES)[:, None])
        y[censored] = weights @ nodes
        variances[censored] = weights @ (nodes - y[censored]) ** 2
        fitted = refit(y)
        return np.append(support.stabilise(fitted), np.log(_size(outcomes, y, fitted, variances)))

    def length(change: Floats) -> float:
        return float(np.sqrt(np.mean(change[:-1] ** 2) * np.exp(-2 * state[-1]) + change[-1] ** 2))

    state = np.append(support.stabilise(means), np.log(dispersion))
    for _ in range(_CYCLES):
        if not (np.isfinite(first := step(state)).all() and np.isfinite(second := step(first)).all()):
            break
        change, bend = first - state, second - 2 * first + state
        leap = max(min(length(change) / (length(bend) + 1e-12), _LONGEST_LEAP, _FURTHEST / (length(change) + 1e-12)), 1)
        landing = step(state + 2 * leap * change + leap**2 * bend) if leap > 1 else second
        previous, state = state, landing if np.isfinite(landing).all() else second
        if length(state - previous) < _CONVERGED:
            break
    means, y, count = support.unstabilise(state[:-1]), outcomes.y.copy(), int(censored.sum())
    levels = np.random.default_rng([2, 2502]).permutation(np.arange(count) + 0.5) / count
    y[censored] = _quantiles(outcomes, means, np.exp(state[-1]), levels)
    return means, y
