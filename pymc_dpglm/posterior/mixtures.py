"""The outcome's distribution in one posterior draw, at many means."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pymc_dpglm.numerics import families, mixture, panels, tilting
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.domains import interior
from pymc_dpglm.numerics.families import Family
from pymc_dpglm.posterior import kernel_functions


class Mixtures:
    """One mixture of kernels for each mean. Results have one row a mean."""

    def __init__(self, baseline: Floats, kernel: Family, means: Floats) -> None:
        self.atoms, self.log_weights = mixture.ascending(np.asarray(baseline, dtype=float))
        self.kernel, self.means = kernel, np.array(means, dtype=float)
        self.beyond = (self.means <= self.atoms[0]) | (self.means >= self.atoms[-1])

    @cached_property
    def probabilities(self) -> Floats:
        """Of each atom, for the means that are inside the atoms."""
        means = self.means[~self.beyond]
        tilted = tilting.tilts(self.atoms, self.log_weights, means)
        table = panels.tilted_probabilities(self.atoms, self.log_weights, means, tilted.theta, tilted.log_total)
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
        return np.sqrt(between + self._average(lambda z: kernel_functions.variance(self.kernel, z)))

    def pdf(self, y: Floats) -> Floats:
        possible = interior(families.domain_of(self.kernel), y)

        def densities(z: Floats) -> Floats:
            table = np.zeros((len(z), len(y)))
            table[:, possible] = np.exp(panels.log_kernel_table(self.kernel, y[possible], z)).T
            return table

        return self._average(densities)

    def tail(self, y: Floats, *, upper: bool = False) -> Floats:
        """The CDF, or the exceedance probability, of every mixture at every y."""
        tails = self._average(lambda z: kernel_functions.tail(self.kernel, y, z[:, None], upper=upper))
        return np.minimum(tails, 1.0)

    def centile(self, y: Floats) -> Floats:
        """The CDF of each mixture at its own y."""
        result = np.empty(len(y))
        result[self.beyond] = kernel_functions.tail(self.kernel, y[self.beyond], self.means[self.beyond])
        result[~self.beyond] = (self.probabilities * self.cdf_table(y[~self.beyond])).sum(axis=1)
        return np.minimum(result, 1.0)

    def cdf_table(self, y: Floats) -> Floats:
        """Each atom's CDF at each y. The costly functions are called only where it is not 0 or 1 to 20 digits."""
        domain = families.domain_of(self.kernel)
        table = (self.atoms <= y[:, None]).astype(float)
        possible = np.flatnonzero(interior(domain, y))
        log_densities = panels.log_kernel_table(self.kernel, y[possible], self.atoms)
        # A log-concave tail is at most the density times a length. For Beta and Gamma that holds on the log scale.
        lengths = np.log(np.minimum(y[possible] - domain.lower, domain.upper - y[possible]))
        lengths[lengths == np.inf] = np.log(self.kernel.scale)
        rows, columns = np.nonzero(log_densities + lengths[:, None] > -60)
        table[possible[rows], columns] = kernel_functions.tail(self.kernel, y[possible[rows]], self.atoms[columns])
        return table

    def log_density(self, y: Floats) -> Floats:
        """The log density of each mixture at its own y."""
        return mixture.log_density(self.atoms, self.log_weights, mixture.Rows(self.kernel, self.means, np.array(y)))[0]
