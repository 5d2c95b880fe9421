"""The kernel matrix in bands, and the mixture over it, against the plain twin."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_dpglm import kernels
from pymc_dpglm.baselines.tilting import likelihood
from pymc_dpglm.baselines.tilting.likelihood import Likelihood, draw_outcomes
from pymc_dpglm.core.domains import Interval
from pymc_dpglm.core.records import Records
from pymc_dpglm.kernels.discrete import Binomial, Count
from tests import plain

SHARES, COUNTS = np.array([0, 0.1, 0.25, 0.4, 0.5, 0.7, 1.0]), np.array([0.0, 1, 2, 4, 7, 12, 20])
LOG_WEIGHTS = np.array([0.5, -1, 0, 1, 0.3, -0.5, -1])
CASES = {
    "normal": (kernels.Normal(0.05), SHARES),
    "beta": (kernels.Beta(0.15).on(Interval(0.0, 1.0), (0.0, 0.4, 1.0)), SHARES),
    "gamma": (kernels.Gamma(0.2).on(None, (0.0,)), SHARES),
    "triangular": (kernels.Triangular(0.12).on(None, (0.5,)), SHARES),
    "exact": (kernels.Exact(), SHARES),
    "poisson": (kernels.Poisson(), COUNTS),
    "wide counts": (Count(0.7, 1.0, 0.3), COUNTS),
    "narrow counts": (Count(0.6, 0.8, 0.0), COUNTS),
    "trials": (Binomial().with_trials(20.0), SHARES),
}
every_case = pytest.mark.parametrize("name", CASES)


def rows(name, n=12):
    kernel, atoms = CASES[name]
    rng = np.random.default_rng(0)
    means = rng.uniform(0.05, 0.9, n) * atoms[-1]
    means[0] = 1.2 * atoms[-1] if kernel.upper > atoms[-1] else means[0]
    return kernel, atoms, means, draw_outcomes(np.stack([atoms, LOG_WEIGHTS]), kernel, means, rng)


@every_case
def test_every_kind_of_record_matches_the_plain_twin(name):
    kernel, atoms, means, y = rows(name)
    top, open_end = y + (3 if kernel.counts else 0.25), np.full(len(y), np.inf)

    def twin(values, side):
        pairs = zip(means, values, strict=True)
        return np.array([plain.record(atoms, LOG_WEIGHTS, kernel, kernel.points, *pair, side) for pair in pairs])

    lower, upper = np.concatenate([y, -open_end, y, y, -open_end]), np.concatenate([y, y, open_end, top, open_end])
    expected = np.concatenate([twin(y, 0), twin(y, -1), twin(y, 1), twin(y, 1) - twin(top, 2), 1 + 0 * y])
    logp, _ = Likelihood(kernel, Records(lower, upper)).log_density(atoms, LOG_WEIGHTS, np.tile(means, 5))
    np.testing.assert_allclose(np.exp(logp), expected, rtol=1e-7, atol=1e-12)


@every_case
def test_the_derivatives_match_finite_differences(name):
    kernel, atoms, means, y = rows(name)
    own = Likelihood(kernel, Records(y, np.where(np.arange(len(y)) % 3 == 2, np.inf, y)))

    def change(atoms_step=0.0, weights_step=0.0, means_step=0.0):
        ahead, behind = (
            own.log_density(atoms + s * atoms_step, LOG_WEIGHTS + s * weights_step, means + s * means_step)[0][1:]
            for s in (1e-5, -1e-5)
        )
        return (ahead - behind) / 2e-5

    close = {"rtol": 1e-3, "atol": 1e-3}
    np.testing.assert_allclose(own.log_density(atoms, LOG_WEIGHTS, means)[1][1:], change(means_step=1.0), **close)
    [(_, in_weights)], [(_, in_atoms)] = (own.baseline_scores(atoms, LOG_WEIGHTS, means, in_atoms=a) for a in (0, 1))
    for h, step in enumerate(np.eye(len(atoms))):
        np.testing.assert_allclose(in_weights[-11:, h], change(weights_step=step), **close)
        if kernel.smoothed(atoms[h]) and 0 < h < 6 and not isinstance(kernel, Count):
            np.testing.assert_allclose(in_atoms[-11:, h], change(atoms_step=step), **close)


def test_an_outcome_so_unlikely_that_its_band_is_not_enough_is_exact():
    atoms, kernel = np.linspace(-40, 40, 161), kernels.Normal(0.35)
    log_weights, y = -(atoms**2) / 0.5, np.array([0.3, 8.0, 25.0, -39.0, 300.0])
    logp, _ = Likelihood(kernel, Records(y, y)).log_density(atoms, log_weights, np.zeros(5))
    np.testing.assert_allclose(logp, plain.log_density(atoms, log_weights, kernel, np.zeros(5), y), rtol=1e-9)


@pytest.mark.parametrize("most_kept", [0, 10**9])
def test_many_rows_in_blocks_match_the_plain_twin_whether_or_not_the_matrix_is_kept(monkeypatch, most_kept):
    monkeypatch.setattr(likelihood, "_BLOCK_ENTRIES", 30_000)
    monkeypatch.setattr(likelihood, "_MOST_KEPT", most_kept)
    rng, atoms, kernel = np.random.default_rng(0), np.linspace(-12, 12, 60), kernels.Normal(0.3)
    log_weights, means = rng.normal(-(atoms**2) / 2, 1), rng.uniform(-8, 8, 2000)
    own = Likelihood(kernel, Records(y := rng.normal(means), y))
    for shift in (0.0, 0.1, 0.0):
        expected = plain.log_density(atoms + shift, log_weights, kernel, means, y)
        np.testing.assert_allclose(own.log_density(atoms + shift, log_weights, means)[0], expected, atol=1e-8)


@pytest.mark.statistical(false_alarms=0.001)
@pytest.mark.parametrize("copies", [1, 50])
def test_labels_follow_their_full_conditional(copies):
    kernel, n = kernels.Normal(0.25), 5000 // copies
    own = Likelihood(kernel, Records(np.full(n, 0.3), np.full(n, 0.3)))
    weights = None if copies == 1 else np.full(n, float(copies))
    labels = own.draw_labels(SHARES, LOG_WEIGHTS, np.full(n, 0.5), weights, np.random.default_rng(0))
    expected = special.softmax(plain.latent(SHARES, LOG_WEIGHTS, 0.5)[1] + plain.log_kernel(kernel, 0.3, SHARES))
    assert stats.chisquare(np.bincount(labels.atoms, labels.counts), 5000 * expected).pvalue > 1e-3


@pytest.mark.statistical(false_alarms=0.0002)
@every_case
def test_draws_have_the_kernels_mean_and_variance(name):
    kernel, atoms = CASES[name]
    z = np.full(20_000, atoms[-2])
    errors = kernel.draw(z, np.random.default_rng(0)) - z * getattr(kernel, "trials", 1)
    for deviations in (errors, errors**2 - kernel.variance(z)):
        assert abs(deviations.mean()) <= 4 * deviations.std() / np.sqrt(len(z))
