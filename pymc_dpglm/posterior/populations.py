"""The weights of the rows in an average over them, and a sample that stands for many rows.

An average over 100,000 rows in each of 2,000 draws would take far longer than the fit. So a sample of the rows is
calibrated until, in a few draws, it has the mean and the CDF of them all. It is used only if it then agrees with them
in other draws too, to a small part of the posterior's own spread.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse, special, stats

from pymc_dpglm.baselines.distributions import Distributions
from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.numerics.raking import raked
from pymc_dpglm.posterior.averages import averaged
from pymc_dpglm.posterior.draws import AveragedDraws, Draws
from pymc_dpglm.regression.resampling import bootstrap

_SEED = 1981_0934
_FEWEST_ROWS, _GROWTH = 1000, 3
"""Of each group's first sample. A sample grows by this factor, and must save as much."""
_TAILS = 0.04
"""A row with this share of the means beyond its own is drawn about twice as often as the middle ones."""
_LEVELS = special.expit(np.linspace(-7, 7, 80))
"""Of the quantiles at which the CDF is matched. They are dealt out to the calibrating draws and to the check."""
_RAKINGS, _RIDGE = 10, 1e-5
_DRAWS, _CHECKED, _WHOLE = 40, 2, 3
"""Of the first, two check the sample, three calibrate its CDF, and the rest only its mean, which is cheap to find."""
_LARGEST_ERROR = 0.1
"""A root mean square over the mean and the CDF's values, in posterior standard deviations."""
_MOST_KEPT = 4_000_000
"""Up to this many weights, those of each draw serve all the scenarios of a contrast."""


class Population(NamedTuple):
    """In an average, each row counts by its weight, in each draw times any `factors`, whose mean is 1.

    `variances` are those of the factors, if they are independent from row to row.
    """

    weights: Floats
    factors: Callable[[int], Floats] | None = None
    variances: Floats | None = None


def _by_draw(steady: sparse.csr_array, by_draw: Callable[[int], Floats] | None) -> Callable[[int], sparse.csr_array]:
    """Each group's shares of the rows in a draw, from its `steady` ones and the rows' factors."""
    if by_draw is None:
        return lambda _: steady
    sizes = np.diff(steady.indptr)

    def weights(draw: int) -> sparse.csr_array:
        factors = by_draw(draw)
        own, totals = factors[steady.indices], np.repeat(steady @ factors, sizes)
        # Negative factors could cancel in a small group, so its ratio is then taken to first order.
        changed = steady.data * (own / totals if own.min() >= 0 else 1 + own - totals)
        return sparse.csr_array((changed, steady.indices, steady.indptr), shape=steady.shape)

    return weights


def _features(distributions: Distributions, points: Floats) -> Floats:
    """Each row's mean, and its CDF at its own row of `points`."""
    return np.column_stack([distributions.means, *map(distributions.centile, np.ascontiguousarray(points.T))])


class _Sample(NamedTuple):
    """Some `rows`, with the `groups` that they are in, their `shares` of those, and their `chances` of being drawn."""

    rows: Ints
    groups: Ints
    shares: Floats
    chances: Floats

    def matrix(self, weights: Floats) -> sparse.csr_array:
        shares = weights / np.bincount(self.groups, weights)[self.groups]
        return sparse.csr_array((shares, (self.groups, np.arange(len(shares)))))

    def _calibrated(self, features: Floats, wanted: Floats) -> sparse.csr_array:
        """Under these weights, the rows' features have each group's `wanted` averages."""
        weights = self.shares / self.chances
        for group in np.unique(self.groups[self.chances < 1]):
            members = self.groups == group
            centred = features[members] - wanted[group]
            standard = np.column_stack([np.ones(len(centred)), centred / (centred.std(axis=0) + 1e-12)])
            gap = np.eye(standard.shape[1])[0] - weights[members] @ standard
            weights[members] = raked(weights[members], self.shares[members], standard, gap, _RIDGE, _RAKINGS)
        return self.matrix(weights)

    def standing_for(self, source: Draws, steady: sparse.csr_array) -> tuple[Draws, sparse.csr_array] | None:
        """The draws at the sampled rows and their calibrated shares, unless those miss the average of all rows."""
        some = source.of_rows(self.rows)
        exact, thin = AveragedDraws(source, lambda _: steady).thinned(_DRAWS), some.thinned(_DRAWS)
        points = averaged(next(thin.each()), self.matrix(self.shares / self.chances)).quantiles(_LEVELS)

        def features(draws: Draws, points: Floats) -> list[Floats]:
            grids = [points[:, k :: _WHOLE + 1] for k in [0] * _CHECKED + [*range(1, _WHOLE + 1)]]
            return list(map(_features, draws.each(), grids + [points[:, :0]] * _DRAWS))

        wanted, own = features(exact, points), features(thin, points[self.groups])
        shares = self._calibrated(np.hstack(own[_CHECKED:]), np.hstack(wanted[_CHECKED:]))
        found = np.array([_features(averaged(each, shares), points[:, :: _WHOLE + 1]) for each in thin.each()])
        errors = (found[:_CHECKED] - wanted[:_CHECKED]) / (found.std(axis=0) + 1e-12)
        return (some, shares) if (errors**2).mean(axis=(0, 2)).max() < _LARGEST_ERROR**2 else None


def _samples(source: Draws, rows: Ints, groups: Ints, shares: Floats) -> Iterator[_Sample]:
    """Those worth trying. Each is systematic in the order of the means (Madow 1949), and denser at their extremes."""
    if len(rows) <= _GROWTH * _FEWEST_ROWS:
        return
    ranks = (stats.rankdata(source.mixtures(0, slice(0, source.n_rows)).means[rows]) - 0.5) / len(rows)
    sizes, order = shares * (1 + _TAILS / np.minimum(ranks, 1 - ranks)), np.lexsort([ranks, groups])
    expected = _FEWEST_ROWS * sizes / np.bincount(groups, sizes)[groups]
    while _GROWTH * (chances := np.minimum(expected, 1.0)).sum() < len(rows):
        kept = order[np.diff(chances[order].cumsum().round(), prepend=0) > 0]
        kept, expected = np.union1d(kept, np.flatnonzero(chances == 1)), _GROWTH * expected
        yield _Sample(rows[kept], groups[kept], shares[kept], chances[kept])


def averaged_draws(sources: list[Draws], rows: Ints, groups: Ints, population: Population) -> list[AveragedDraws]:
    """The average of each source's `rows` within their `groups`. All sources take the same sample, if any."""
    frequencies, factors, variances = population
    shares = frequencies[rows] / np.bincount(groups, frequencies[rows])[groups]
    steady = sparse.csr_array((shares, (groups, rows)), shape=(groups.max() + 1, sources[0].n_rows))
    may_sample = (factors is None or variances is not None) and sources[0].n_draws > 2 * _DRAWS
    for sample in _samples(sources[0], rows, groups, shares) if may_sample else ():
        found: list[tuple[Draws, sparse.csr_array]] = []
        while len(found) < len(sources) and (standing := sample.standing_for(sources[len(found)], steady)):
            found.append(standing)
        if len(found) == len(sources):
            # A sampled row stands for many, so its factor varies as their mean would.
            shapes = None if variances is None else 1 / (variances[sample.rows] * sample.chances)
            own = None if shapes is None else functools.partial(bootstrap, _SEED, shapes)
            return [AveragedDraws(some, _by_draw(weights, own)) for some, weights in found]
    weights = _by_draw(steady, factors)
    if len(sources) > 1 and steady.nnz * sources[0].n_draws <= _MOST_KEPT:
        weights = functools.cache(weights)
    return [AveragedDraws(source, weights) for source in sources]
