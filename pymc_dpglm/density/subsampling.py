"""A sample of many rows whose log posterior has nearly the curvature of them all.

Rows are drawn in proportion to their shares of the curvature, and weighted by the inverse of their chances (Xu and
others 2016). So those of a rare level or in a far tail are all kept. Only the start and a first curvature come from
the sample. Its correction, the mode and the check of the approximation use every row.
"""

import numpy as np

from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.density.log_posterior import LogPosterior

SEED = 0
"""The approximation is a function of the data alone, whatever the seed of its draws."""

_ROWS_A_PARAMETER, _FEWEST_A_PARAMETER = 50, 25
_LARGEST_SHARE = 0.25
"""Of the rows. A larger sample would not repay its drawing and correcting."""
_DIRECTIONS, _STEP = 4, 0.1
"""A row's share is found by second differences along this many random directions, with steps in standard deviations."""
_ROUNDS = 10


def chances(shares: Floats, size: int) -> Floats:
    """Each row's chance of being drawn, in proportion to its share but at most one. They sum to about `size`."""
    found = shares * size / shares.sum()
    for _ in range(_ROUNDS):
        is_sure = found >= 1
        found = np.where(is_sure, 1.0, found * (size - is_sure.sum()) / found[~is_sure].sum())
    return np.minimum(found, 1.0)


def subsampled(density: LogPosterior, position: Floats, centre: Floats, root: Floats) -> tuple[Ints, Floats] | None:
    """The rows and their weights, unless there are too few to sample.

    `centre` has the rows' log likelihoods at the position, and `root` roughly whitens the posterior there.
    """
    if density.rows is None:
        return None
    size = min(_ROWS_A_PARAMETER * len(position), int(_LARGEST_SHARE * np.count_nonzero(density.rows.weights)))
    if size < _FEWEST_A_PARAMETER * len(position):
        return None
    rng = np.random.default_rng(SEED)
    shares = np.zeros(len(centre))
    for step in _STEP * rng.standard_normal((_DIRECTIONS, len(position))) @ root.T:
        shares += np.abs(density(position + step).log_likelihood + density(position - step).log_likelihood - 2 * centre)
    if not np.isfinite(shares).all():
        return None
    # A few directions can miss a row's curvature, so some of the sample is drawn evenly.
    kept = chances(density.rows.weights * (shares + np.median(shares[density.rows.weights > 0]) / 2), size)
    rows = np.flatnonzero(rng.random(len(kept)) < kept)
    return rows, density.rows.weights[rows] / kept[rows]
