"""Terms that the mean's formula lacks: a curve in one covariate, or an interaction of two.

Each is put to Wooldridge's (1991, Journal of Econometrics 47) robust score test. The Pearson residuals and the term's
columns are both freed of what the model already fits, and their products are summed. That needs no assumption about
the outcome's spread or shape.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_dpglm.checks.residuals.covariates import Covariate
from pymc_dpglm.checks.residuals.pit import Residuals
from pymc_dpglm.core.arrays import Floats

_FALSE_ALARMS = 0.01
"""For the curves together, and again for the interactions."""
_SMALLEST_MISFIT = 0.1
"""The root mean square of a misfit that matters, in residual standard deviations. Real data always have some."""
_DEGREE, _MOST_CROSSED, _WIDEST_INTERACTION, _MOST_TERMS = 4, 10, 20, 3
_NEW = 0.01
"""A column is already in the model if less than this share of its squared length is left."""


class MissingTerm(NamedTuple):
    """One covariate or two, and the root mean square of the misfit, in residual standard deviations."""

    covariates: tuple[Covariate, ...]
    size: float


def _span(columns: Floats, least: float) -> Floats:
    """Orthonormal columns for the directions whose squared singular values exceed `least`, the largest first."""
    values, vectors = np.linalg.eigh(columns.T @ columns)
    kept = np.flatnonzero(values > max(least, 1e-12 * values.max(initial=0)))[::-1]
    return columns @ (vectors[:, kept] / np.sqrt(values[kept]))


def _fitted_directions(residuals: Residuals, roots: Floats) -> Floats:
    """The directions in which the means vary among the draws, which are those that the model can fit.

    In units of the rows' standard deviations, each has a posterior variance of about 1.
    """
    deviations = (residuals.means - residuals.means.mean(axis=0)).T * (roots / residuals.sds)[:, None]
    return _span(deviations / np.sqrt(deviations.shape[1]), 0.02)[:, : len(roots) // 4]


def _candidates(covariates: list[Covariate], means: Floats) -> Iterator[tuple[tuple[Covariate, ...], Floats]]:
    """Of many covariates, only those that say most about the fitted mean are crossed."""
    effects = [(each, columns) for each in covariates if (columns := each.main_effect()).size]
    for each, columns in effects:
        yield (each,), each.curves(_DEGREE) if each.is_number else columns
    effects.sort(key=lambda pair: -np.sum((_span(pair[1] - pair[1].mean(axis=0), 0).T @ means) ** 2))
    crossed = [each.name for each, _ in effects[:_MOST_CROSSED]]
    in_order = [(each, each.main_effect()) for each in covariates if each.name in crossed]
    for (first, left), (second, right) in itertools.combinations(in_order, 2):
        if left.shape[1] * right.shape[1] <= _WIDEST_INTERACTION:
            yield (first, second), (left[:, :, None] * right[:, None]).reshape(len(left), -1)


def missing_terms(
    residuals: Residuals, covariates: list[Covariate], slopes: Floats | None = None, design: Floats | None = None
) -> list[MissingTerm]:
    """The clearest first. Each is tested with those before it added to the model.

    `slopes` are the derivatives of the rows' means by their linear predictors, and `design` the fixed
    columns of that predictor, where a formula tells them.
    """
    roots, pearson = np.sqrt(residuals.observed.weights), residuals.pearson
    scales = (roots if slopes is None else roots * slopes / residuals.sds)[:, None]
    fitted = _fitted_directions(residuals, roots) if design is None else np.linalg.qr(design * scales)[0]
    errors, variance = pearson.mean(axis=0), np.average((pearson**2).mean(axis=0), weights=roots**2)
    candidates = [
        (term, _span(each * scales, 0)) for term, each in _candidates(covariates, residuals.means.mean(axis=0))
    ]
    found: list[MissingTerm] = []
    while len(found) < _MOST_TERMS:
        left = errors - fitted @ (fitted.T @ (roots * errors)) / roots
        new = [(term, _span(each - fitted @ (fitted.T @ each), _NEW)) for term, each in candidates]
        new, tests = [(term, columns) for term, columns in new if columns.size], []
        for term, columns in new:
            score, products = columns.T @ (roots * left), columns * left[:, None]
            # The sandwich is too small where a few rows with small residuals have the leverage, so the model's own
            # variance must agree.
            robust, plain = score @ np.linalg.pinv(products.T @ products) @ score, score @ score / variance
            rivals = sum(len(other) == len(term) for other, _ in new)
            size = np.sqrt(max(plain - len(score), 0) / (roots @ roots))
            if special.chdtrc(len(score), min(robust, plain)) < _FALSE_ALARMS / rivals and size > _SMALLEST_MISFIT:
                tests.append((plain - 2 * len(score), MissingTerm(term, float(size)), columns))
        if not tests:
            break
        _, best, columns = max(tests, key=lambda test: test[0])
        found.append(best)
        fitted = np.hstack([fitted, columns])
    return found
