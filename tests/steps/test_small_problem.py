"""The paper's printed acceptance ratio lacks a constant, and the exact sampler does not. See docs/sampler.md."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import pymc_dpglm as dp
from pymc_dpglm.steps import labels, paper
from pymc_dpglm.steps.target import Baseline
from tests import plain
from tests.steps import small_problem
from tests.steps.world import World

ATOMS, SHAPE, MEAN, N_ROWS = np.linspace(0.05, 0.95, 6), 0.5, 0.4, 12
LOG_U = np.linspace(-40, 60, 20_001)[:, None]


class Proposal:
    """That of Propositions 2 and 3 from a baseline, where each of the fixed atoms has a Gamma(SHAPE) jump."""

    def __init__(self, log_jumps, counts):
        self.theta, self.shapes = plain.theta(ATOMS, log_jumps, np.array([MEAN])).item(), SHAPE + counts
        self.rates = 1 + np.exp(LOG_U + self.theta * ATOMS)
        joint = np.exp(N_ROWS * LOG_U[:, 0] + self.theta * counts @ ATOMS - np.log(self.rates) @ self.shapes)
        self.m = integrate.trapezoid(joint, LOG_U[:, 0])
        self.density_of_log_u = joint / self.m

    def log_density(self, log_jumps):
        given_u = stats.gamma.pdf(np.exp(log_jumps), self.shapes, scale=1 / self.rates).prod(axis=1)
        return np.log(integrate.trapezoid(given_u * self.density_of_log_u, LOG_U[:, 0]))


def log_posterior(log_jumps, counts):
    tilted = special.log_softmax(log_jumps + plain.theta(ATOMS, log_jumps, np.array([MEAN])).item() * ATOMS)
    return stats.gamma.logpdf(np.exp(log_jumps), SHAPE).sum() + counts @ tilted


def test_the_printed_ratio_is_the_metropolis_hastings_ratio_only_once_it_has_the_proposals_constant():
    """The ratio is computed from its definition, with u integrated out by quadrature, so nothing is left to chance."""
    rng = np.random.default_rng(0)
    current = Baseline(ATOMS, np.log([0.6, 1.5, 0.9, 0.4, 0.5, 0.2]), 2.0)
    proposed = current._replace(log_jumps=np.log([0.1, 0.3, 1.2, 0.8, 2.0, 1.9]))
    target = World((dp.kernels.Normal(0.1),), means=(MEAN,) * N_ROWS).draw_target(current, rng)
    labelling = labels.draw_labels(current, target, rng)
    printed = paper.printed_log_ratio(current, proposed, paper.tied_groups(ATOMS, labelling), target)

    here, there, counts = current.log_jumps, proposed.log_jumps, labelling.counts
    forward, back = Proposal(here, counts), Proposal(there, counts)
    exact = log_posterior(there, counts) + back.log_density(here)
    exact -= log_posterior(here, counts) + forward.log_density(there)
    assert printed + np.log(forward.m / back.m) == pytest.approx(exact, abs=1e-6)
    assert abs(printed - exact) > 0.1


@pytest.fixture(scope="module")
def z_scores():
    """Of a chain's means of the spread and the distance, against importance sampling."""
    expected, its_errors = small_problem.by_importance_sampling(30_000)
    return lambda means, errors: (means - expected) / np.hypot(errors, its_errors)


@pytest.mark.slow
@pytest.mark.statistical(false_alarms=0.001)
def test_the_exact_sampler_matches_importance_sampling(z_scores):
    """The printed sampler's error in the distance is about 12 of this test's standard errors."""
    assert np.abs(z_scores(*small_problem.by_sampler("exact", 3000))).max() < 3.5


@pytest.mark.slow
@pytest.mark.statistical(false_alarms=0.001)
def test_the_printed_sampler_keeps_the_tilt_too_small(z_scores):
    """The z score of the distance is about -8 with this many draws."""
    assert z_scores(*small_problem.by_sampler("paper", 24_000))[1] < -3.5
