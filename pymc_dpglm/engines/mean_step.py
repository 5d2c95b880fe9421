"""NUTS for the coefficients of the mean given the baseline, on a log density in NumPy."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.graphs import Point
from pymc_dpglm.core.internals import DensityForNUTS
from pymc_dpglm.data.matrices import Matrices
from pymc_dpglm.density import predictors
from pymc_dpglm.density.log_posterior import PointLayout
from pymc_dpglm.density.predictors import DirectPredictor
from pymc_dpglm.numerics.differentiated import GivenBaseline
from pymc_dpglm.regression.specification import Specification


class DirectMean(NamedTuple):
    """The mean with its prior, the likelihood, and the rows' weights."""

    mean: DirectPredictor
    term: GivenBaseline
    weights: Floats


class MeanNUTS(pm.NUTS):
    """It samples `vars`, which are all the parents of the mean, and takes the baseline from each point."""

    def __init__(
        self,
        vars: list[TensorVariable],
        *,
        direct: DirectMean,
        initial_point: Point,
        **kwargs: Any,
    ) -> None:
        self._mean, self._term, self._weights = direct
        self._layout = PointLayout({var.name: initial_point[var.name] for var in vars})
        self._uncounted = np.flatnonzero(direct.weights == 0)
        super().__init__(vars, logp_dlogp_func=DensityForNUTS(self._density), initial_point=initial_point, **kwargs)

    @np.errstate(all="ignore")
    def _density(self, vector: Floats) -> tuple[Floats, Floats]:
        means, log_prior, pullback = self._mean(self._layout.point(vector))
        logp, slopes = self._likelihood(means)
        logp[self._uncounted] = 0.0
        return np.asarray(logp @ self._weights + log_prior), self._layout.vector(pullback(self._weights * slopes))

    def step(self, point: Point) -> Any:
        self._likelihood = self._term.given_baseline(point)
        moved, stats = super().step({name: point[name] for name in self._layout.places})
        return point | moved, stats


def direct_mean(spec: Specification, matrices: Mapping[str, Matrices]) -> DirectMean | None:
    """None unless the mean and the likelihood both have a form in NumPy."""
    observations, mean = spec.data.observations, predictors.in_numpy(spec.predictors[0], matrices["mu"])
    if mean is None or not isinstance(
        term := spec.choices.family.in_numpy("y", spec.prior, observations), GivenBaseline
    ):
        return None
    return DirectMean(mean, term, observations.weights)
