"""The outcome's distribution in one posterior draw, at many means."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_dpglm.distributions.likelihood import Likelihood
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.kernels.records import Records
from pymc_dpglm.numerics import tilting
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.domains import interior


class Mixtures:
    """One mixture of kernels for each mean. Results have one row a mean."""

    def __init__(self, baseline: Floats, kernel: Kernel, means: Floats) -> None:
        self.atoms, self.log_weights = tilting.ascending(np.asarray(baseline, dtype=float))
        self.kernel, self.points, self.means = kernel, kernel.points, np.array(means, dtype=float)
        self.beyond = (self.means <= self.atoms[0]) | (self.means >= self.atoms[-1])

    @property
    def share_beyond(self) -> np.ndarray:
        """How much of each row rests on the rule for means beyond the atoms."""
        return self.beyond

    @cached_property
    def probabilities(self) -> Floats:
        """Of each atom, for the means that are inside the atoms."""
        means = self.means[~self.beyond]
        tilted = tilting.tilts(self.atoms, self.log_weights, means)
        table = np.exp(tilting.log_probabilities(self.atoms, self.log_weights, means, tilted))
        return table / table.sum(axis=1, keepdims=True)

    def _average(self, of_latent: Callable[[Floats], Floats]) -> Floats:
        """The expectation of a function that gives one row for each value of z."""
        inside = self.probabilities @ of_latent(self.atoms)
        if not self.beyond.any():
            return inside
        result = np.empty((len(self.means), *inside.shape[1:]))
        result[~self.beyond], result[self.beyond] = inside, of_latent(self.means[self.beyond])
        return result

    def std(self) -> Floats:
        between = tilting.tilts(self.atoms, self.log_weights, self.means).variance
        return np.sqrt(between + self._average(self.kernel.variance))

    def pdf(self, y: Floats) -> Floats:
        """A probability for discrete outcomes and at a point mass, and a density elsewhere."""
        return self._average(lambda z: np.exp(self.kernel.log_density(y, z[:, None])))

    def tail(self, y: Floats, *, upper: bool = False) -> Floats:
        """The CDF, or the exceedance probability, of every mixture at every y."""
        tails = self._average(lambda z: self.kernel.tail(y, z[:, None], upper=upper))
        return np.minimum(tails, 1.0)

    def centile(self, y: Floats) -> Floats:
        """The CDF of each mixture at its own y."""
        result = np.empty(len(y))
        result[self.beyond] = self.kernel.tail(y[self.beyond], self.means[self.beyond])
        distinct, index = np.unique(y[~self.beyond], return_inverse=True)
        result[~self.beyond] = (self.probabilities * cdf_table(self.kernel, distinct, self.atoms)[index]).sum(axis=1)
        return np.minimum(result, 1.0)

    def log_density(self, lower: Floats, upper: Floats | None = None) -> Floats:
        """The log likelihood of each mixture for its own record, which is exact where the ends are equal."""
        likelihood = Likelihood(self.kernel, Records(lower, lower if upper is None else upper))
        return likelihood.log_density(self.atoms, self.log_weights, self.means)[0]


class Averaged(Mixtures):
    """Row i is the average of some mixtures under `weights[i]`. Their means beyond the atoms become atoms."""

    def __init__(self, parts: Mixtures, weights: sparse.csr_array) -> None:
        self.kernel, self.points, self.means = parts.kernel, parts.points, weights @ parts.means
        self.beyond, self._share_beyond = np.zeros(len(self.means), bool), weights @ parts.beyond
        atoms = np.concatenate([parts.atoms, parts.means[parts.beyond]])
        table = np.hstack([weights[:, ~parts.beyond] @ parts.probabilities, weights[:, parts.beyond].toarray()])
        order = atoms.argsort()
        self.atoms, self.probabilities = atoms[order], np.ascontiguousarray(table[:, order])

    @property
    def share_beyond(self) -> np.ndarray:
        """A population's own tails may pass the atoms, where the kernel's narrowness hardly shows."""
        return self._share_beyond > 0.5

    def std(self) -> Floats:
        within = self.kernel.variance(self.atoms)
        return np.sqrt((self.probabilities * (within + (self.atoms - self.means[:, None]) ** 2)).sum(axis=1))


def cdf_table(kernel: Kernel, y: Floats, atoms: Floats) -> Floats:
    """Each atom's CDF at each y. The costly functions are called only where it is not 0 or 1 to 20 digits."""
    if kernel.discrete:
        return kernel.tail(y[:, None], atoms)
    domain, table = kernel.domain, (atoms <= y[:, None]).astype(float)
    possible, smoothed = np.flatnonzero(interior(domain, y)), np.flatnonzero(kernel.smoothed(atoms))
    log_densities = kernel.on(kernel.support).log_density(y[possible, None], atoms[smoothed])
    # A log-concave tail is at most the density times a length. For Beta and Gamma that holds on the log scale.
    lengths = np.log(np.minimum(y[possible] - domain.lower, domain.upper - y[possible]))
    lengths[lengths == np.inf] = np.log(kernel.scale)
    rows, columns = np.nonzero(log_densities + lengths[:, None] > -60)
    rows, columns = possible[rows], smoothed[columns]
    table[rows, columns] = kernel.tail(y[rows], atoms[columns])
    return table
