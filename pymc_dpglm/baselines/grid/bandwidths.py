"""How wide the default kernel should be, from the residuals of a first fit. docs/choosing.md gives the reasons."""

import math
from typing import Any

import numpy as np

from pymc_dpglm.baselines.first_fit import QuasiFit
from pymc_dpglm.baselines.grid.prior import PHI_SDS, variance_features
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import HalfLine, interior

_BANDWIDTH, _WIDEST = 1.5, 0.38
"""A wider kernel smooths a small sample's shape away, and intervals for the CDF miss."""
_WIDEST_LOCALLY = 0.6
"""As a share of the smallest spread at any fitted mean, since the baseline can only add to the kernel's."""
_SLOPE_SD = 0.15
"""On real data, one standard deviation of a covariate typically moves the spread by about 15%."""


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


def width_for_logs(n: float, support: HalfLine, fit: QuasiFit, places: Floats, columns: Floats) -> float:
    """The kernel's width for a center on the log scale, where skewed outcomes are smoother than their residuals."""
    inside = interior(support, fit.outcomes)
    logs = support.stabilise(fit.outcomes[inside]) - support.stabilise(fit.means[inside])
    if not (len(logs) == len(places) and logs.std() > 0):
        return 0.0
    return logs.std() * bandwidth(n, logs - logs.mean(), places, columns)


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
