"""Past the fitted rows a varying shape is that at their edge, moved to the formula's mean.

The atoms end near the outcomes, so tilting alone would squeeze the distribution against the last of them.
"""

import numpy as np

from pymc_dpglm.baselines.tilting.mixtures import Mixtures
from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.core.domains import HalfLine, Line, interior
from pymc_dpglm.kernels.base import Kernel


def can_be_moved(kernel: Kernel) -> bool:
    """A lattice, a heap inside the support and a second bound must all stay where they are."""
    has_heaps = interior(kernel.support, np.array(kernel.points)).any()
    return isinstance(kernel.support, Line | HalfLine) and not (kernel.discrete or has_heaps)


class Moved:
    """The `Distributions` of `shifts` + `scales` Y, where Y has those `at_edge`.

    They are shifted to the `means` on the line, and stretched from the bound on a half-line.
    """

    def __init__(self, at_edge: Mixtures, means: Floats) -> None:
        self.at_edge, self.means, self._kernel = at_edge, means, at_edge.kernel
        self._origin, self._scales, self._shifts = 0.0, np.ones(len(means)), means - at_edge.means
        if isinstance(support := self._kernel.support, HalfLine):
            self._origin, self._shifts = support.bound, 0 * means
            self._scales = (means - support.bound) / (at_edge.means - support.bound)
        self.share_beyond, self._moved = at_edge.beyond, np.flatnonzero(means != at_edge.means)

    def _back(self, y: Floats) -> Floats:
        return self._origin + (y - self._origin - self._shifts) / self._scales

    def take(self, rows: Ints) -> "Moved":
        return Moved(self.at_edge.take(rows), self.means[rows])

    def _at_every(self, y: Floats) -> tuple["Moved", Floats]:
        """Each moved row once for each y, with those."""
        return self.take(self._moved.repeat(len(y))), np.tile(y, len(self._moved))

    def std(self) -> Floats:
        return self._scales * self.at_edge.std()

    def pdf(self, y: Floats) -> Floats:
        table, (pairs, own) = self.at_edge.pdf(y), self._at_every(y)
        table[self._moved] = np.exp(pairs.log_density(own)).reshape(-1, len(y))
        return table

    def tail(self, y: Floats, *, upper: bool = False) -> Floats:
        table, (pairs, own) = self.at_edge.tail(y, upper=upper), self._at_every(y)
        table[self._moved] = np.abs(upper - pairs.centile(own)).reshape(-1, len(y))
        return table

    def centile(self, y: Floats) -> Floats:
        return self.at_edge.centile(self._back(y))

    def log_density(self, lower: Floats, upper: Floats | None = None) -> Floats:
        upper = lower if upper is None else upper
        is_density = (lower == upper) & ~np.isin(lower, self._kernel.points)
        return self.at_edge.log_density(self._back(lower), self._back(upper)) - is_density * np.log(self._scales)

    def quantiles(self, levels: Floats) -> Floats:
        return (self._origin + self._shifts + self._scales * (self.at_edge.quantiles(levels).T - self._origin)).T
