"""Differences in the spread, the shape or a share, along a covariate, that the fit does not follow.

Each is a score test: a residual with mean zero is multiplied by a centred column for the covariate, and summed. The
residual is first freed of its regression on the Pearson residual, so that neither the fitting of the mean nor a wrong
formula for it bears on the test (Neyman's 1959 C(alpha) test).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.diagnostics.covariates import Covariate
from pymc_dpglm.diagnostics.residuals import Residuals

_SMALLEST_SHARE = 0.004
"""The share of a residual's variance that a pattern must explain. With many rows, smaller ones are significant but
not worth a new fit: a spread that differs by 10% between two halves of the rows explains about this much."""


class Feature(NamedTuple):
    """Residuals that respond to one feature of the distribution, with their variances if the model is right.

    Both are (rows, tests). `false_alarms` is the chance that any of the tests speaks if the model is right.
    """

    name: str
    values: Floats
    variances: Floats
    false_alarms: float

    @classmethod
    def of(
        cls, name: str, by_draw: Floats, residuals: Residuals, false_alarms: float, chances: Floats | None = None
    ) -> "Feature":
        """From (draws, rows, tests) residuals. Those of shares have `chances`, which their variances follow."""
        weights, pearson = residuals.observed.weights, residuals.pearson[..., None]
        shape = np.ones(by_draw.shape[1:]) if chances is None else (chances * (1 - chances)).mean(axis=0) + 1e-12
        regressor = pearson * np.sqrt(shape)
        freed = by_draw - regressor * (weights @ (by_draw * regressor).sum(axis=0) / (weights @ (regressor**2).sum(0)))
        freed -= weights @ freed.mean(axis=0) / weights.sum()
        return cls(
            name, freed.mean(axis=0), shape * (weights @ (freed**2).mean(axis=0) / (weights @ shape)), false_alarms
        )


class Departure(NamedTuple):
    """`level` is the one that stands out, or None for a number. `z` is the test statistic."""

    feature: str
    covariate: Covariate
    level: Any
    z: float


def spread_and_shape(residuals: Residuals, false_alarms: tuple[float, float]) -> list[Feature]:
    """An outcome with two values has neither, apart from its mean."""
    observed = residuals.observed
    if len(np.unique(observed.y)) <= 2 and not observed.censored.any():
        return []
    # Degree 1 sets the median against the mean. Where rows are censored it stands in for the Pearson residual instead.
    smooth = residuals.smooth([2, 3, 4] if observed.censored.any() else [2, 1, 3, 4])
    return [
        Feature.of("spread", smooth[..., :1], residuals, false_alarms[0]),
        Feature.of("shape", smooth[..., 1:], residuals, false_alarms[1]),
    ]


def statistics(feature: Feature, patterns: Floats, weights: Floats) -> Floats:
    """One z for each pattern and test, by the larger of the sandwich's variance and the model's."""
    centred = patterns - weights @ patterns / weights.sum()
    squares = weights * centred.T**2
    variances = np.maximum(squares @ feature.values**2, squares @ feature.variances)
    return (weights * centred.T) @ feature.values / np.sqrt(variances + 1e-12)


def departures(
    features: list[Feature], covariates: list[Covariate], weights: Floats, smallest_share: float = _SMALLEST_SHARE
) -> Iterator[Departure]:
    """For each covariate, the features that change along it, with Bonferroni's correction."""
    for covariate in covariates:
        patterns, levels = covariate.patterns()
        for feature in features if levels else ():
            z = np.abs(statistics(feature, patterns, weights))
            is_clear = 2 * special.ndtr(-z.max()) < feature.false_alarms / (z.size * len(covariates))
            if is_clear and z.max() ** 2 - 1 > smallest_share * weights.sum():
                yield Departure(feature.name, covariate, levels[z.max(axis=1).argmax()], float(z.max()))
