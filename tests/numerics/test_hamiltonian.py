"""The integrator and its surrogate. A wrong force passes an invariance test, so the gradient is checked here."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_dpglm import kernels
from pymc_dpglm.kernels.records import Records
from pymc_dpglm.numerics.hamiltonian import leapfrog
from pymc_dpglm.sampling import grid_sweep
from pymc_dpglm.sampling.binning import BinnedLikelihood, Rows, build_surrogate, choose_nodes
from pymc_dpglm.sampling.grid_target import GridTarget, prior_of
from tests import plain
from tests.sampling.world import GRIDS, WORLDS, grid_log_weights, small_grid


def set_up(name, seed=0):
    """A state, its target and coordinates, and a surrogate with a node at every mean, which is then exact."""
    world, rng = (WORLDS | GRIDS)[name], np.random.default_rng(seed)
    target = world.draw_target(baseline := world.draw_baseline(rng), rng)
    metric = [grid_sweep.initial_tuning(baseline, target).metric] if name in GRIDS else []
    nodes = np.union1d(world.means, np.add(world.means, 1e-3))  # No two means then share a bin.
    surrogate = build_surrogate(target.terms, target.ascending(baseline)[1], nodes)
    return baseline, target, target.coordinates(baseline, *metric), surrogate


def point_at(position, baseline, coordinates, surrogate):
    return leapfrog(position.copy(), 0 * position, 0.0, 0, baseline.alpha, *coordinates[1:3], surrogate).end


CASES = [*GRIDS, "beta", "point masses", "finite scale"]


@pytest.mark.parametrize("name", CASES)
def test_the_gradient_matches_finite_differences(name):
    baseline, _, coordinates, surrogate = set_up(name)
    position = coordinates.position + np.random.default_rng(1).normal(0, 0.3, len(coordinates.position))
    densities = [
        [point_at(position + sign * step, baseline, coordinates, surrogate).log_density for sign in (1, -1)]
        for step in 1e-5 * np.eye(len(position))
    ]
    gradient = point_at(position, baseline, coordinates, surrogate).gradient
    np.testing.assert_allclose(gradient, -np.diff(densities)[:, 0] / 2e-5, atol=1e-5, rtol=1e-5)
    assert np.abs(gradient).max() > 0.1


@pytest.mark.parametrize("name", CASES)
def test_with_a_node_at_every_mean_the_integrator_sees_the_real_posterior(name):
    baseline, target, coordinates, surrogate = set_up(name)
    found = []
    for noise in np.random.default_rng(1).normal(0, 0.5, (4, len(coordinates.position))):
        point = point_at(coordinates.position + noise, baseline, coordinates, surrogate)
        state = target.evaluate(coordinates.baseline_at(point))
        found.append(point.log_density - point.log_jacobian - state.log_rest - state.log_likelihood)
    assert np.ptp(found) < 1e-5
    start = coordinates.baseline_at(point_at(coordinates.position, baseline, coordinates, surrogate))
    np.testing.assert_allclose(target.measure(start), target.measure(baseline), atol=1e-8)


@pytest.mark.parametrize("name", ["grid", "grid, counts, weighted"])
def test_the_grids_prior_and_weights_match_scipy_and_their_definition(name):
    world, found = GRIDS[name], []
    for seed in range(5):
        baseline, target, _, _ = set_up(name, seed)
        np.testing.assert_allclose(target.measure(baseline)[1], grid_log_weights(world.grid, baseline), atol=1e-10)
        of_jumps = stats.loggamma.logpdf(baseline.fixed, baseline.alpha * world.grid.shares + world.grid.masses).sum()
        of_alpha = stats.invgamma.logpdf(baseline.alpha, 1, scale=world.grid.alpha_scale) + np.log(baseline.alpha)
        found.append(
            target.log_rest(baseline) - of_jumps - of_alpha - stats.norm.logpdf(baseline.phi, 0, [0.4, 0.4, 0.25]).sum()
        )
    assert np.ptp(found) < 1e-8


def test_a_trajectory_retraces_itself():
    baseline, _, (start, prior, whitening, _), surrogate = set_up("grid")
    position, momentum = start.copy(), np.random.default_rng(1).standard_normal(len(start))
    out = leapfrog(position, momentum, 0.1, 20, baseline.alpha, prior, whitening, surrogate)
    assert np.abs(position - start).max() > 1
    back = leapfrog(position, -momentum, 0.1, 20, baseline.alpha, prior, whitening, surrogate)
    np.testing.assert_allclose(position, start, atol=1e-7)
    assert back.log_ratio == pytest.approx(-out.log_ratio, abs=1e-7)


@pytest.mark.parametrize("n", [500, 50_000])
def test_the_surrogates_error_in_a_posterior_move_does_not_grow_with_the_rows(n):
    rng, grid, kernel = np.random.default_rng(0), small_grid(np.linspace(-6, 6, 25)), kernels.Normal(0.35)
    means = rng.uniform(-1, 1, n)
    z, log_probabilities = plain.latent(grid.atoms, grid.log_center * 3, np.round(means, 2)[:2000])
    picks = (special.softmax(log_probabilities, axis=1).cumsum(axis=1)[np.arange(n) % len(z)] < rng.random((n, 1))).sum(
        1
    )
    means, y = means[np.arange(n) % len(z)], rng.normal(grid.atoms[picks], 0.35)
    rows = Rows(BinnedLikelihood(kernel, Records(y, y)), means, None)
    target = GridTarget((rows,), grid := grid._replace(log_center=3 * grid.log_center), prior_of(grid), True, True)
    baseline = target.baseline_of(np.zeros(25), 50.0, np.zeros(3))
    tuning, agreements = grid_sweep.initial_tuning(baseline, target), []
    for _ in range(40):
        result = grid_sweep.sweep(baseline, target, tuning, rng)
        baseline = result.state.baseline
        agreements.append(result.acceptances["pooled"])
    assert np.nanmean(agreements) > 0.7
    nodes = choose_nodes(target.terms, *target.measure(baseline), 1.0)
    assert len(build_surrogate(target.terms, grid.atoms, nodes).bins.sizes) < 25 * np.sqrt(n)
