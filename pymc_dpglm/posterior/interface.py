"""What every prediction asks of a model: the outcome's distributions at some rows, in one posterior draw."""

from typing import Protocol

import numpy as np

from pymc_dpglm.numerics.compiling import Floats, Ints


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
