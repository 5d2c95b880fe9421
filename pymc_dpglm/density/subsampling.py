"""A weighted sample of many rows, whose log posterior is nearly that of them all.

Rows are drawn in proportion to their shares of the information, and weighted by the inverse of their chances (Xu and
others 2016). So those of a rare level or in a far tail are all kept. The weights are then calibrated, as a survey's
are, until the sample has the gradient of all the rows. That also mends its curvature where the likelihood is flat along
a curve, since there the curvature is a multiple of the gradient.
"""

from typing import NamedTuple

import numpy as np

from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.density.curvature import SEED, root_at
from pymc_dpglm.density.log_posterior import LogPosterior
from pymc_dpglm.numerics.raking import raked
from pymc_dpglm.regression.rough_fit import orthogonal

_ROWS_A_PARAMETER, _MORE_A_COEFFICIENT = 40, 60
"""With 15 of the first the search for the mode often fails. The second keeps a factor's standard errors accurate."""
_SMALLEST_SHARE, _LARGEST_SHARE = 0.025, 0.5
"""Of the rows. A smaller sample would save little beside the passes over all, and a larger nothing."""
_DIRECTIONS, _STEP = 2, 0.1
"""A row's share is its curvature plus its squared slope along so many random directions, by steps of so many sds."""
_CAPPINGS, _RAKINGS = 10, 2
_LARGEST_FACTOR = 3.0
"""Of a weight in one raking. Otherwise a row with a tiny score might be made to stand for one that is missing."""
_RIDGE = 1e-3
"""Calibration leaves alone a direction in which the rows have less than this share of the posterior's precision."""


def sample_sizes(density: LogPosterior) -> list[int]:
    """Those worth trying, each twice the last."""
    n_rows = 0 if density.divisible is None else np.count_nonzero(density.weights)
    fewest = _ROWS_A_PARAMETER * len(density.start) + _MORE_A_COEFFICIENT * int(density.layout.of_coefficients.sum())
    sizes = [max(fewest, int(_SMALLEST_SHARE * n_rows))]
    while sizes[-1] <= _LARGEST_SHARE * n_rows:
        sizes.append(2 * sizes[-1])
    return sizes[:-1]


@np.errstate(invalid="ignore")
def shares_of_rows(density: LogPosterior, by_row: Floats, size: int) -> Floats:
    """Of the information at the start, where the rows have the log likelihoods `by_row`.

    An even sample of this size gives the standard deviations. What it misses is wide, and so its rows get large shares.
    """
    even = Subsample.drawn(density, density.weights, size)
    pilot, unit = density.of_rows(even.rows, even.weights, density.start), np.eye(len(density.start))
    root = root_at(pilot, density.start, pilot(density.start).gradient, unit)
    shares = np.zeros(len(by_row))
    for step in _STEP * np.random.default_rng(SEED).standard_normal((_DIRECTIONS, len(root))) @ root.T:
        ahead, behind = (density(density.start + sign * step).log_likelihood - by_row for sign in (1, -1))
        shares += np.fmin(np.abs(ahead + behind) + (ahead - behind) ** 2 / 4, 1.0)
    assert density.divisible is not None
    X, weights = density.divisible.X, density.weights
    leverages = ((X @ orthogonal(X, weights)) ** 2).sum(axis=1)
    # A few directions can miss a row's information, so half of the sample is drawn by leverage.
    return weights * (shares / (weights @ shares) + leverages / (weights @ leverages or 1.0))


def chances(shares: Floats, size: int) -> Floats:
    """Each row's chance of being drawn, in proportion to its share but at most one. They sum to about `size`."""
    found = shares * size / shares.sum()
    for _ in range(_CAPPINGS):
        is_sure = found >= 1
        found = np.where(is_sure, 1.0, found * (size - is_sure.sum()) / found[~is_sure].sum())
    return np.minimum(found, 1.0)


class Subsample(NamedTuple):
    """Some `rows` of the `whole` posterior, and the log posterior that they give under their weights."""

    whole: LogPosterior
    rows: Ints
    density: LogPosterior

    @classmethod
    def drawn(cls, whole: LogPosterior, shares: Floats, size: int) -> "Subsample":
        kept = chances(shares, size)
        rows = np.flatnonzero(np.random.default_rng(SEED).random(len(kept)) < kept)
        return cls(whole, rows, whole.of_rows(rows, whole.weights[rows] / kept[rows]))

    @property
    def weights(self) -> Floats:
        return self.density.weights

    def weighted(self, weights: Floats) -> "Subsample":
        return self._replace(density=self.whole.of_rows(self.rows, weights))

    def calibrated(self, position: Floats, gradient: Floats, root: Floats, scores: Floats) -> "Subsample":
        """Raked until it has this gradient. `scores` are the rows' slopes along the root's columns, there.

        A linear term makes up the rest, as for the jump of a cell that has no row in the sample.
        """
        sample, own = self.weighted(self.weights), self.whole.weights[self.rows]
        for _ in range(_RAKINGS):
            gap = (gradient - sample.density(position).gradient) @ root
            weights = raked(sample.weights, own, scores, gap, _RIDGE, steps=1)
            sample = sample.weighted(np.minimum(weights, _LARGEST_FACTOR * sample.weights))
        return sample._replace(density=sample.density.with_gradient(position, gradient))
