"""The outcome's distribution in one posterior draw of a tilted model, at many means."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_dpglm.baselines.tilting.components import Components
from pymc_dpglm.baselines.tilting.quantiles import quantiles
from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.numerics import tilting

_ROWS_AT_ONCE = 10_000
"""Of an average over many rows, which need not hold the probabilities of them all."""


class OnAtoms:
    """Mixtures of the same components. `probabilities`, (rows, atoms), has the rows that are not `beyond` the atoms.

    A row that is beyond them is the kernel at its own mean.
    """

    probabilities: Floats

    def __init__(self, components: Components, means: Floats, beyond: np.ndarray) -> None:
        self.components, self.kernel, self.atoms = components, components.kernel, components.atoms
        self.means, self.beyond = means, beyond

    def joined(self, inside: Floats, of_kernel: Callable[[Floats], Floats]) -> Floats:
        """The results of the rows inside the atoms, with those that a function of the mean gives for the others."""
        if not self.beyond.any():
            return inside
        result = np.empty((len(self.means), *inside.shape[1:]))
        result[~self.beyond], result[self.beyond] = inside, of_kernel(self.means[self.beyond])
        return result

    def pdf(self, y: Floats) -> Floats:
        inside = self.probabilities @ self.components.densities(y).T
        return self.joined(inside, lambda z: np.exp(self.kernel.log_density(y, z[:, None])))

    def tail(self, y: Floats, *, upper: bool = False) -> Floats:
        inside = np.minimum(self.probabilities @ self.components.tails(y, upper).T, 1.0)
        return self.joined(inside, lambda z: self.kernel.tail(y, z[:, None], upper=upper))

    def centile(self, y: Floats) -> Floats:
        inside = np.minimum(np.einsum("ih,ih->i", self.probabilities, self.components.cdfs(y)[~self.beyond]), 1.0)
        return self.joined(inside, lambda z: self.kernel.tail(y[self.beyond], z))

    def quantiles(self, levels: Floats) -> Floats:
        return quantiles(self, levels)


class Mixtures(OnAtoms):
    """The `Distributions` of one baseline, tilted to each mean."""

    def __init__(self, components: Components, log_weights: Floats, means: Floats) -> None:
        means, self.log_weights = np.array(means, dtype=float), log_weights
        super().__init__(components, means, (means <= components.atoms[0]) | (means >= components.atoms[-1]))

    @property
    def share_beyond(self) -> np.ndarray:
        return self.beyond

    @cached_property
    def probabilities(self) -> Floats:  # type: ignore[override]
        given = self.atoms, self.log_weights, self.means[~self.beyond]
        return tilting.latent_probabilities(*given, tilting.tilts(*given))

    def take(self, rows: Ints) -> "Mixtures":
        return Mixtures(self.components, self.log_weights, self.means[rows])

    def std(self) -> Floats:
        within = self.joined(self.probabilities @ self.kernel.variance(self.atoms), self.kernel.variance)
        return np.sqrt(tilting.tilts(self.atoms, self.log_weights, self.means).variance + within)

    def log_density(self, lower: Floats, upper: Floats | None = None) -> Floats:
        likelihood = self.components.likelihood(lower, lower if upper is None else upper)
        return likelihood.log_density(self.atoms, self.log_weights, self.means)[0]

    def mixed(self, weights: sparse.csr_array) -> OnAtoms:
        """Row i is the average of these rows under `weights[i]`. A mean beyond the atoms becomes one more atom."""
        table, inside = np.zeros((weights.shape[0], len(self.atoms))), np.flatnonzero(~self.beyond)
        for start in range(0, len(inside), _ROWS_AT_ONCE):
            rows = inside[start : start + _ROWS_AT_ONCE]
            is_whole = len(rows) == len(self.means)
            table += weights @ self.probabilities if is_whole else weights[:, rows] @ self.take(rows).probabilities
        components = self.components
        if self.beyond.any():
            atoms = np.concatenate([self.atoms, self.means[self.beyond]])
            table = np.hstack([table, weights[:, self.beyond].toarray()])[:, (order := atoms.argsort())]
            components = Components(self.kernel, atoms[order])
        result = OnAtoms(components, weights @ self.means, np.zeros(len(table), bool))
        result.probabilities = np.ascontiguousarray(table.clip(min=0))  # A survey's replicate may have signs.
        return result
