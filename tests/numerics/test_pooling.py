import numpy as np
import pytest

from pymc_dpglm.numerics import families, mixture, pooling
from tests import plain

KERNELS = [families.Normal(0.05, -np.inf, np.inf), families.Gamma(0.1, 0.0, np.inf), families.Beta(0.1, 0.0, 1.0)]
pytestmark = pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: type(kernel).__name__)


def problem(kernel, n):
    rng = np.random.default_rng(5)
    atoms, mu = np.sort(rng.uniform(0.02, 0.98, 40)), rng.uniform(0.3, 0.7, n)
    log_weights = rng.normal(0, 1, 40) - 20 * (atoms - 0.5) ** 2
    return np.stack([atoms, log_weights]), mixture.Rows(
        kernel, mu, mixture.draw_outcomes(atoms, log_weights, kernel, mu, rng)
    )


def gradient_of(baseline, pool):
    gradient = np.zeros_like(baseline)
    pooling.add_pooled_gradient(*baseline, pool, gradient)
    return gradient


def test_unpooled_gradient_matches_finite_differences(kernel):
    baseline, rows = problem(kernel, 25)
    steps = 1e-6 * np.eye(80).reshape(80, 2, 1, 40).swapaxes(0, 1)
    up, down = (plain.log_density(*(baseline[:, None, None] + sign * steps), *rows).sum(-1) for sign in (1, -1))
    found = gradient_of(baseline, pooling.pool_rows(rows, 0.0))
    np.testing.assert_allclose(found.ravel(), (up - down) / 2e-6, rtol=1e-4, atol=1e-5)


def test_pooling_many_rows_keeps_the_gradient_in_few_cells(kernel):
    baseline, rows = problem(kernel, 3000)
    pool = pooling.pool_rows(rows, 0.7)
    exact = gradient_of(baseline, pooling.pool_rows(rows, 0.0))
    assert len(pool.weights) < 1000
    assert pool.weights.sum() == pytest.approx(3000)
    assert (np.linalg.norm(gradient_of(baseline, pool) - exact, axis=1) < 0.05 * np.linalg.norm(exact, axis=1)).all()
