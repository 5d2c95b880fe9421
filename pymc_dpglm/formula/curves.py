"""The columns of the lack of fit: curves in covariates and products of two, less what a formula already spans.

A GLM's coefficients keep a meaning when its formula is wrong, as the best fit of that formula (White 1982; Buja and
others 2019, Statistical Science 34). These columns take up the rest of the mean. docs/lack-of-fit.md defines them.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from pymc_dpglm.core.arrays import Floats, Ints

_HIGHEST_DEGREE = 6
_PRODUCTS = {(1, 1): 0.6, (1, 2): 0.3, (2, 1): 0.3, (1, 3): 0.12, (3, 1): 0.12}
"""By the two degrees, the prior size of a product beside that of a parabola."""
_MOST_DIRECTIONS, _MOST_CANDIDATES = 60, 1200
"""Of the columns that are kept, and of the curves and products that they are made from, the largest first."""
_SMALLEST_DIRECTION = 1e-3
"""The root mean square under which a direction counts as part of the formula's own span."""
_ROWS_AT_ONCE = 5000
"""The directions are chosen on at most this many rows."""
_LARGEST_SCORE = 2.5
"""Of a rare level, whose few rows would otherwise take the leading directions."""
_RANK_LEVELS, _RANK_REACH = (np.arange(16) + 0.5) / 16, 0.15


class Number(NamedTuple):
    """A numeric covariate, whose place runs from -1 at `low` to 1 at `high`, and stays there beyond them.

    The place is the average of the value and of a smoothed rank, so that it resolves both the bulk and a long tail.
    That rank is the mean of logistic curves with these `centres` and `widths`. A rough one would make rough curves.
    """

    low: float
    high: float
    centres: Floats
    widths: Floats
    degree: int

    @classmethod
    def of(cls, values: Floats, weights: Floats, distinct: Floats) -> "Number":
        levels = (_RANK_LEVELS + _RANK_REACH * np.array([[-1], [0], [1]])).clip(0, 1)
        below, centres, above = np.quantile(values, levels, weights=weights, method="inverted_cdf")
        widths = np.maximum((above - below) / 3, np.gradient(distinct)[distinct.searchsorted(centres)] / 4)
        return cls(float(distinct[0]), float(distinct[-1]), centres, widths, min(len(distinct) - 1, _HIGHEST_DEGREE))

    def places(self, values: Floats) -> Floats:
        held = np.append([self.low, self.high], values).clip(self.low, self.high)
        ranks = sum(
            special.expit((held - centre) / width) for centre, width in zip(self.centres, self.widths, strict=True)
        )
        scales = np.array([held, ranks])
        return ((scales[:, 2:] - scales[:, :1]) / (scales[:, 1:2] - scales[:, :1])).sum(axis=0) - 1

    def by_degree(self, values: Floats) -> list[Floats]:
        """Legendre's polynomials of the place, each as one column. They have variance 1 if it is uniform."""
        table: Any = legendre.legvander(self.places(values), self.degree) * np.sqrt(2 * np.arange(self.degree + 1) + 1)
        return [table[:, [degree]] for degree in range(1, self.degree + 1)]


class Levels(NamedTuple):
    """A factor, or a number with two `values`. The row of `scores` for each value has a mean square of about 1."""

    values: Floats
    scores: Floats

    @classmethod
    def of(cls, values: Floats, weights: Floats, distinct: Floats) -> "Levels":
        shares = np.bincount(distinct.searchsorted(values), weights) / weights.sum()
        scores = (np.eye(len(shares)) - shares) / np.sqrt(shares * (len(shares) - 1))
        if len(shares) == 2:  # Its two columns are multiples of the standard score.
            scores = (np.array([[0], [1]]) - shares[1]) / np.sqrt(shares.prod())
        return cls(distinct, scores.clip(-_LARGEST_SCORE, _LARGEST_SCORE))

    @property
    def degree(self) -> int:
        return 1

    def by_degree(self, values: Floats) -> list[Floats]:
        return [np.column_stack([np.interp(values, self.values, column) for column in self.scores.T])]


class CovariateValues(NamedTuple):
    """One number a row, or a factor's codes. A covariate that the formula already bends has no `curves` of its own."""

    values: Floats
    is_factor: bool = False
    has_curves: bool = True


def _width(covariate: Number | Levels) -> int:
    return covariate.scores.shape[1] if isinstance(covariate, Levels) else 1


def _candidates(covariates: list[Number | Levels], have_curves: list[bool]) -> tuple[Ints, Floats]:
    """The rows of `CurveBasis.terms`, and the prior size of each of their columns."""
    found = [
        ((i, m, i, 0), min(1, 2 / m) ** 1.5, _width(covariates[i]))
        for i in np.flatnonzero(have_curves).tolist()
        for m in range(1, covariates[i].degree + 1)
    ]
    for j, second in enumerate(covariates):
        found += [
            ((i, m, j, k), size, _width(first) * _width(second))
            for i, first in enumerate(covariates[:j])
            for (m, k), size in _PRODUCTS.items()
            if m <= first.degree and k <= second.degree
        ]
    terms, sizes = [], list[float]()
    for term, size, width in sorted(found, key=lambda each: -each[1] / math.sqrt(each[2])):
        if len(sizes) + width <= _MOST_CANDIDATES:
            terms.append(term)
            sizes += [size] * width
    return np.array(terms, np.intp).reshape(-1, 4), np.array(sizes)


def _regression(columns: Floats, X: Floats, weights: Floats) -> Floats:
    """The weighted least squares coefficients of each column on X."""
    weighted = X * np.sqrt(weights)[:, None]
    sizes = np.linalg.norm(weighted, axis=0).clip(min=1e-300)
    return (np.linalg.pinv(weighted / sizes, 1e-11) * np.sqrt(weights)) @ columns / sizes[:, None]


def residuals_of(columns: Floats, X: Floats, weights: Floats) -> Floats:
    return columns - X @ _regression(columns, X, weights)


class CurveBasis(NamedTuple):
    """The columns are `raw @ rotation - X @ projection`. Over the fitted rows their squares sum to 1 on average.

    A row (i, m, j, k) of `terms` gives the raw columns of covariate i at degree m, times those of covariate j at
    degree k unless k is 0. X is held between the two rows of `ends`, which it reached in the fitted rows.
    """

    covariates: list[Number | Levels]
    terms: Ints
    rotation: Floats
    projection: Floats
    ends: Floats

    @classmethod
    def of(cls, covariates: Sequence[CovariateValues], X: Floats, weights: Floats) -> "CurveBasis | None":
        """Orthogonal to X under the weights, which are positive. None if X spans every curve and product."""
        scaled: list[Number | Levels] = []
        for values, is_factor, _ in covariates:
            distinct = np.unique(values)
            scaled.append((Levels if is_factor or len(distinct) == 2 else Number).of(values, weights, distinct))
        terms, sizes = _candidates(scaled, [each.has_curves for each in covariates])
        if not len(terms):
            return None
        rows = np.sort(np.random.default_rng(0).permutation(len(X))[:_ROWS_AT_ONCE])
        basis = cls(scaled, terms, np.empty(0), np.empty(0), np.array([X.min(axis=0), X.max(axis=0)]))
        left = residuals_of(
            np.hstack(basis.raw([each.values[rows] for each in covariates])) * sizes, X[rows], weights[rows]
        )
        variances, directions = np.linalg.eigh(left.T * weights[rows] @ left / weights[rows].sum())
        kept = np.flatnonzero(variances > _SMALLEST_DIRECTION**2)[::-1][:_MOST_DIRECTIONS]
        if not len(kept):
            return None
        rotation = sizes[:, None] * directions[:, kept] / np.sqrt(variances[kept].sum())
        basis = basis._replace(rotation=np.ascontiguousarray(rotation))  # As when loaded, so that products round alike.
        return basis._replace(projection=_regression(basis._rotated([each.values for each in covariates]), X, weights))

    @property
    def width(self) -> int:
        return self.rotation.shape[1]

    def raw(self, values: Sequence[Floats]) -> list[Floats]:
        """The columns of each of the `terms`, from the values of each covariate."""
        tables = [each.by_degree(own) for each, own in zip(self.covariates, values, strict=True)]
        return [
            (tables[i][m - 1][:, :, None] * tables[j][k - 1][:, None]).reshape(len(values[0]), -1)
            if k
            else tables[i][m - 1]
            for i, m, j, k in self.terms
        ]

    def _rotated(self, values: Sequence[Floats]) -> Floats:
        columns = np.empty((len(values[0]), self.width))
        for start in range(0, len(columns), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            columns[rows] = np.hstack(self.raw([each[rows] for each in values])) @ self.rotation
        return columns

    def matrix(self, values: Sequence[Floats], X: Floats) -> Floats:
        columns = self._rotated(values)
        for start in range(0, len(columns), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            columns[rows] -= X[rows].clip(self.ends[0], self.ends[1]) @ self.projection
        return columns
