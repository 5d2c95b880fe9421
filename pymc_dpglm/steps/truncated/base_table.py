"""A histogram that stands in for G0 in proposals. Acceptance always uses the real G0."""

from typing import NamedTuple

import numpy as np

from pymc_dpglm.core.arrays import Floats, Ints

_TAILS = np.array([1e-6, 1e-5, 1e-4, 1e-3])
PROBABILITIES = np.concatenate([_TAILS, np.arange(1, 160) / 160, 1 - _TAILS[::-1]])
"""The quantiles of G0 at which its cells meet."""


def cell_edges(lower: float, upper: float, quantiles: Floats) -> Floats:
    """The edges of the cells, from G0's bounds and its quantiles at `PROBABILITIES`."""
    edges = np.unique([lower, *quantiles, upper])
    return edges[np.isfinite(edges)]


def midpoints(edges: Floats) -> Floats:
    return (edges[1:] + edges[:-1]) / 2


class BaseTable(NamedTuple):
    """Cells between `edges`, each with a probability. `lower` and `upper` bound the real G0."""

    lower: float
    upper: float
    edges: Floats
    masses: Floats

    @classmethod
    def from_density(cls, lower: float, upper: float, edges: Floats, log_density: Floats) -> "BaseTable":
        """From G0's log density at the cells' midpoints."""
        masses = np.diff(edges) * np.exp(np.where(np.isfinite(log_density), log_density, -np.inf))
        return cls(lower, upper, edges, masses / masses.sum())

    def reweighted(self, factors: Floats) -> "BaseTable":
        masses = self.masses * factors
        return self._replace(masses=masses / masses.sum())

    def cells(self, atoms: Floats) -> Ints:
        """The cell of each atom, or the nearest one."""
        return self.edges[1:-1].searchsorted(atoms)

    def log_density(self, atoms: Floats) -> Floats:
        cells = self.cells(atoms)
        density = self.masses[cells] / (self.edges[cells + 1] - self.edges[cells])
        return np.log(density * ((atoms >= self.edges[0]) & (atoms <= self.edges[-1])))

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        cells = self.masses.cumsum()[:-1].searchsorted(rng.random(size))
        return self.edges[cells] + rng.random(size) * (self.edges[cells + 1] - self.edges[cells])
