"""What every prediction asks of a model: the outcome's distributions at some rows, in one posterior draw."""

from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import numpy as np
from scipy import sparse

from pymc_dpglm.core.arrays import Floats, Ints

ROUNDING = 1e-12
"""A step of the CDF that falls short of a level by this share of it still reaches it."""


class Distributions(Protocol):
    """The distributions at n rows. A tilted baseline, a shifted one and an average over rows each give this."""

    means: Floats

    @property
    def share_beyond(self) -> np.ndarray:
        """Whether each row rests on the rule for means beyond the atoms, (n,)."""

    def std(self) -> Floats:
        """The standard deviations, (n,)."""

    def pdf(self, y: Floats) -> Floats:
        """Every row's density at every y, (n, len(y)). A probability for discrete outcomes and at a point mass."""

    def tail(self, y: Floats, *, upper: bool = False) -> Floats:
        """Every row's CDF, or its exceedance probability, at every y, (n, len(y))."""

    def centile(self, y: Floats) -> Floats:
        """Each row's CDF at its own y, (n,)."""

    def log_density(self, lower: Floats, upper: Floats | None = None) -> Floats:
        """Each row's log likelihood for its own record, which is exact where the ends are equal, (n,)."""

    def quantiles(self, levels: Floats) -> Floats:
        """Every row's quantile at every level from 0 to 1, (n, len(levels))."""

    def take(self, rows: Ints) -> "Distributions":
        """The distributions at some of the rows, which may repeat."""


@runtime_checkable
class OnSharedAtoms(Protocol):
    """`Distributions` whose rows mix the same components, so that an average of rows is one more such mixture."""

    def mixed(self, weights: sparse.csr_array) -> Any:
        """Row i is the average of the rows under `weights[i]`. It has `pdf`, `tail`, `centile` and `quantiles`."""


def count_quantiles(cdf: Callable[[Floats], Floats], least: Floats, most: Floats, levels: Floats) -> Floats:
    """Bisection between counts that hold the quantiles. These, and what `cdf` takes, are (rows, levels)."""
    low, high = least - 1, most
    while (high - low > 1).any():
        middle = np.floor((low + high + 1) / 2)
        reached = cdf(middle) >= levels * (1 - ROUNDING)
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return high
