import numpy as np
import pytest

from pymc_dpglm.numerics import families, observations, pooling, steering
from tests import plain

KERNELS = [families.Normal(0.05, -np.inf, np.inf), families.Gamma(0.1, 0.0, np.inf), families.Beta(0.1, 0.0, 1.0)]
pytestmark = pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: type(kernel).__name__)


def problem(kernel, n, points=()):
    rng = np.random.default_rng(5)
    atoms, mu = np.sort([*points, *rng.uniform(0.02, 0.98, 40 - len(points))]), rng.uniform(0.3, 0.7, n)
    log_weights = np.where(np.isin(atoms, points), 0.0, rng.normal(0, 1, 40) - 20 * (atoms - 0.5) ** 2)
    y = observations.draw_outcomes(atoms, log_weights, kernel, points, mu, rng)
    return np.stack([atoms, log_weights]), observations.Observations(kernel, mu, y, points)


def gradient_of(baseline, pool):
    gradient = np.zeros_like(baseline)
    steering.add_pooled_gradient(*baseline, pool, gradient)
    return gradient


def test_unpooled_gradient_matches_finite_differences(kernel):
    baseline, rows = problem(kernel, 25)
    steps = 1e-6 * np.eye(80).reshape(80, 2, 1, 40).swapaxes(0, 1)
    up, down = (
        plain.log_density(*(baseline[:, None, None] + sign * steps), kernel, rows.mu, rows.y).sum(-1)
        for sign in (1, -1)
    )
    found = gradient_of(baseline, pooling.pool_rows(rows, 0.0))
    np.testing.assert_allclose(found.ravel(), (up - down) / 2e-6, rtol=1e-4, atol=1e-5)


def test_many_rows_pool_into_few_cells_with_an_error_that_falls_fast_with_their_size(kernel):
    baseline, rows = problem(kernel, 3000)
    pools = [pooling.pool_rows(rows, coarseness) for coarseness in (0.0, 0.35, 0.7)]
    exact, fine, coarse = (gradient_of(baseline, pool) for pool in pools)
    assert len(pools[2].weights) < 1000
    assert pools[2].weights.sum() == pytest.approx(3000)
    assert (np.linalg.norm(fine - exact, axis=1) < 0.02 * np.linalg.norm(exact, axis=1)).all()
    assert np.linalg.norm(fine - exact) < np.linalg.norm(coarse - exact) / 4


def test_censored_and_weighted_rows_and_point_masses_steer_nearly_as_the_real_ones(kernel):
    baseline, rows = problem(kernel, 200, points=(0.0, 0.45))
    sides = 1.0 * (rows.y > 0.65) - ((rows.y < 0.3) & (rows.mu < 0.4))
    y = np.choose(sides.astype(int) + 1, [0.3, rows.y, 0.65])
    rows = observations.Observations(kernel, rows.mu, y, rows.points, sides, 1.0 + np.arange(200) % 3)
    free = np.stack([~np.isin(baseline[0], rows.points), np.ones(40, bool)])
    steps = 1e-6 * np.eye(80).reshape(80, 2, 40) * free
    expected = [rows.log_likelihood(*baseline + step) - rows.log_likelihood(*baseline - step) for step in steps]
    expected, pool = np.reshape(expected, (2, 40)) / 2e-6, pooling.pool_rows(rows, 0.0)
    errors = np.linalg.norm(gradient_of(baseline, pool) * free - expected, axis=1)
    assert (errors < 0.05 * np.linalg.norm(expected, axis=1)).all()
    np.testing.assert_allclose(gradient_of(baseline, pool.tabulated(baseline[0]))[1], expected[1], atol=1e-4)
