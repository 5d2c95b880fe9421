"""Differences in the spread, the shape or a share, along a covariate, that the fit does not follow.

Each is a score test: a residual with mean zero is multiplied by a centred column for the covariate, and summed. The
residual is first freed of its regression on the Pearson residual, so that neither the fitting of the mean nor a wrong
formula for it bears on the test (Neyman's 1959 C(alpha) test).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_dpglm.checks.residuals.covariates import Covariate
from pymc_dpglm.checks.residuals.pit import Residuals
from pymc_dpglm.core.arrays import Floats

_SMALLEST_SHARE = 0.004
"""The share of a residual's variance that a pattern must explain. With many rows, smaller ones are significant but
not worth a new fit: a spread that differs by 10% between two halves of the rows explains about this much."""
_NEGLIGIBLE = 1e-3
"""A polynomial with less of its variance left is only the Pearson residual again."""


class Feature(NamedTuple):
    """Residuals that respond to one feature of the distribution, with their variances if the model is right.

    Both are (rows, tests). The tests are made one by one, unless they are uncorrelated and `pooled` in a chi-squared.
    `false_alarms` is the chance that any speaks if the model is right.
    """

    name: str
    values: Floats
    variances: Floats
    false_alarms: float
    pooled: bool

    @classmethod
    def of_polynomials(cls, name: str, degrees: list[int], residuals: Residuals, false_alarms: float) -> "Feature":
        """An outcome with few values has fewer independent polynomials, and one with two values has none."""
        weights = residuals.observed.weights / residuals.observed.size
        freed = _freed(residuals.smooth(degrees), residuals.pearson[..., None], weights)
        variances, directions = np.linalg.eigh((freed.swapaxes(1, 2) * weights @ freed).mean(axis=0))
        kept = variances > _NEGLIGIBLE
        return cls(
            name, freed.mean(0) @ directions[:, kept], np.tile(variances[kept], (len(weights), 1)), false_alarms, True
        )

    @classmethod
    def of_shares(
        cls, name: str, by_draw: Floats, chances: Floats, residuals: Residuals, false_alarms: float
    ) -> "Feature":
        """From the results of `Residuals.of_shares`. A row's variance is taken to follow that of its own event."""
        weights, binomial = (
            residuals.observed.weights / residuals.observed.size,
            (chances * (1 - chances)).mean(0) + 1e-12,
        )
        freed = _freed(by_draw, residuals.pearson[..., None] * np.sqrt(binomial), weights)
        variances = binomial * (weights @ (freed**2).mean(axis=0) / (weights @ binomial))
        return cls(name, freed.mean(axis=0), variances, false_alarms, False)


def _freed(by_draw: Floats, regressor: Floats, weights: Floats) -> Floats:
    """(draws, rows, tests) residuals, less their regression on another and a constant. The weights sum to one."""
    by_draw, regressor = by_draw - weights @ by_draw.mean(axis=0), regressor - weights @ regressor.mean(axis=0)
    slopes = weights @ (by_draw * regressor).mean(axis=0) / (weights @ (regressor**2).mean(axis=0) + 1e-300)
    return by_draw - slopes * regressor


class Departure(NamedTuple):
    """`level` is the one that stands out, or None for a number.

    `share` is that of the residual's variance which the covariate explains.
    """

    feature: str
    covariate: Covariate
    level: Any
    share: float


def has_shape(residuals: Residuals) -> bool:
    """An outcome with two values has no spread or shape apart from its mean."""
    return len(np.unique(residuals.observed.y)) > 2 or bool(residuals.observed.censored.any())


def spread_and_shape(residuals: Residuals, false_alarms: tuple[float, float]) -> list[Feature]:
    """The polynomial of degree 1, once freed of the Pearson residual, sets the median against the mean."""
    return [
        Feature.of_polynomials("spread", [2], residuals, false_alarms[0]),
        Feature.of_polynomials("shape", [1, 3, 4], residuals, false_alarms[1]),
    ]


def is_missed_overall(residuals: Residuals, false_alarms: float) -> bool:
    """Whether the spread, the skewness or the tails are wrong in all rows together.

    Fitting the baseline takes most of the variance out of these sums: as much as they have among the draws. That is
    estimated roughly, so a quarter is always left.
    """
    weights, size, smooth = residuals.observed.weights, residuals.observed.size, residuals.smooth([2, 3, 4])
    sums, whole = weights @ smooth, weights @ (smooth**2).mean(axis=0) + 1e-12
    statistic = np.max(sums.mean(axis=0) ** 2 / np.maximum(whole - sums.var(axis=0), whole / 4))
    is_large = np.max(sums.mean(axis=0) ** 2 / whole) > _SMALLEST_SHARE * size
    return bool(is_large and special.chdtrc(1, statistic) < false_alarms / smooth.shape[2])


def _chi_squares(feature: Feature, patterns: Floats, weights: Floats) -> tuple[Floats, int]:
    """A row of statistics for each pattern, and their degrees of freedom.

    The sandwich's variance is too small in a level with few events, and the model's where rows differ, so each test
    takes the larger.
    """
    centred = patterns - weights @ patterns / weights.sum()
    squares = weights * centred.T**2
    variances = np.maximum(squares @ feature.values**2, squares @ feature.variances)
    each = ((weights * centred.T) @ feature.values) ** 2 / (variances + 1e-12)
    return (each.sum(axis=1, keepdims=True), each.shape[1]) if feature.pooled else (each, 1)


def departures(
    features: list[Feature], covariates: list[Covariate], weights: Floats, smallest_share: float = _SMALLEST_SHARE
) -> Iterator[Departure]:
    """For each covariate, the features that change along it, with Bonferroni's correction."""
    for covariate in covariates:
        patterns, levels = covariate.patterns()
        for feature in (each for each in features if levels and each.values.size):
            statistics, degrees = _chi_squares(feature, patterns, weights)
            share, p = (statistics.max() - degrees) / weights.sum(), special.chdtrc(degrees, statistics.max())
            if p < feature.false_alarms / (statistics.size * len(covariates)) and share > smallest_share:
                yield Departure(feature.name, covariate, levels[statistics.max(axis=1).argmax()], float(share))
