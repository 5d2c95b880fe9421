"""The outcome's distribution in one posterior draw of a shifted model, at many means and sigmas."""

import copy
from functools import cached_property

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import Domain, HalfLine, Interval
from pymc_dpglm.families.shifted import equations

_HERMITE_NODES = 12
"""Over one Normal kernel. They give a standard deviation on an interval to six digits while sigma is under 4."""


class ShiftedMixtures:
    """The standardised baseline, moved and stretched to each mean and sigma. Results have one row a mean."""

    def __init__(self, baseline: Floats, scale: float, support: Domain, means: Floats, sigmas: Floats) -> None:
        self.support, self.errors = support, equations.Errors(baseline[0], baseline[1], float(scale))
        self.means = np.array(means, dtype=float)
        self.sigmas = np.broadcast_to(np.asarray(sigmas, dtype=float), self.means.shape)

    @property
    def share_beyond(self) -> np.ndarray:
        """The baseline moves with the mean, so no mean lies beyond its atoms."""
        return np.zeros(len(self.means), bool)

    @cached_property
    def _locations(self) -> Floats:
        return equations.location(self.support, self.means, self.sigmas, self.errors)

    def take(self, index: np.ndarray) -> "ShiftedMixtures":
        """The distributions of some rows."""
        chosen = copy.copy(self)
        chosen.means, chosen.sigmas, chosen._locations = self.means[index], self.sigmas[index], self._locations[index]
        return chosen

    def std(self) -> Floats:
        support, errors = self.support, self.errors
        if isinstance(support, HalfLine):
            once, twice = (equations.log_moment(errors, power * support.direction * self.sigmas) for power in (1, 2))
            return support.spread(self.means) * np.sqrt(np.expm1(np.maximum(twice - 2 * once, 0)))
        if not isinstance(support, Interval):
            return self.sigmas.copy()
        nodes, node_weights = np.polynomial.hermite_e.hermegauss(_HERMITE_NODES)
        weights, variance = np.exp(errors.log_weights) / node_weights.sum(), np.zeros(len(self.means))
        for node, node_weight in zip(nodes, node_weights, strict=True):
            positions = self._locations[:, None] + self.sigmas[:, None] * (errors.atoms + errors.scale * node)
            variance += node_weight * (equations.from_line(support, positions) - self.means[:, None]) ** 2 @ weights
        return np.sqrt(variance)

    def pdf(self, y: Floats) -> Floats:
        """The density of every row at every y."""
        n_rows = len(self.means)
        pairs = self.take(np.repeat(np.arange(n_rows), len(y)))
        return np.exp(pairs.log_density(np.tile(y, n_rows))).reshape(n_rows, len(y))

    def tail(self, y: Floats, *, upper: bool = False) -> Floats:
        """The CDF, or the exceedance probability, of every row at every y."""
        return equations.tail(self.support, y, self._locations[:, None], self.sigmas[:, None], self.errors, upper=upper)

    def centile(self, y: Floats) -> Floats:
        """The CDF of each row at its own y."""
        return equations.tail(self.support, y, self._locations, self.sigmas, self.errors)

    def log_density(self, lower: Floats, upper: Floats | None = None) -> Floats:
        """Each row's log density where its ends are equal, and elsewhere log P(lower < y <= upper)."""
        result = equations.log_density(self.support, lower, self._locations, self.sigmas, self.errors)
        if upper is not None and len(wide := np.flatnonzero(lower != upper)):
            m, sigmas = self._locations[wide], self.sigmas[wide]
            result[wide] = equations.log_between(self.support, lower[wide], upper[wide], m, sigmas, self.errors)
        return result

    def quantiles(self, levels: Floats) -> Floats:
        """Every row's quantile at every level from 0 to 1. All rows share the quantiles of the errors."""
        atoms, log_weights, scale = self.errors
        of_errors, inner = np.where(levels > 0.5, np.inf, -np.inf), (levels > 0) & (levels < 1)
        stretch = np.full(inner.sum(), -1 / scale)
        of_errors[inner] = scale * equations.NUMPY.probit_offset(levels[inner], stretch, atoms, log_weights)
        return equations.from_line(self.support, self._locations[:, None] + self.sigmas[:, None] * of_errors)
