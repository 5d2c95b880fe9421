"""A term's rows as the moves see them, and the binned surrogate of their likelihood."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_dpglm.baselines.tilting.likelihood import Likelihood
from pymc_dpglm.core.arrays import Floats, Ints, Recent
from pymc_dpglm.core.records import Records, distinct_rows
from pymc_dpglm.numerics import tilting
from pymc_dpglm.numerics.hamiltonian import robbins_monro
from pymc_dpglm.numerics.surrogate import NEGLIGIBLE, Bins, Surrogate, bin_rows

_OUTCOME_BIN = 0.35
"""The width of a bin of outcomes, in kernel widths."""
_FEW_RECORDS, _MOST_BINS = 100, 4000
"""So few distinct records are not binned, and bins widen until there are no more than so many."""
_NODE_SPACING = 1.1
"""In standard deviations of z, times n^(1/4). The error in a log likelihood ratio then does not grow with n."""
_MOST_NODES = 1000
_WANTED_AGREEMENT, _FINEST = 0.9, 0.2


class BinnedKernel(NamedTuple):
    """K for the bins' records, with each row over its peak. `peaks` holds their logs, and `first:last` what matters."""

    table: Floats
    peaks: Floats
    first: Ints
    last: Ints


class BinnedLikelihood(Likelihood):
    """A likelihood that also knows its outcomes in bins."""

    @cached_property
    def bins(self) -> tuple[Records, Ints]:
        """The mean record of each bin, and the bin of each row."""
        records, index = self.records.distinct()
        if len(records.lower) <= _FEW_RECORDS:
            return records, index
        kernel, width, sizes = self.kernel.with_trials(records.trials), _OUTCOME_BIN, np.bincount(index)
        with np.errstate(all="ignore"):
            places = [np.where(kernel.smoothed(ends), kernel.position(ends), np.nan) for ends in records[:2]]
            if records.trials is not None:
                places.append(3 * np.log1p(records.trials))
        # An end that is infinite, on a bound or on a point mass is never merged with another.
        kept = [np.where(np.isfinite(place), np.nan, ends) for place, ends in zip(places, records[:2], strict=False)]
        kept = [records.exact, *(np.unique(column, return_inverse=True)[1] for column in kept)]
        for _ in range(30):
            members, bins = distinct_rows([*kept, *(np.nan_to_num(np.floor(place / width)) for place in places)])
            if len(members) <= _MOST_BINS:
                break
            width *= 1.5

        def averaged(column: Floats) -> Floats:
            with np.errstate(invalid="ignore"):
                changes = np.nan_to_num(column - column[members][bins], nan=0.0)
            means = column[members] + np.bincount(bins, sizes * changes) / np.bincount(bins, sizes)
            return np.round(means) if kernel.counts else means

        return Records(*(averaged(column) for column in records if column is not None)), bins[index]

    @cached_property
    def _tables(self) -> Recent[BinnedKernel]:
        return Recent(1)

    def binned_kernel(self, atoms: Floats) -> BinnedKernel:
        return self._tables.get(None, [atoms], self._tabulate)

    def _tabulate(self, atoms: Floats) -> BinnedKernel:
        table = self.kernel.log_probability(self.bins[0], atoms[None])
        peaks = np.nan_to_num(table.max(axis=1, keepdims=True), neginf=0.0)
        matters = (table := np.exp(table - peaks)) > NEGLIGIBLE
        first, last = matters.argmax(axis=1), len(atoms) - matters[:, ::-1].argmax(axis=1)
        size = np.minimum((last - first + 3) // 4 * 4, len(atoms))  # Whole vector registers.
        return BinnedKernel(table, peaks, first := np.minimum(first, len(atoms) - size), first + size)


class Rows(NamedTuple):
    """One DPGLM term at the current values of the other parameters. With no `weights` each row counts once."""

    likelihood: BinnedLikelihood
    means: Floats
    weights: Floats | None

    @property
    def copies(self) -> Floats:
        return np.ones(len(self.means)) if self.weights is None else self.weights

    def log_likelihood(self, atoms: Floats, log_weights: Floats) -> float:
        logp = self.likelihood.log_density(atoms, log_weights, self.means)[0]
        return float(logp.sum() if self.weights is None else logp @ self.weights)

    def binned(self, nodes: Floats) -> "Rows":
        """One weighted row for each bin of means and outcomes."""
        records, index = self.likelihood.bins
        bins = bin_rows(nodes, self.means, index, self.copies, len(records.lower))
        means = nodes[bins.nodes] + bins.shares * np.diff(nodes)[bins.nodes]
        return Rows(BinnedLikelihood(self.likelihood.kernel, records.take(bins.records)), means, bins.sizes)


def _joined(arrays: list[np.ndarray], dtype: type = float) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays or [np.empty(0, dtype)])


def _between(means: Floats, low: float, high: float) -> Floats:
    return means[(means > low) & (means < high)]


def adapted_coarseness(coarseness: float, agreement: float, sweeps: int) -> float:
    """After a sweep in which the real rows accepted with this probability, or NaN if they were not asked.

    A heavy tail inflates the standard deviation of z, and the usual nodes are then too far apart for its bulk.
    """
    if np.isnan(agreement):
        return coarseness
    return max(robbins_monro(coarseness, agreement, _WANTED_AGREEMENT, sweeps, 1.0), _FINEST)


def choose_nodes(terms: tuple[Rows, ...], atoms: Floats, log_weights: Floats, coarseness: float) -> Floats:
    """Means across those of the rows, evenly spaced in standard deviations of z: this share of the usual spacing."""
    means = _between(_joined([rows.means for rows in terms]), atoms[0], atoms[-1])
    if not len(means):
        return means
    sample = means[:: 1 + len(means) // _MOST_NODES]
    means = np.unique(np.append(sample, np.linspace(means.min(), means.max(), 50)))
    # A change in the mean is the variance times that in theta, so their geometric mean is in standard deviations.
    steps = np.sqrt(np.abs(np.diff(means) * np.diff(tilting.tilts(atoms, log_weights, means).theta)))
    distances, n_rows = np.append(0.0, steps.cumsum()), sum(rows.copies.sum() for rows in terms)
    count = min(int(distances[-1] / (coarseness * _NODE_SPACING) * n_rows**0.25), _MOST_NODES)
    return np.interp(np.linspace(0, distances[-1], count + 2)[1:-1], distances, means)


def bin_terms(terms: tuple[Rows, ...], low: float, high: float, inner_nodes: Floats) -> tuple[Floats, Bins]:
    """The nodes and bins of all the rows whose means lie between two atoms. The terms' records follow each other."""
    means = _joined([rows.means for rows in terms])
    if not len(inside := _between(means, low, high)):  # The likelihood does not see the weights, and has no bins.
        means, inside = np.empty(0), np.array([(low + high) / 2])
    lowest, highest = inside.min(), inside.max()
    nodes = np.concatenate([[lowest], _between(inner_nodes, lowest, highest), [highest]])
    records, count = [], 0
    for rows in terms:
        records.append(count + rows.likelihood.bins[1])
        count += len(rows.likelihood.bins[0].lower)
    bins = bin_rows(nodes, means, _joined(records, np.intp), _joined([rows.copies for rows in terms]), count)
    needed = np.zeros(len(nodes), bool)  # Under a strong signal most nodes have no row on either side.
    needed[[0, -1]] = needed[bins.nodes] = needed[bins.nodes + 1] = True
    return nodes[needed], bins._replace(nodes=needed.cumsum()[bins.nodes] - 1)


def build_surrogate(terms: tuple[Rows, ...], atoms: Floats, inner_nodes: Floats) -> Surrogate:
    """For these ascending atoms. It must not depend on their weights, which the moves that use it change."""
    nodes, bins = bin_terms(terms, atoms[0], atoms[-1], inner_nodes)
    tables = [rows.likelihood.binned_kernel(atoms) for rows in terms]
    kernel = _joined([each.table for each in tables]).reshape(-1, len(atoms))
    first, last = _joined([each.first for each in tables], np.intp), _joined([each.last for each in tables], np.intp)
    return Surrogate(atoms, kernel, first, last, nodes, bins, np.zeros(len(nodes)))
