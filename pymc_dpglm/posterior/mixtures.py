"""The outcome's distribution in one posterior draw, at many means."""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from pymc_dpglm.numerics import discrete, kernel_functions, mixture, panels, tilting
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.domains import interior
from pymc_dpglm.numerics.kernel_functions import Kernel, Points
from pymc_dpglm.numerics.observations import Observations

_MOST_KEPT = 10_000_000


class Mixtures:
    """One mixture of kernels for each mean. Results have one row a mean."""

    def __init__(self, baseline: Floats, kernel: Kernel, means: Floats, points: Points = ()) -> None:
        self.atoms, self.log_weights = mixture.ascending(np.asarray(baseline, dtype=float))
        self.kernel, self.points, self.means = kernel, points, np.array(means, dtype=float)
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
        return np.sqrt(between + self._average(lambda z: kernel_functions.variance(self.kernel, self.points, z)))

    def pdf(self, y: Floats) -> Floats:
        """A probability for discrete outcomes and at a point mass, and a density elsewhere."""
        sides = np.zeros(len(y))
        return self._average(lambda z: np.exp(kernel_functions.log_table(self.kernel, self.points, y, sides, z)).T)

    def tail(self, y: Floats, *, upper: bool = False) -> Floats:
        """The CDF, or the exceedance probability, of every mixture at every y."""
        tails = self._average(lambda z: kernel_functions.tail(self.kernel, self.points, y, z[:, None], upper=upper))
        return np.minimum(tails, 1.0)

    def centile(self, y: Floats) -> Floats:
        """The CDF of each mixture at its own y."""
        result = np.empty(len(y))
        result[self.beyond] = kernel_functions.tail(self.kernel, self.points, y[self.beyond], self.means[self.beyond])
        distinct, index = np.unique(y[~self.beyond], return_inverse=True)
        result[~self.beyond] = (
            self.probabilities * cdf_table(self.kernel, self.points, distinct, self.atoms)[index]
        ).sum(axis=1)
        return np.minimum(result, 1.0)

    def log_density(self, y: Floats, sides: Floats | None = None) -> Floats:
        """The log likelihood of each mixture for its own record."""
        rows = Observations(
            self.kernel, self.means, np.array(y), self.points, None if sides is None else np.array(sides)
        )
        return rows.log_density(self.atoms, self.log_weights)[0]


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
        within = kernel_functions.variance(self.kernel, self.points, self.atoms)
        return np.sqrt((self.probabilities * (within + (self.atoms - self.means[:, None]) ** 2)).sum(axis=1))


def cdf_table(kernel: Kernel, points: Points, y: Floats, atoms: Floats) -> Floats:
    """Each atom's CDF at each y. The costly functions are called only where it is not 0 or 1 to 20 digits."""
    if isinstance(kernel, discrete.Counting):
        return _count_cdfs(kernel, points, atoms.tobytes()).at(np.floor(y))
    domain, table = kernel_functions.domain_of(kernel), (atoms <= y[:, None]).astype(float)
    possible, smoothed = (
        np.flatnonzero(interior(domain, y)),
        np.flatnonzero(kernel_functions.smoothed(kernel, points, atoms)),
    )
    if not len(smoothed):
        return table
    log_densities = panels.log_kernel_table(kernel_functions.continuous(kernel), y[possible], atoms[smoothed])
    # A log-concave tail is at most the density times a length. For Beta and Gamma that holds on the log scale.
    lengths = np.log(np.minimum(y[possible] - domain.lower, domain.upper - y[possible]))
    lengths[lengths == np.inf] = np.log(kernel.scale)
    rows, columns = np.nonzero(log_densities + lengths[:, None] > -60)
    rows, columns = possible[rows], smoothed[columns]
    table[rows, columns] = kernel_functions.tail(kernel, (), y[rows], atoms[columns])
    return table


class _CountCdfs:
    """The atoms' CDFs at the counts asked for so far. Fixed atoms meet the same counts in every draw."""

    def __init__(self, kernel: Kernel, points: Points, atom_bytes: bytes) -> None:
        self._arguments, self._atoms = (kernel, points), np.frombuffer(atom_bytes)
        self._rows: dict[float, Floats] = {}

    def at(self, counts: Floats) -> Floats:
        if len(self._rows) * len(self._atoms) > _MOST_KEPT:
            self._rows = {}
        rows, wanted = self._rows, counts.tolist()
        if new := list(set(wanted) - rows.keys()):
            rows.update(
                zip(new, kernel_functions.tail(*self._arguments, np.array(new)[:, None], self._atoms), strict=True)
            )
        return np.array([rows[count] for count in wanted]).reshape(len(counts), len(self._atoms))


_count_cdfs = lru_cache(maxsize=1)(_CountCdfs)
