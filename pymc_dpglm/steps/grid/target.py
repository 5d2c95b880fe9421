"""The full conditional of a default baseline, whose prior is known, and its Normal approximation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_dpglm.baselines.grid.prior import PHI_SDS, Grid, variance_features
from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.numerics import ramps
from pymc_dpglm.steps.binning import Rows
from pymc_dpglm.steps.grid.dynamics import GridArrays, Weighed, Whitening, add_forces, noise_moments, weigh
from pymc_dpglm.steps.target import Baseline, Target

_ALPHA_STEP = 0.8
"""Roughly the standard deviation of log alpha, given the whitened jumps."""


def prior_of(grid: Grid) -> GridArrays:
    """The grid as the compiled code sees it."""
    shares, masses, offsets = map(np.array, (grid.shares, grid.masses, grid.log_center))
    features = variance_features(grid.places)
    return GridArrays(shares, masses, offsets, grid.running_ramps, features, PHI_SDS, grid.alpha_scale)


class TaylorExpansion(NamedTuple):
    """A log likelihood `shift @ x - x @ information @ x / 2` in the vector x of the noises and any learned phi."""

    information: Floats
    shift: Floats


class Metric(NamedTuple):
    """A whitening, and the inverse of its basis."""

    whitening: Whitening
    inverse: Floats

    def root(self, alpha: float) -> Floats:
        """A square root of the Normal approximation's covariance."""
        return self.whitening.basis * _moments(self.whitening, alpha)[1]


def _moments(whitening: Whitening, alpha: float) -> tuple[Floats, Floats]:
    """The means and standard deviations of the Normal approximation, in its own basis."""
    tau, pull, _, _ = noise_moments(alpha * whitening.share)
    precisions = whitening.data_precisions + tau * whitening.prior_precisions
    return (whitening.data_shifts + pull * whitening.prior_shifts) / precisions, precisions**-0.5


class _Remembered(NamedTuple):
    baseline: Baseline
    vector: Floats
    log_weights: Floats
    log_prior: float


@dataclass
class GridTarget(Target):
    """`log_others(baseline)` holds any factor of the model besides the priors and the terms, such as a potential."""

    terms: tuple[Rows, ...]
    grid: Grid
    prior: GridArrays
    learns_alpha: bool
    learns_phi: bool
    log_others: Callable[[Baseline], float] | None = None

    def __post_init__(self) -> None:
        self.fixed, self._order = self.grid.fixed, np.arange(len(self.grid.atoms))
        self._last: _Remembered | None = None

    def center(self, phi: Floats) -> Floats:
        return self.prior.offsets - ramps.times(self.prior.ramps, np.expm1(-self.prior.features @ phi))

    def _weighed(self, baseline: Baseline) -> _Remembered:
        if self._last is None or self._last.baseline is not baseline:  # A move asks several times.
            vector = np.concatenate([baseline.fixed - np.log(self.grid.shapes(baseline.alpha)), baseline.phi])
            log_prior, _ = weigh(vector, baseline.alpha, self.prior, out := Weighed.empty(self.prior))
            self._last = _Remembered(baseline, vector, out.log_weights, log_prior)
        return self._last

    def noise(self, baseline: Baseline) -> Floats:
        """log(J / k) for each jump."""
        return self._weighed(baseline).vector[: len(baseline.fixed)]

    def baseline_of(self, noise: Floats, alpha: float, phi: Floats) -> Baseline:
        return Baseline(noise[:0], noise[:0], alpha, noise + np.log(self.grid.shapes(alpha)), None, phi)

    def measure(self, baseline: Baseline) -> tuple[Floats, Floats]:
        return self.grid.atoms, self._weighed(baseline).log_weights

    def ascending(self, baseline: Baseline) -> tuple[Ints, Floats, Floats]:
        return self._order, *self.measure(baseline)

    def log_rest(self, baseline: Baseline) -> float:
        total = self._weighed(baseline).log_prior
        return total if self.log_others is None else total + self.log_others(baseline)

    def vector(self, baseline: Baseline) -> Floats:
        """The noises, and phi if it is learned."""
        return self._weighed(baseline).vector if self.learns_phi else self.noise(baseline)

    def binned_density(self, baseline: Baseline, nodes: Floats) -> Callable[[Floats], tuple[float, Floats]]:
        """From a `vector` to the log of its prior times the binned rows' likelihood, and the gradient of that.

        Unlike the surrogate it works in logs, so it can be climbed from where some rows have next to no density.
        """
        prior, atoms = self.prior_given(baseline), self.grid.atoms
        terms = [rows.binned(nodes) for rows in self.terms]

        def at(vector: Floats) -> tuple[float, Floats]:
            value, _ = weigh(vector, baseline.alpha, prior, out := Weighed.empty(prior))
            log_weights, changes, gradient = out
            for rows in terms:
                logp, _, in_weights = rows.likelihood.with_weight_gradient(atoms, log_weights, rows.means, rows.copies)
                value += float(logp @ rows.copies)
                add_forces(in_weights, changes, prior, gradient)
            return value, gradient

        return at

    def quadratic(self, baseline: Baseline, nodes: Floats) -> TaylorExpansion:
        """The likelihood's expansion about a baseline. Its curvature is the outer product of the rows' scores."""
        (atoms, log_weights), vector, prior = self.measure(baseline), self.vector(baseline), self.prior
        factors = np.exp(-prior.features @ baseline.phi)
        in_phi = np.column_stack([ramps.times(prior.ramps, factors * feature) for feature in prior.features.T])
        information, score = np.zeros((len(vector), len(vector))), np.zeros(len(vector))
        for binned in (rows.binned(nodes) for rows in self.terms):
            for rows, scores in binned.likelihood.baseline_scores(atoms, log_weights, binned.means):
                scores = np.hstack([scores, scores @ in_phi]) if self.learns_phi else scores
                weighted = scores.T * binned.copies[rows]
                information, score = information + weighted @ scores, score + weighted.sum(axis=1)
        return TaylorExpansion(information, score + information @ vector)

    def metric(self, likelihood: TaylorExpansion, alpha: float) -> Metric:
        """One basis diagonalises both the prior of the cells and all the rest, and so serves at every alpha."""
        shares, of_phi = self.grid.shares, PHI_SDS[: 3 * self.learns_phi] ** -2
        share = float(shares[shares > 0].mean()) if shares.any() else 0.0
        of_cells = np.append(shares / (share or 1.0), 0 * of_phi)
        tau = noise_moments(alpha * share)[0]
        diagonal = np.append(self.grid.masses, of_phi) + tau * of_cells + 1e-10 * np.diag(likelihood.information)
        precision = likelihood.information + np.diag(diagonal)
        values, basis = linalg.eigh(np.diag(of_cells), precision)
        precisions = np.maximum(1 - tau * values, 0.0), np.maximum(values, 0.0)
        shifts, alpha_step = (likelihood.shift @ basis, of_cells @ basis), _ALPHA_STEP * self.learns_alpha
        return Metric(
            Whitening(np.ascontiguousarray(basis), *precisions, *shifts, share, alpha_step), basis.T @ precision
        )

    def prior_given(self, baseline: Baseline) -> GridArrays:
        """A phi that is not learned becomes part of the offsets."""
        if self.learns_phi:
            return self.prior
        offsets = self.center(baseline.phi)
        return self.prior._replace(offsets=offsets, features=np.empty((len(offsets), 0)), phi_sds=np.empty(0))

    def position(self, baseline: Baseline, metric: Metric) -> Floats:
        """A baseline in the integrator's whitened coordinates."""
        means, sds = _moments(metric.whitening, baseline.alpha)
        return np.append((metric.inverse @ self.vector(baseline) - means) / sds, 0.0)

    def baseline_at(self, vector: Floats, alpha: float, start: Baseline) -> Baseline:
        """From the noises and any phi that is learned. One that is not is taken from `start`."""
        size = len(self.grid.atoms)
        return self.baseline_of(vector[:size], alpha, vector[size:] if self.learns_phi else start.phi)
