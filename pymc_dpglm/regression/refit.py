"""The coefficients that a fit with a lack of fit reports: its formula, refitted to each draw's means.

They are what a plain GLM estimates. That best fit of a wrong formula also changes from sample to sample, so each draw's
refit takes that draw's weights of the rows (Buja and others 2019, Statistical Science 34). Smooths, random effects and
coefficients with priors of the user's are held as drawn.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import Counts
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.data.matrices import Matrices
from pymc_dpglm.regression.links import Link
from pymc_dpglm.regression.resampling import RowWeights
from pymc_dpglm.regression.rough_fit import orthogonal
from pymc_dpglm.regression.specification import Specification

_MOST_WORK = 2e9
"""Draws times rows times the square of the columns and a few more. Beyond it, the refit is taken as linear."""
_VALUES_AT_ONCE = 1_000_000
_MOST_STEPS, _CONVERGED, _LONGEST_STEP = 100, 1e-3, 2.0
"""Of Newton's method. The last two are changes in a row's linear predictor, under a link other than the identity."""


class QuasiScore(NamedTuple):
    """The estimating equation of a plain GLM (Wedderburn 1974). Under the log link its variance is mu ** `power`."""

    link: Link
    power: float

    @classmethod
    def of(cls, link: Link, rows: Observations) -> "QuasiScore":
        """Normal under the identity link, gamma under the log (Poisson with zeros or counts), and else binomial."""
        has_zeros = isinstance(rows.support, Counts) or (rows.y[rows.informative] <= link.origin).any()
        return cls(Link(link.name), 1.0 if has_zeros else 2.0)

    @np.errstate(all="ignore")
    def __call__(self, eta: Floats, target: Floats) -> tuple[Floats, Floats, Floats]:
        """Where the formula has `eta` and the mean has `target`, both on the link's scale: each row's score, minus its
        slope in eta, and its slope in the target.
        """
        if self.link.name == "identity":
            return target - eta, np.ones(eta.shape), np.ones(eta.shape)
        if self.link.name == "log":
            level, ratio = np.exp((2 - self.power) * eta), np.exp(target - eta)
            return level * (ratio - 1), level * ratio if self.power == 2 else level, level * ratio
        (mean, slope), (wanted, wanted_slope) = self.link.with_slope(eta), self.link.with_slope(target)
        factor = slope / (mean * (1 - mean)).clip(min=1e-12)
        return factor * (wanted - mean), factor * slope, factor * wanted_slope


def _information(X: Floats, curvatures: Floats) -> Floats:
    """One matrix for each row of curvatures. X has orthogonal columns, so the ridge is negligible."""
    matrices = (X.T * curvatures[..., None, :]) @ X
    return matrices + 1e-12 * np.trace(matrices, axis1=-2, axis2=-1)[..., None, None] * np.eye(X.shape[1])


def _shifts(score: QuasiScore, X: Floats, eta: Floats, target: Floats, weights: Floats) -> Floats:
    """For each draw, the change in the coefficients of X that takes `eta` to the best fit of the `target`."""
    shifts = np.zeros((len(eta), X.shape[1]))
    unsettled = np.arange(len(eta))
    for _ in range(_MOST_STEPS):
        own = weights[unsettled]
        scores, curvatures, _ = score(eta[unsettled] + shifts[unsettled] @ X.T, target[unsettled])
        steps = np.linalg.solve(_information(X, own * curvatures), ((own * scores) @ X)[..., None])[..., 0]
        if score.link.name == "identity":
            return np.asarray(steps, float)
        lengths = np.abs(steps @ X.T).max(axis=1)
        shifts[unsettled] += steps / np.maximum(lengths / _LONGEST_STEP, 1)[:, None]
        if not len(unsettled := unsettled[lengths > _CONVERGED]):
            break
    return shifts


class _Refit:
    """The parts that the exact and the linear refit share. Shifts are in the coefficients of orthogonal columns."""

    def __init__(
        self, spec: Specification, matrices: Matrices, posterior: xr.Dataset, weights: RowWeights | None
    ) -> None:
        mean, rows = spec.predictors[0], spec.data.observations
        no_resampling = RowWeights(
            np.ones(rows.n_rows), np.zeros(rows.n_rows, np.intp), lambda _: np.ones(1), np.zeros(1)
        )
        self.row_weights, self.score, self._link = weights or no_resampling, QuasiScore.of(mean.link, rows), mean.link
        self.frequencies = rows.weights * (1.0 if rows.trials is None else rows.trials)
        self.free = np.flatnonzero([name not in spec.choices.priors for name in mean.design.fixed.names])
        self._columns, self.D = (
            np.hstack([matrices.X, *matrices.smooths[: len(mean.design.smooths)]]),
            matrices.X[:, :0],
        )
        if mean.design.lack_of_fit is not None:
            self.D = matrices.smooths[-1]
        self.to_user = orthogonal(matrices.X[:, self.free], self.frequencies)
        self.X = matrices.X[:, self.free] @ self.to_user
        self.dense, self.gamma = np.hsplit(mean.coefficients(posterior).dense, [self._columns.shape[1]])
        self._offset = matrices.offset
        self._effects = partial(mean.group_effects, posterior, matrices)

    def _target(self, eta: Floats) -> Floats:
        """The mean on the link's scale, from its linear predictor."""
        return eta if self._link.bend is None else self._link.of(self._link.mean(eta))

    def _formula_part(self, draws: slice) -> Floats:
        """The linear predictor without the lack of fit, (draws, rows)."""
        return self.dense[draws] @ self._columns.T + self._offset + self._effects(draws)

    def _at_the_mean(self) -> tuple[Floats, Floats, Floats]:
        """At the posterior mean: the shift, and the refitted and the whole linear predictor."""
        eta = self._columns @ self.dense.mean(axis=0) + self._offset
        eta += np.atleast_2d(self._effects(slice(None, None, math.ceil(len(self.dense) / 50)))).mean(axis=0)
        whole = eta + self.D @ self.gamma.mean(axis=0)
        [shift] = _shifts(
            self.score, self.X, eta[None], self._target(whole)[None], (self.frequencies * self.row_weights.base)[None]
        )
        return shift, eta + self.X @ shift, whole

    def exactly(self) -> Floats:
        start, parts = self._at_the_mean()[0], []
        size = max(_VALUES_AT_ONCE // self.X.size, 1)
        for first in range(0, len(self.dense), size):
            eta = self._formula_part(draws := slice(first, first + size))
            weights = self.frequencies * np.array([self.row_weights(first + k) for k in range(len(eta))])
            parts.append(
                _shifts(
                    self.score, self.X, eta + self.X @ start, self._target(eta + self.gamma[draws] @ self.D.T), weights
                )
            )
        return start + np.vstack(parts)

    def linearly(self, rng: np.random.Generator) -> Floats:
        """To first order about the posterior mean, where the weights add a Normal term with a sandwich covariance."""
        shift, eta, whole = self._at_the_mean()
        weights, (_, units, factors, variances) = self.frequencies * self.row_weights.base, self.row_weights
        scores, curvatures, gains = self.score(eta, self._target(whole))
        if self._link.bend is not None:
            gains = gains * self._link.with_slope(whole)[1] / self._link.unbent.with_slope(self._target(whole))[1]
        pulls = (self.dense - self.dense.mean(axis=0)) @ (
            self._columns.T @ ((weights * (gains - curvatures))[:, None] * self.X)
        )
        pulls += (self.gamma - self.gamma.mean(axis=0)) @ (self.D.T @ ((weights * gains)[:, None] * self.X))
        totals = sparse.csr_array((weights * scores, (units, np.arange(len(units))))) @ self.X
        if variances is None:
            pulls += np.array([(factors(draw) - 1) @ totals for draw in range(len(pulls))])
        else:
            root = np.linalg.qr(totals * np.sqrt(variances[: len(totals), None]), mode="r")
            pulls += rng.standard_normal((len(pulls), len(root))) @ root
        return shift + np.linalg.solve(_information(self.X, weights * curvatures), pulls.T).T


def refitted(spec: Specification, matrices: Matrices, posterior: xr.Dataset, weights: RowWeights | None) -> Floats:
    """The coefficients of the mean, (draws, columns)."""
    refit = _Refit(spec, matrices, posterior, weights)
    (n_rows, n_free), beta = refit.X.shape, refit.dense[:, : matrices.X.shape[1]].copy()
    if n_free:
        has_signs = spec.survey is not None and spec.survey.replicates is not None
        is_exact = len(beta) * n_rows * (n_free + 20) ** 2 <= _MOST_WORK and not has_signs
        shifts = refit.exactly() if is_exact else refit.linearly(np.random.default_rng(spec.bootstrap_seed or 0))
        beta[:, refit.free] += shifts @ refit.to_user.T
    return beta
