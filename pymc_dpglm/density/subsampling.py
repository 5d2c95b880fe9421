"""A weighted sample of many rows, whose log posterior is nearly that of them all.

Rows are drawn in proportion to their shares of the information, and weighted by the inverse of their chances (Xu and
others 2016). So those of a rare level or in a far tail are all kept. The weights are then calibrated, as a survey's are
(Deville and Särndal 1992), until the sample has the gradient of all the rows. That also mends its curvature where the
likelihood is flat along a curve, since there the curvature is a multiple of the gradient.
"""

from typing import NamedTuple

import numpy as np

from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.density.curvature import DIFFERENCE, SEED
from pymc_dpglm.density.log_posterior import LogPosterior

_ROWS_A_PARAMETER = 40
"""With 15 the search for the mode often fails."""
_SMALLEST_SHARE, _LARGEST_SHARE = 0.025, 0.5
"""Of the rows. A smaller sample would save little beside the passes over all, and a larger nothing."""
_DIRECTIONS = 3
"""A row's share is its squared slope along this many random directions."""
_CAPPINGS, _RAKINGS = 10, 2
_RIDGE = 1e-3
"""Calibration leaves alone a direction in which the rows have less than this share of the posterior's precision."""


def sample_sizes(density: LogPosterior) -> list[int]:
    """Those worth trying, each twice the last."""
    n_rows = 0 if density.rows is None else np.count_nonzero(density.rows.weights)
    sizes = [max(_ROWS_A_PARAMETER * len(density.start), int(_SMALLEST_SHARE * n_rows))]
    while sizes[-1] <= _LARGEST_SHARE * n_rows:
        sizes.append(2 * sizes[-1])
    return sizes[:-1]


def shares_of_rows(density: LogPosterior, by_row: Floats) -> Floats:
    """Of the information at the start, where the rows have the log likelihoods `by_row`."""
    assert density.rows is not None
    steps = DIFFERENCE * np.random.default_rng(SEED).standard_normal((_DIRECTIONS, len(density.start)))
    shares = np.minimum(sum((density(density.start + step).log_likelihood - by_row) ** 2 for step in steps), 1.0)
    # A few directions can miss a row's information, so some of the sample is drawn evenly.
    return density.rows.weights * (shares + np.median(shares[density.rows.weights > 0]) / 2)


def chances(shares: Floats, size: int) -> Floats:
    """Each row's chance of being drawn, in proportion to its share but at most one. They sum to about `size`."""
    found = shares * size / shares.sum()
    for _ in range(_CAPPINGS):
        is_sure = found >= 1
        found = np.where(is_sure, 1.0, found * (size - is_sure.sum()) / found[~is_sure].sum())
    return np.minimum(found, 1.0)


class Subsample(NamedTuple):
    """Some `rows` of the `whole` posterior, with their `weights` and the log posterior that those give."""

    whole: LogPosterior
    rows: Ints
    weights: Floats
    density: LogPosterior

    @classmethod
    def drawn(cls, whole: LogPosterior, shares: Floats, size: int) -> "Subsample":
        assert whole.rows is not None
        kept = chances(shares, size)
        rows = np.flatnonzero(np.random.default_rng(SEED).random(len(kept)) < kept)
        weights = whole.rows.weights[rows] / kept[rows]
        return cls(whole, rows, weights, whole.of_rows(rows, weights))

    def weighted(self, weights: Floats) -> "Subsample":
        return self._replace(weights=weights, density=self.whole.of_rows(self.rows, weights))

    def calibrated(self, position: Floats, gradient: Floats, root: Floats, scores: Floats) -> "Subsample":
        """Raked until it has this gradient. `scores` are the rows' slopes along the root's columns, at the position.

        Only the part of a weight that stands for other rows changes.
        """
        assert self.whole.rows is not None
        sample, own = self, self.whole.rows.weights[self.rows]
        for _ in range(_RAKINGS):
            gap, others = (gradient - sample.density(position).gradient) @ root, sample.weights - own
            multipliers = np.linalg.solve((scores.T * others) @ scores + _RIDGE * np.eye(len(gap)), gap)
            sample = sample.weighted(own + others * np.exp((scores @ multipliers).clip(-1, 1)))
        return sample
