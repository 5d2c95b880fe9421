"""A first fit to counts that were seen only from some least one up, under the negative binomial.

As recorded they look far less variable than they are, and a prior centred on that would leave out the unseen counts.
"""

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.observations import Observations

_SIZES = np.array([1e4, 30, 10, 5, 3, 2, 1.4, 1, 0.7, 0.5])
"""Of the negative binomials that are tried, from nearly Poisson down."""
_AS_GOOD = 1.0
"""A loss of log likelihood that the data cannot tell from none."""
_LEAST_EXCESS, _HALVINGS = 0.02, 20


def untruncated(outcomes: Observations, seen_means: Floats) -> tuple[Floats, Floats]:
    """The means before truncation, and the outcomes with some replaced by draws of the unseen counts."""
    from scipy import stats  # It is slow to import, and PyMC 6 puts that off.

    assert outcomes.truncation is not None
    least, sizes = outcomes.truncation[0], _SIZES[:, None]
    wanted = np.maximum(seen_means, least + _LEAST_EXCESS)
    low, high = (np.tile(np.log(wanted) - reach, (len(sizes), 1)) for reach in (8.0, 0.0))
    for _ in range(_HALVINGS):
        means = np.exp(middle := (low + high) / 2)
        chances = sizes / (sizes + means)
        seen = stats.nbinom.sf(least - 1, sizes, chances)
        is_above = means * stats.nbinom.sf(least - 2, sizes + 1, chances) > wanted * seen
        low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
    fits = (stats.nbinom.logpmf(outcomes.y.round(), sizes, chances) - np.log(seen.clip(min=1e-300))).sum(axis=1)
    best = np.argmax(fits >= fits.max() - _AS_GOOD)
    levels = np.random.default_rng(0).random(outcomes.n_rows)
    is_unseen = (levels < 1 - seen[best]) & (outcomes.y < outcomes.y.max())
    return means[best], np.where(is_unseen, stats.nbinom.ppf(levels, _SIZES[best], chances[best]), outcomes.y)
