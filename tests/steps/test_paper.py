"""The paper's propositions and its printed ratio, against their closed forms."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from pymc_dpglm.steps import labels, paper
from pymc_dpglm.steps.target import Baseline
from pymc_dpglm.steps.truncated import conjugate as conjugate_free
from pymc_dpglm.steps.truncated.base_table import midpoints
from pymc_dpglm.steps.truncated.paper import draw_posterior_crm
from tests import plain
from tests.steps.world import BASE_TABLE, WORLDS, World

WORLD = World(WORLDS["paper"].kernels, n_atoms=40)
EXPOSURE = paper.Exposure(np.log([2.0, 0.5]), np.array([-1.0, 3.0]), np.zeros_like)
BASELINE = Baseline(np.linspace(0.2, 0.8, 40), np.zeros(40), 2.0)
TARGET = WORLD.draw_target(BASELINE, np.random.default_rng(0))
COUNTS = np.bincount([0, 0, 0, 39], minlength=40)
BASE = stats.beta(2, 3)


def psi(z):
    return 2 * np.exp(-z) + 0.5 * np.exp(3 * z)


@pytest.mark.statistical(false_alarms=0.002)
def test_posterior_draws_and_the_reweighted_prior_both_follow_proposition_3():
    rng = np.random.default_rng(0)
    draws = [draw_posterior_crm(EXPOSURE, TARGET, BASELINE, COUNTS, rng) for _ in range(3000)]
    for slot in (0, 39):
        jumps = np.exp([draw.log_jumps[slot] for draw in draws])
        assert (
            stats.kstest(jumps, stats.gamma(COUNTS[slot], scale=1 / (1 + psi(BASELINE.atoms[slot]))).cdf).pvalue > 1e-3
        )

    # The Laplace functional of the free part, for h(z) = 10 z.
    expected = np.exp(-2 * integrate.quad(lambda z: np.log1p(10 * z / (1 + psi(z))) * BASE.pdf(z), 0, 1)[0])
    found = np.array([np.exp(-10 * draw.atoms[1:39] @ np.exp(draw.log_jumps[1:39])) for draw in draws])
    assert found.mean() == pytest.approx(expected, abs=4 * found.std() / np.sqrt(3000))
    priors = [WORLD.draw_baseline(rng) for _ in range(20_000)]
    weights = special.softmax([-psi(prior.atoms) @ np.exp(prior.log_jumps) for prior in priors])
    values = np.array([np.exp(-10 * prior.atoms @ np.exp(prior.log_jumps)) for prior in priors])
    assert weights @ values == pytest.approx(expected, abs=4 * np.linalg.norm(weights * (values - expected)))


@pytest.mark.statistical(false_alarms=0.001)
def test_the_exact_moves_proposal_is_proposition_3_above_the_smallest_jump():
    rng, floor = np.random.default_rng(0), 0.05
    cell_rates = 1 + psi(midpoints(BASE_TABLE.edges))
    posterior = conjugate_free.Posterior(np.log(floor), np.full(4000, 2), np.full(4000, 9.0), BASE_TABLE, cell_rates)
    gamma = stats.gamma(2, scale=1 / 9)
    assert stats.kstest(gamma.sf(np.exp(posterior.draw_occupied(rng))) / gamma.sf(floor), "uniform").pvalue > 1e-3

    def count(size, highest):
        return integrate.quad(lambda z: special.exp1(size * (1 + psi(z))) * BASE.pdf(z), 0, highest)[0]

    atoms, log_jumps = posterior.draw_free(20_000, rng)
    for size, highest in [(floor, 0.3), (0.2, 1.0), (0.1, 0.6)]:
        share = np.mean((log_jumps > np.log(size)) & (atoms < highest))
        assert share == pytest.approx(count(size, highest) / count(floor, 1.0), abs=4 * 0.5 / np.sqrt(20_000))


@pytest.mark.statistical(false_alarms=0.001)
def test_the_walk_on_u_keeps_proposition_2():
    rng, chain = np.random.default_rng(0), []
    exposure = paper.Exposure(np.zeros(1), np.array([2.0]), np.zeros_like)
    places = np.append(midpoints(BASE_TABLE.edges), BASELINE.atoms)
    masses = np.append(BASELINE.alpha * BASE_TABLE.masses, COUNTS)
    for _ in range(12_000):
        exposure = paper.update_u(exposure, places, masses, np.array([4]), rng)
        chain.append(exposure.log_u[0])
    grid, z = np.linspace(-8, 10, 600), np.linspace(0, 1, 500)
    log_density = 4 * grid - 2 * integrate.trapezoid(np.logaddexp(0, grid[:, None] + 2 * z) * BASE.pdf(z), z)
    log_density -= np.logaddexp(0, grid[:, None] + 2 * BASELINE.atoms) @ COUNTS
    cdf = integrate.cumulative_trapezoid(np.exp(log_density), grid, initial=0)
    assert stats.kstest(chain[::30], lambda u: np.interp(u, grid, cdf / cdf[-1])).pvalue > 1e-3


def test_the_ratio_over_tied_groups_is_the_printed_product_over_rows():
    rng = np.random.default_rng(0)
    current = BASELINE._replace(atoms=np.linspace(0.05, 0.95, 40), log_jumps=rng.normal(size=40))
    proposal, target = current._replace(log_jumps=rng.normal(size=40)), WORLD.draw_target(current, rng)
    labelling = labels.draw_labels(current, target, rng)
    groups, z = paper.tied_groups(current.atoms, labelling), current.atoms[labelling.labels[0].atoms]
    theta, star = (plain.theta(each.atoms, each.log_jumps, WORLD.means) for each in (current, proposal))

    def b(tilts, measure):
        return special.logsumexp(measure.log_jumps + tilts[:, None] * measure.atoms, axis=1)

    log_r = 2 * (star - theta) * z - b(star, proposal) + b(theta, current) - b(star, current) + b(theta, proposal)
    assert len(groups.mu) == len(set(WORLD.means))
    assert paper.printed_log_ratio(current, proposal, groups, target) == pytest.approx(log_r.sum(), abs=1e-6)
