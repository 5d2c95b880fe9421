"""The integrator and its surrogate. A wrong force passes an invariance test, so the gradient is checked here."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy import special, stats

from pymc_dpglm import kernels
from pymc_dpglm.core.records import Records
from pymc_dpglm.steps.binning import BinnedLikelihood, Rows, build_surrogate, choose_nodes
from pymc_dpglm.steps.grid import sweep as grid_sweep
from pymc_dpglm.steps.grid.dynamics import Dynamics, trajectory
from pymc_dpglm.steps.grid.target import GridTarget, prior_of
from pymc_dpglm.steps.truncated import hamiltonian as hamiltonian_free
from pymc_dpglm.steps.truncated.dynamics import FreeDynamics, free_trajectory
from tests import plain
from tests.steps.world import GRIDS, WORLDS, grid_log_weights, small_grid


def set_up(name, seed=0):
    """A state, its target, its metric, and a surrogate with a node at every mean, which is then exact."""
    world, rng = GRIDS[name], np.random.default_rng(seed)
    target = world.draw_target(baseline := world.draw_baseline(rng), rng)
    nodes = np.union1d(world.means, np.add(world.means, 1e-3))  # No two means then share a bin.
    surrogate = build_surrogate(target.terms, world.grid.atoms, nodes)
    return baseline, target, grid_sweep.initial_tuning(baseline, target).metric, surrogate


class Evaluated(NamedTuple):
    values: np.ndarray
    alpha: float
    log_density: float
    log_jacobian: float
    gradient: np.ndarray


def point_at(position, baseline, target, metric, surrogate):
    dynamics = Dynamics.of(baseline.alpha, target.prior_given(baseline), metric.whitening, surrogate)
    value, _, _ = trajectory(dynamics, position.copy(), 0 * position, gradient := 0 * position, 0.0, 0)
    return Evaluated(dynamics.values, dynamics.alpha_at(position), value, dynamics.log_jacobian[0], gradient)


def differences(function, position, size=1e-6):
    steps = size * np.eye(position.size).reshape(-1, *position.shape)
    return np.reshape([function(position + step) - function(position - step) for step in steps], position.shape) / (
        2 * size
    )


@pytest.mark.parametrize("name", GRIDS)
def test_the_gradient_on_a_grid_matches_finite_differences(name):
    baseline, target, metric, _ = given = set_up(name)
    position = np.random.default_rng(1).normal(target.position(baseline, metric), 0.3)
    expected = differences(lambda place: point_at(place, *given).log_density, position, 1e-5)
    np.testing.assert_allclose(point_at(position, *given).gradient, expected, atol=1e-5, rtol=1e-5)
    assert np.abs(expected).max() > 0.1


@pytest.mark.parametrize("name", ["paper", "beta", "shared", "point masses", "censored", "poisson", "finite scale"])
def test_the_gradient_in_free_atoms_and_their_jumps_matches_finite_differences(name):
    rng = np.random.default_rng(0)
    target = WORLDS[name].draw_target(baseline := WORLDS[name].draw_baseline(rng), rng)
    start, slots, knots, surrogate = hamiltonian_free.set_up(baseline, target, np.array([0.2, 0.35, 0.5]))
    slots = slots._replace(floors=slots.floors - 1)

    def at(position):
        dynamics = FreeDynamics(slots, knots, surrogate, surrogate.atoms.argsort())
        return free_trajectory(dynamics, position.copy(), 0 * position, forces := 0 * position, 0.0, 0)[0], forces

    moving = slots.strides > 0
    expected = differences(lambda position: at(np.where(moving, position, start))[0], start)
    np.testing.assert_allclose(at(start)[1][moving] / slots.strides[moving], expected[moving], atol=1e-4, rtol=1e-4)
    assert moving[1].any() == (name not in ("paper", "finite scale"))


@pytest.mark.parametrize("name", GRIDS)
def test_with_a_node_at_every_mean_the_integrator_sees_the_real_posterior(name):
    baseline, target, metric, _ = given = set_up(name)
    start, found = target.position(baseline, metric), []
    for position in np.random.default_rng(1).normal(start, 0.5, (4, len(start))):
        state = target.evaluate(target.baseline_at(*(point := point_at(position, *given))[:2], baseline))
        found.append(point.log_density - point.log_jacobian - state.log_rest - state.log_likelihood)
    assert np.ptp(found) < 1e-5
    np.testing.assert_allclose(
        target.baseline_at(*point_at(start, *given)[:2], baseline).fixed, baseline.fixed, atol=1e-8
    )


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
    baseline, target, metric, surrogate = set_up("grid")
    start = target.position(baseline, metric)
    dynamics = Dynamics.of(baseline.alpha, target.prior, metric.whitening, surrogate)
    position, momentum = start.copy(), np.random.default_rng(1).standard_normal(len(start))
    out = trajectory(dynamics, position, momentum, 0 * start, 0.1, 20)
    assert np.abs(position - start).max() > 1
    back = trajectory(dynamics, position, -momentum, 0 * start, 0.1, 20)
    np.testing.assert_allclose(position, start, atol=1e-7)
    assert back == pytest.approx((out[1], out[0], -out[2]), abs=1e-7)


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
