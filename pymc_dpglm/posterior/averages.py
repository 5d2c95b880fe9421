"""Averages of distributions: over rows, as in standardisation, or over the nodes of an integral."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import elementwise

from pymc_dpglm.baselines.distributions import Distributions, OnSharedAtoms, count_quantiles
from pymc_dpglm.core.arrays import Floats, Ints

_CDF_TOLERANCE = 1e-10
"""Of a quantile's CDF, relative to its level."""
_MOST_PAIRS = 1_000_000
"""Of a part and a level, in one search for quantiles. It bounds the memory."""


def averaged(parts: Any, weights: sparse.csr_array) -> "Average":
    """Row i of the result is the mixture of the `parts` under `weights[i]`, which sum to one."""
    if isinstance(parts, Average):
        parts, weights = parts.parts, weights @ parts.weights
    return (_AverageOnAtoms if isinstance(parts, OnSharedAtoms) else Average)(parts, weights.tocsr())


class Average:
    """Mixtures of any `Distributions`. Made by `averaged`."""

    def __init__(self, parts: Distributions, weights: sparse.csr_array) -> None:
        self.parts, self.weights, self.means = parts, weights, weights @ parts.means

    @property
    def share_beyond(self) -> np.ndarray:
        """A population's own tails may pass the atoms, where the kernel's narrowness hardly shows."""
        return self.weights @ self.parts.share_beyond > 0.5

    @cached_property
    def _owners(self) -> Ints:
        """The row of each stored weight. `weights.indices` has its part."""
        return np.repeat(np.arange(len(self.means)), np.diff(self.weights.indptr))

    @cached_property
    def _members(self) -> Distributions:
        """The part of each stored weight."""
        return self.parts.take(self.weights.indices)

    def _by_row(self, operation: np.ufunc, values: Floats) -> Floats:
        """Reduce values that belong to the stored weights."""
        return operation.reduceat(values, self.weights.indptr[:-1])

    def take(self, rows: Ints) -> "Average":
        return type(self)(self.parts, self.weights[rows])

    def std(self) -> Floats:
        """By the law of total variance."""
        deviations = self.parts.means[self.weights.indices] - self.means[self._owners]
        return np.sqrt(self.weights @ self.parts.std() ** 2 + self._by_row(np.add, self.weights.data * deviations**2))

    def pdf(self, y: Floats) -> Floats:
        return self.weights @ self.parts.pdf(y)

    def tail(self, y: Floats, *, upper: bool = False) -> Floats:
        return np.minimum(self.weights @ self.parts.tail(y, upper=upper), 1.0)

    def centile(self, y: Floats) -> Floats:
        return np.minimum(self._by_row(np.add, self.weights.data * self._members.centile(y[self._owners])), 1.0)

    def _centiles(self, y: Floats) -> Floats:
        return np.column_stack([self.centile(column) for column in y.T])

    def log_density(self, lower: Floats, upper: Floats | None = None) -> Floats:
        own = self._members.log_density(lower[self._owners], None if upper is None else upper[self._owners])
        return self._by_row(np.logaddexp, np.log(self.weights.data.clip(min=1e-300)) + own)

    def quantiles(self, levels: Floats) -> Floats:
        """By root finding. A mixture's quantile lies between the least and the greatest of its parts'."""
        if len(levels) > 1 and self.weights.nnz * len(levels) > _MOST_PAIRS:
            return np.hstack([self.quantiles(half) for half in np.array_split(levels, 2)])
        of_parts = self.parts.quantiles(levels)[self.weights.indices]
        low, high = self._by_row(np.minimum, of_parts), self._by_row(np.maximum, of_parts)
        result = np.where(levels > 0.5, high, low)
        if getattr(self.parts, "discrete", False):
            inner = (levels > 0) & (levels < 1)
            result[:, inner] = count_quantiles(self._centiles, low[:, inner], high[:, inner], levels[inner])
            return result
        rows, columns = np.nonzero((low < high) & (levels > 0) & (levels < 1))

        def excess(y: Floats, rows: Ints, levels: Floats) -> Floats:
            return self.take(rows).centile(y) / levels - 1

        if len(rows):
            ends, given = (low[rows, columns], high[rows, columns]), (rows, levels[columns])
            roots = elementwise.find_root(excess, ends, args=given, tolerances={"fatol": _CDF_TOLERANCE})
            # Where the parts all but agree, rounding can put the level just outside the bracket.
            nearer_end = np.where(np.less(*np.abs(roots.f_bracket)), *roots.bracket)
            result[rows, columns] = np.where(roots.success, roots.x, nearer_end)
        return result


class _AverageOnAtoms(Average):
    """The parts share their atoms, so their average is one more mixture over those atoms."""

    parts: Any

    @cached_property
    def on_atoms(self) -> Any:
        return self.parts.mixed(self.weights)

    def pdf(self, y: Floats) -> Floats:
        return self.on_atoms.pdf(y)

    def tail(self, y: Floats, *, upper: bool = False) -> Floats:
        return self.on_atoms.tail(y, upper=upper)

    def centile(self, y: Floats) -> Floats:
        return self.on_atoms.centile(y)

    def quantiles(self, levels: Floats) -> Floats:
        return self.on_atoms.quantiles(levels)
