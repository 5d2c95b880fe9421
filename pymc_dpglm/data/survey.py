"""A survey's design: sampling weights, and clusters within strata."""

from typing import NamedTuple

import numpy as np

from pymc_dpglm.core import saved
from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.core.records import distinct_rows
from pymc_dpglm.data.recording import numbers_from
from pymc_dpglm.formula.columns import Columns, as_labels


def check_sampling_weights(name: str | None, values: Floats) -> None:
    if (bad := ~(np.isfinite(values) & (values > 0))).any():
        raise ValueError(
            f"sampling_weights must be positive and finite, but {name} has {bad.sum()} value(s) such as "
            f"{values[bad][0]:g}. A row of weight zero is no part of the sample, so leave it out."
        )


class Survey(NamedTuple):
    """Each row's sampling weight and the number of its cluster, and each cluster's stratum. Clusters ascend by stratum.

    `weighted_by` names the column of weights. `seed` fixes the replicates.
    """

    weights: Floats
    clusters: Ints
    strata: Ints
    weighted_by: str | None
    seed: int = 0

    @classmethod
    def of(cls, named: Columns, n_rows: int, weights: str | None, clusters: str | None, strata: str | None) -> "Survey":
        """From the columns with these names. A cluster's label counts within its stratum, as with nest=TRUE in R."""
        # Any imputed copies follow, and share the design.
        named = {name: named[name][:n_rows] for name in (weights, clusters, strata) if name is not None}
        values = np.ones(n_rows) if weights is None else numbers_from(weights, named, n_rows)
        check_sampling_weights(weights, values)
        of_strata = as_labels(np.zeros(n_rows) if strata is None else named[strata])
        of_clusters = np.arange(n_rows) if clusters is None else as_labels(named[clusters]).codes
        first, codes = distinct_rows([of_strata.codes, of_clusters])
        survey = cls(values, codes, of_strata.codes[first].astype(np.intp), weights)
        if len(lonely := np.flatnonzero(np.bincount(survey.strata) < 2)):
            unit = "row" if clusters is None else "cluster"
            if strata is None:
                raise ValueError(f"{clusters} has one {unit}, and a variance between clusters needs two or more.")
            raise ValueError(
                f"{len(lonely)} of the strata in {strata}, such as {of_strata.categories[lonely[0]]!r}, have only one "
                f"{unit}, from which no variance can be found. Merge each with a similar stratum."
            )
        return survey

    @property
    def degrees_of_freedom(self) -> int:
        return len(self.strata) - int(self.strata[-1]) - 1

    @property
    def scaled_weights(self) -> Floats:
        """They sum to Kish's (1965) effective size, so that the priors keep their weight beside the rows."""
        return self.weights * self.weights.sum() / (self.weights @ self.weights)

    def replicate(self, draw: int) -> Floats:
        """Each cluster's factor in one replicate of the rescaled bootstrap (Rao and Wu 1988).

        A stratum of n clusters draws n - 1 of them. A total then varies over replicates by its design-based variance.
        """
        sizes = np.bincount(self.strata)
        starts, strata = sizes.cumsum() - sizes, np.repeat(np.arange(len(sizes)), sizes - 1)
        chosen = starts[strata] + np.random.default_rng([self.seed, draw]).integers(sizes[strata])
        return np.bincount(chosen, minlength=len(self.strata)) * (sizes / (sizes - 1))[self.strata]


SURVEY = saved.record(Survey, "weights", "clusters", "strata", "weighted_by", "seed")
