"""The rows' weights in each draw, which stand for the error of having sampled those rows."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.formula.expressions import Namespace
from pymc_dpglm.regression.specification import Specification

_A_HANDFUL = 8
"""With no more groups than this, their weights would mostly add noise."""


class RowWeights(NamedTuple):
    """In a draw, row i counts its frequency times `base[i]` times the factor of its unit, `units[i]`.

    `factors(draw)` has mean 1. `variances` are its variances, unless the units are a survey's, which are not
    independent.
    """

    base: Floats
    units: Ints
    factors: Callable[[int], Floats]
    variances: Floats | None

    def __call__(self, draw: int) -> Floats:
        """What multiplies each row's frequency."""
        return self.base * self.factors(draw)[self.units]


def bootstrap(seed: int, shapes: Floats, draw: int) -> Floats:
    """Rubin's (1981) Bayesian bootstrap. A unit that stands for k copies has the mean of k weights."""
    return np.random.default_rng([seed, draw]).standard_gamma(shapes) / shapes


def row_weights(spec: Specification, namespace: Namespace) -> RowWeights | None:
    """A survey has its replicates. Otherwise the units are the groups of the coarsest grouping, people or rows."""
    if (survey := spec.survey) is not None:
        # A cluster that a replicate leaves out keeps a trace, so that no domain is empty.
        return RowWeights(survey.weights, survey.clusters, lambda draw: survey.replicate(draw) + 1e-6, None)
    if spec.bootstrap_seed is None:
        return None
    columns, observations = spec.data
    groupings = [each.groups(columns, namespace) for design in spec.designs.values() for each in design.effects]
    units, shapes = np.arange(observations.n_rows), observations.weights.clip(min=1)
    if spec.people is not None:
        units = spec.people.codes
        shapes = np.bincount(units, shapes) / np.bincount(units)
    if usable := [groups for groups in groupings if len(groups.categories) > _A_HANDFUL]:
        groups = min(usable, key=lambda groups: len(groups.categories))
        units, shapes = groups.codes.astype(np.intp), np.ones(len(groups.categories))
    return RowWeights(np.ones(len(units)), units, partial(bootstrap, spec.bootstrap_seed, shapes), 1 / shapes)
