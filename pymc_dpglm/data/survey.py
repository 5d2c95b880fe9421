"""A survey's design: sampling weights, with clusters within strata or with replicate weights."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_dpglm.core import saved
from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.core.records import distinct_rows
from pymc_dpglm.data.reading import Recording
from pymc_dpglm.data.recording import numbers_from
from pymc_dpglm.formula.columns import Columns, Frame, as_labels


def check_sampling_weights(name: str | None, values: Floats) -> None:
    if (bad := ~(np.isfinite(values) & (values > 0))).any():
        raise ValueError(
            f"sampling_weights must be positive and finite, but {name} has {bad.sum()} value(s) such as "
            f'{values[bad][0]:g}. A row of weight zero is no part of the sample, so pass subset="{name} > 0".'
        )


def _clusters(frame: Frame, n_rows: int, recording: Recording) -> tuple[Ints, Ints]:
    """The cluster of each of the table's first rows, or -1 where that is missing, and each cluster's stratum.

    A cluster's label counts within its stratum, as with nest=TRUE in R.
    """
    clusters, strata = recording.clusters, recording.strata
    names = [name for name in (clusters, strata) if name is not None]
    labels = {name: as_labels(column[:n_rows]) for name, column in frame.read(names, names).items()}
    of_strata = as_labels(np.zeros(n_rows)) if strata is None else labels[strata]
    of_clusters = np.arange(n_rows) if clusters is None else labels[clusters].codes
    known, codes = np.flatnonzero((of_strata.codes >= 0) & (of_clusters >= 0)), np.full(n_rows, -1)
    first, codes[known] = distinct_rows([of_strata.codes[known], of_clusters[known]])
    found = of_strata[known[first]].remove_unused_categories()
    if len(lonely := np.flatnonzero(np.bincount(found.codes) < 2)):
        unit = "row" if clusters is None else "cluster"
        if strata is None:
            raise ValueError(f"{clusters} has one {unit}, and a variance between clusters needs two or more.")
        raise ValueError(
            f"{len(lonely)} of the strata in {strata}, such as {found.categories[lonely[0]]!r}, have only one {unit}, "
            "from which no variance can be found. If these are a subgroup's rows, pass the whole sample and subset=. "
            "Otherwise merge each with a similar stratum."
        )
    return codes, found.codes.astype(np.intp)


def _replicates(columns: Columns, weights: Floats, recording: Recording) -> Floats:
    """(replicates, rows), as `Survey` has them."""
    full = np.array([numbers_from(name, columns, 0)[: len(weights)] for name in recording.replicate_weights or ()])
    if not np.isfinite(full).all() or not 0.5 < np.median(full.mean(axis=0) / weights) < 2:
        raise ValueError(
            f"replicate_weights must be finite, and full weights of the size of {recording.sampling_weights}. If they "
            "are factors, multiply each by that column."
        )
    return math.sqrt(recording.replicate_scale or 0.0) * (full / weights - 1)


class Survey(NamedTuple):
    """Each fitted row's sampling weight and the number of its cluster, and the stratum of each cluster in the sample.

    Clusters ascend by stratum, and some may have no fitted row. With `replicates` each row is its own cluster, and they
    hold its relative change of weight in each, times the root of their scale. `weighted_by` names the column of
    weights, and `later_weights` are those of any other imputed copies. `seed` fixes the draws' replicates.
    """

    weights: Floats
    clusters: Ints
    strata: Ints
    weighted_by: str | None
    seed: int = 0
    replicates: Floats | None = None
    later_weights: list[Floats] = []

    @classmethod
    def of(cls, frame: Frame, n_copies: int, positions: Ints, columns: Columns, recording: Recording) -> "Survey":
        """`frame` has the whole sample, and `columns` the fitted rows, which lie at these `positions` in each copy."""
        name, size = recording.sampling_weights, len(positions)
        values = np.ones(n_copies * size) if name is None else numbers_from(name, columns, 0)
        check_sampling_weights(name, values)
        weights, *later = values.reshape(n_copies, size)
        if recording.replicate_weights is not None:
            replicates = _replicates(columns, weights, recording)
            return cls(weights, np.arange(size), np.zeros(size, np.intp), name, 0, replicates, later)
        codes, strata = _clusters(frame, frame.n_rows // n_copies, recording)
        return cls(weights, codes[positions], strata, name, later_weights=later)

    def of_copy(self, number: int) -> "Survey":
        """A file of format 3 has the first copy's weights alone."""
        weights = self.later_weights[number - 1] if number and self.later_weights else self.weights
        return self._replace(weights=weights, later_weights=[])

    @property
    def degrees_of_freedom(self) -> int:
        """As in R's survey: the clusters with fitted rows less their strata, or the rank of the replicates' changes."""
        if self.replicates is not None:
            return max(min(int(np.linalg.matrix_rank(self.replicates, rtol=1e-5)), len(self.replicates) - 1), 1)
        present = np.unique(self.clusters)
        return max(len(present) - len(np.unique(self.strata[present])), 1)

    @property
    def scaled_weights(self) -> Floats:
        """They sum to Kish's (1965) effective size, so that the priors keep their weight beside the rows."""
        return self.weights * self.weights.sum() / (self.weights @ self.weights)

    def _variance(self, rows: Ints, values: Floats) -> Floats:
        """The design-based variance of each column's total, where only these rows have values."""
        totals = np.zeros((len(self.strata), values.shape[1]))
        np.add.at(totals, self.clusters[rows], values)
        if self.replicates is not None:
            return ((self.replicates @ totals) ** 2).sum(axis=0)
        return np.bincount(self.strata) @ pd.DataFrame(totals).groupby(self.strata).var().to_numpy()

    def effective_weights(self, rows: Ints, values: Floats) -> Floats:
        """All the weights, scaled so that those of `rows` sum to their effective size, which is at most Kish's.

        That is the size of a simple random sample that would tell the means of the columns of `values` as well, by
        their summed variances: the first-order correction of Rao and Scott (1981, JASA 76).
        """
        total = self.weights[rows].sum()
        shares = self.weights[rows] / total
        deviations = values - shares @ values
        spread = (shares @ deviations**2).sum()
        variance = self._variance(rows, shares[:, None] * deviations).sum()
        of_design = float(variance / spread) if spread > 0 else 0.0
        return np.asarray(self.weights / total / max(of_design, float(shares @ shares)))

    def replicate(self, draw: int) -> Floats:
        """Each cluster's factor in one replicate of the rescaled bootstrap (Rao and Wu 1988).

        A stratum of n clusters draws n - 1 of them. A total then varies over replicates by its design-based variance.
        It does so too if the survey's own replicates are added with random signs, though some factors are then
        negative.
        """
        rng = np.random.default_rng([self.seed, draw])
        if self.replicates is not None:
            return 1 + rng.choice([-1.0, 1.0], len(self.replicates)) @ self.replicates
        sizes = np.bincount(self.strata)
        starts, strata = sizes.cumsum() - sizes, np.repeat(np.arange(len(sizes)), sizes - 1)
        chosen = starts[strata] + rng.integers(sizes[strata])
        return np.bincount(chosen, minlength=len(self.strata)) * (sizes / (sizes - 1))[self.strata]


SURVEY = saved.record(Survey, "weights", "clusters", "strata", "weighted_by", "seed", "replicates", "later_weights")
