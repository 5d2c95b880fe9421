"""Advice for a tilted fit whose leave-one-out residuals show a spread or a shape that tilting misses.

The residuals are the leave-one-out probability integral transforms (PIT), which are uniform, and independent of the
covariates, if the model is right. The checks are score tests on Legendre polynomials of the PIT, as in Neyman's
(1937) smooth test. Those are bounded, so that one outlier raises no alarm.
"""

from collections.abc import Mapping

import numpy as np
from scipy import stats

from pymc_dpglm.core.arrays import Floats

_SPREAD_FALSE_ALARMS, _SHAPE_FALSE_ALARMS = 0.02, 0.02
"""The chance of each kind of advice if the model is true. Their sum leaves some room, as the tests are approximate."""
_FEWEST_ROWS = 30
_FEWEST_IN_A_LEVEL = 5
"""A level of a factor with fewer rows is too small for the chi-squared approximation."""
_SMALLEST_SHARE = 0.004
"""The share of a polynomial's variance that a pattern must explain. With many rows, smaller ones are significant but
not worth a new fit: a spread that differs by 10% between two halves of the rows explains about this much."""


def _legendre(u: Floats, degrees: list[int]) -> Floats:
    """Polynomials that have mean 0 and variance 1, and are uncorrelated, if u is uniform. One column a degree."""
    return np.polynomial.legendre.legvander(2 * u - 1, max(degrees))[:, degrees] * np.sqrt(2 * np.array(degrees) + 1)


def _patterns(values: np.ndarray) -> Floats:
    """Columns for the ways in which a residual may depend on a covariate: by level, or as a parabola in its ranks."""
    if values.dtype.kind in "biuf":
        return _legendre((stats.rankdata(values) - 0.5) / len(values), [1, 2])
    _, codes, counts = np.unique(values.astype(str), return_inverse=True, return_counts=True)
    return (codes[:, None] == np.flatnonzero(counts >= _FEWEST_IN_A_LEVEL)).astype(float)


def _log_p_value(scores: Floats, patterns: Floats) -> float:
    """Of the regression of each column of scores on the patterns, by n R^2 (Koenker 1981). Zero if it is too weak."""
    scores, patterns = scores - scores.mean(axis=0), patterns - patterns.mean(axis=0)
    coefficients, _, rank, _ = np.linalg.lstsq(patterns, scores, rcond=1e-8)
    shares = ((patterns @ coefficients) ** 2).sum(axis=0) / (scores**2).sum(axis=0)
    return _log_tail(len(scores) * shares.sum(), int(rank) * scores.shape[1], len(scores))


def _log_tail(statistic: float, degrees_of_freedom: int, n_rows: int) -> float:
    if not degrees_of_freedom or statistic - degrees_of_freedom < _SMALLEST_SHARE * n_rows:
        return 0.0
    return float(stats.chi2.logsf(statistic, degrees_of_freedom))


def _spread_follows(pit: Floats, covariates: Mapping[str, np.ndarray]) -> list[str]:
    """The covariates that the spread follows, the clearest first, with Bonferroni's correction."""
    spread = _legendre(pit, [2])
    log_p = {name: _log_p_value(spread, _patterns(np.asarray(values))) for name, values in covariates.items()}
    found = [name for name in log_p if log_p[name] < np.log(_SPREAD_FALSE_ALARMS / len(log_p))]
    return sorted(found, key=log_p.__getitem__)


def _shape_is_missed(pit: Floats, means: Floats) -> bool:
    """Whether the spread, skewness or tails are wrong, in all rows together or in a way that changes with the mean."""
    scores = _legendre(pit, [2, 3, 4])
    overall = _log_tail(len(pit) * (scores.mean(axis=0) ** 2).sum(), scores.shape[1], len(pit))
    return bool(min(overall, _log_p_value(scores, _patterns(means))) < np.log(_SHAPE_FALSE_ALARMS / 2))


def advice(pit: Floats, means: Floats, covariates: Mapping[str, np.ndarray], *, has_formula: bool = True) -> list[str]:
    """A sentence that says which `sigma` to try, or none.

    `pit` has one value for each observed row, whatever its weight, and `means` the fitted means. `covariates` has the
    rows' values under the names that a formula would use: numbers, or labels for a factor. It may be empty. A model
    that is written in PyMC has no formula, and takes sigma as an expression.
    """
    if len(pit) < _FEWEST_ROWS:
        return []
    if names := _spread_follows(pit, covariates):
        slopes = " + ".join(f"b{k} * {name}" for k, name in enumerate(names, 1))
        sigma = repr(" + ".join(names)) if has_formula else f"pm.math.exp(b0 + {slopes}), with priors on the b"
        return [
            f"The spread of the leave-one-out residuals changes with {' and '.join(names)}, which tilting misses: "
            f"try sigma={sigma}."
        ]
    if not _shape_is_missed(pit, means):
        return []
    remedy = "try sigma='1'" if has_formula else "give the DPGLM a sigma, such as one HalfNormal variable"
    if has_formula and covariates:
        remedy += f", or sigma={' + '.join(covariates)!r} if the spread changes too"
    return [
        "The leave-one-out residuals have a shape that tilting misses, as when a skewed or heavy-tailed error only "
        f"shifts: {remedy}."
    ]
