"""The number of successes in given trials, in one posterior draw: a mixture of binomials."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse, special

from pymc_dpglm.baselines.distributions import count_quantiles
from pymc_dpglm.core.arrays import Floats, Ints, Recent
from pymc_dpglm.core.records import Records, distinct_rows
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.posterior.averages import averaged


class Successes:
    """`Distributions` of the successes in each row's `trials`, from tilted ones of its probability of a success.

    `tables` keeps the binomial probabilities, which are the same in every draw of a grid.
    """

    discrete = True

    def __init__(self, probability: Any, trials: Floats, binomial: Kernel, tables: Recent[Floats]) -> None:
        self._probability = averaged(probability, sparse.eye_array(len(trials), format="csr"))
        self._trials, self._binomial, self._tables = trials, binomial, tables
        self.means, self.share_beyond = trials * probability.means, probability.share_beyond

    def take(self, rows: Ints) -> "Successes":
        return Successes(self._probability.take(rows), self._trials[rows], self._binomial, self._tables)

    def std(self) -> Floats:
        n, mean, variance = self._trials, self._probability.means, self._probability.std() ** 2
        return np.sqrt(n * mean * (1 - mean) + n * (n - 1) * variance)

    def _mixed(self, label: str, y: Floats, of_binomial: Callable[[Kernel, Floats, Floats], Floats]) -> Floats:
        """The expectation of `of_binomial(kernel, y, z)` over z, for a (rows, k) array of y."""
        mixtures = self._probability.on_atoms  # type: ignore[attr-defined]

        def table(y: Floats, trials: Floats, atoms: Floats) -> Floats:
            counts, trials = y.ravel(), trials.repeat(y.shape[1])
            rows, index = distinct_rows([counts, trials])
            values = of_binomial(self._binomial.with_trials(trials[rows, None]), counts[rows, None], atoms)
            return values[index.reshape(y.shape)]

        binomials = self._tables.get(label, [y, self._trials, mixtures.atoms], table)
        return np.minimum(np.einsum("ih,ikh->ik", mixtures.probabilities, binomials), 1.0)

    def _pmf(self, y: Floats) -> Floats:
        return self._mixed("pmf", y, lambda kernel, y, z: np.exp(kernel.log_density(y, z)))

    def _tail(self, y: Floats, upper: bool = False) -> Floats:
        return self._mixed("above" if upper else "at most", y, lambda kernel, y, z: kernel.tail(y, z, upper=upper))

    def pdf(self, y: Floats) -> Floats:
        return self._pmf(np.tile(y, (len(self.means), 1)))

    def tail(self, y: Floats, *, upper: bool = False) -> Floats:
        return self._tail(np.tile(y, (len(self.means), 1)), upper)

    def centile(self, y: Floats) -> Floats:
        return self._tail(y[:, None])[:, 0]

    @np.errstate(divide="ignore")
    def log_density(self, lower: Floats, upper: Floats | None = None) -> Floats:
        if upper is None or np.array_equal(lower, upper):
            return np.log(self._pmf(lower[:, None])[:, 0])
        mixtures = self._probability.on_atoms  # type: ignore[attr-defined]

        def table(lower: Floats, upper: Floats, trials: Floats, atoms: Floats) -> Floats:
            records, index = Records(lower, upper, trials).distinct()
            return self._binomial.log_probability(records, atoms[None])[index]

        logs = self._tables.get("between", [lower, upper, self._trials, mixtures.atoms], table)
        return special.logsumexp(logs + np.log(mixtures.probabilities), axis=1)

    def quantiles(self, levels: Floats) -> Floats:
        trials = np.tile(self._trials[:, None], len(levels))
        return np.where(levels == 1, trials, count_quantiles(self._tail, np.zeros_like(trials), trials, levels))
