import numpy as np
import pytest
from scipy import stats

from pymc_dpglm.numerics import families, mixture, observations
from pymc_dpglm.numerics.mixture import Rows
from tests import plain

KERNELS = [
    families.Normal(0.05, -np.inf, np.inf),
    families.Gamma(0.08, -0.5, np.inf),
    families.Gamma(0.08, -np.inf, 1.5),
    families.Beta(0.08, -0.5, 1.5),
    families.Uniform(0.06, -np.inf, np.inf),
    families.Triangular(0.06, -np.inf, np.inf),
    families.Epanechnikov(0.06, -np.inf, np.inf),
]
pytestmark = pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: f"{type(kernel).__name__}{kernel[1:]}")


def problem(kernel, n=200):
    """A rough baseline on (0, 1), and rows of which a sixth lie beyond its atoms."""
    rng = np.random.default_rng(3)
    atoms, log_weights = np.sort(rng.random(70)), rng.normal(0, 3, 70)
    mu = rng.uniform(-0.1, 1.1, n)
    return atoms, log_weights, Rows(kernel, mu, observations.draw_outcomes(atoms, log_weights, kernel, (), mu, rng))


def test_log_density_matches_the_plain_twin_also_far_in_the_tails(kernel):
    atoms, log_weights, rows = problem(kernel)
    for y in (rows.y, np.linspace(-0.499, 1.499, 200)):
        logp, _ = mixture.log_density(atoms, log_weights, rows._replace(y=y))
        np.testing.assert_allclose(
            logp, plain.log_density(atoms, log_weights, kernel, rows.mu, y), atol=1e-7, rtol=1e-9
        )


def test_gradients_match_finite_differences(kernel):
    atoms, log_weights, (_, mu, y, _) = problem(kernel)
    rows, h = Rows(kernel, mu, y), 1e-8

    def central(at):
        return (plain.log_density(atoms, log_weights, *at(h)) - plain.log_density(atoms, log_weights, *at(-h))) / (
            2 * h
        )

    expected = [
        central(lambda d: (kernel, mu + d, y)),
        central(lambda d: (kernel, mu, y + d)),
        central(lambda d: (kernel._replace(scale=kernel.scale + d), mu, y)),
    ]
    found = [mixture.log_density(atoms, log_weights, rows)[1], *mixture.kernel_scores(atoms, log_weights, rows)]
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


def test_draws_follow_the_cdf(kernel):
    atoms, log_weights, rows = problem(kernel, 3000)
    assert stats.kstest(plain.cdf(atoms, log_weights, *rows[:3]), "uniform").pvalue > 1e-3


def test_labels_follow_the_posterior_of_z(kernel):
    atoms, log_weights, _ = problem(kernel)
    rows = Rows(kernel, np.full(20_000, 0.5), np.full(20_000, atoms[40] + 0.01))
    labels = mixture.draw_labels(atoms, log_weights, rows, (np.arange(20_000) + 0.5) / 20_000)
    expected = np.exp(plain.latent(atoms, log_weights, 0.5)[1] + plain.log_kernel(kernel, rows.y[0], atoms))
    np.testing.assert_allclose(np.bincount(labels, minlength=70) / 20_000, expected / expected.sum(), atol=1e-4)


def test_density_is_continuous_at_the_outermost_atom(kernel):
    atoms, log_weights, _ = problem(kernel)
    rows = Rows(kernel, atoms[-1] + np.array([-1e-10, 0, 1e-10]), np.full(3, atoms[-1] + 0.01))
    assert np.ptp(mixture.log_density(atoms, log_weights, rows)[0]) < 1e-5


def test_impossible_inputs_have_zero_density_and_no_nan(kernel):
    atoms, log_weights, _ = problem(kernel)
    bounded = kernel._replace(lower=-0.5) if kernel.upper == np.inf else kernel
    outside = -1.0 if bounded.lower > -1 else 2.0
    rows = Rows(bounded, np.array([outside, np.nan, np.inf, 0.5, 0.5]), np.array([0.5, 0.5, 0.5, np.inf, np.nan]))
    logp, slope = mixture.log_density(atoms, log_weights, rows)
    np.testing.assert_array_equal([logp, slope], [[-np.inf] * 5, [0] * 5])
