"""The default kernel and grid, and the warnings about outcomes that they would fit badly."""

import re

import numpy as np
import pymc as pm
import pytest

import pymc_dpglm as dp
from pymc_dpglm.baselines.first_fit import QuasiFit
from pymc_dpglm.baselines.grid.defaults import choose_defaults
from pymc_dpglm.checks.defaults import of_defaults
from pymc_dpglm.core.domains import Counts, HalfLine, Interval, Line
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.numerics import tilting
from tests.models import kernel_of, shares

RNG = np.random.default_rng(0)
NOISE, X = RNG.standard_normal(400), RNG.uniform(-1, 1, 400)
LINE = Line()


def defaults(means, residuals, support=LINE):
    """The defaults, given the true means as the first fit."""
    y, pearson = means + residuals, residuals / support.spread(means)
    fit = QuasiFit(np.sqrt(np.mean(pearson**2)), means, pearson, y)
    given = {"kernel": None, "dispersion": None, "start": means}
    return choose_defaults("y", Observations.of(y, support), lambda *_: fit, **given)


def chosen(*arguments):
    return defaults(*arguments)[:2]


def findings(*arguments):
    evidence = defaults(*arguments).evidence
    return list(of_defaults("y", evidence.rows, evidence))


def latent_variance(grid, means, phi=(0.0, 0.0, 0.0)):
    log_weights = grid.center(np.array(phi)).eval(mode="FAST_COMPILE")
    return tilting.tilts(grid.atoms, log_weights, np.array(means, dtype=float)).variance


@pytest.mark.parametrize(
    ("support", "family"),
    [(None, "Normal"), ((0, None), "Gamma"), ((None, 1), "Gamma"), ((-1, 1), "Beta")],
)
def test_the_support_chooses_the_kernel(support, family):
    with pm.Model():
        assert type(kernel_of(dp.DPGLM("y", 0.5, support=support, observed=shares()[1]))).__name__ == family


@pytest.mark.parametrize(
    ("support", "means"), [(LINE, X), (HalfLine(0.0, 1.0), np.exp(X)), (Interval(0.0, 1.0), 0.5 + X / 4)]
)
def test_kernel_and_center_together_have_the_classical_variance_function(support, means):
    kernel, grid = chosen(means, 0.1 * NOISE * support.spread(means), support)
    total = latent_variance(grid, means) + kernel.variance(means)
    np.testing.assert_allclose(total, np.mean(NOISE**2) * (0.1 * support.spread(means)) ** 2, rtol=0.03)


def test_phi_multiplies_the_variance_function():
    _, grid = chosen(10 * X, NOISE)
    places, phi = np.interp([-6, 0, 6], grid.atoms, grid.places), (0.2, 0.3, -0.1)
    factors = np.exp(phi[0] + phi[1] * places + phi[2] * (places**2 - 1) / 2)
    np.testing.assert_allclose(
        latent_variance(grid, [-6, 0, 6], phi) / latent_variance(grid, [-6, 0, 6]), factors, rtol=0.02
    )


@pytest.mark.parametrize("signal", [10, 100, 400])
def test_the_grid_resolves_the_noise_under_a_strong_signal(signal):
    kernel, grid = chosen(signal * X, NOISE)
    total = latent_variance(grid, signal * X) + kernel.scale**2
    np.testing.assert_allclose(total, np.mean(NOISE**2), rtol=0.03)


def test_the_kernel_is_narrower_than_the_smallest_local_spread():
    assert chosen(4 * X, 0.45 * np.exp(X) * NOISE)[0].scale < 0.8 * 0.45 * np.exp(-1)


@pytest.mark.parametrize("n", [10, 50])
def test_with_few_rows_the_baseline_still_holds_three_quarters_of_the_variance(n):
    kernel, grid = chosen(X[:n], NOISE[:n])
    assert latent_variance(grid, [0.0]) > 2.99 * kernel.scale**2


def test_a_sharp_shape_narrows_the_kernel():
    bimodal = 0.95 * np.sign(RNG.standard_normal(400)) + 0.3 * NOISE
    assert chosen(X, bimodal)[0].scale < 0.5 * chosen(X, NOISE)[0].scale


def test_a_far_outlier_widens_the_center_and_not_the_kernel():
    plain, outlier = chosen(X, NOISE), chosen(X, np.append(NOISE[:-1], 30))
    assert outlier[0].scale < 1.1 * plain[0].scale
    assert latent_variance(outlier[1], [0.0]) > 20 * latent_variance(plain[1], [0.0])
    assert outlier[1].atoms[-1] > 30


COUNTS = RNG.poisson(RNG.gamma(8, 2, 400)).astype(float)
ROUNDED = np.where(RNG.random(400) < 0.6, 5 * np.round(COUNTS / 5), COUNTS)


@pytest.mark.parametrize(
    ("means", "residuals", "support", "message"),
    [
        (10 + 0 * X, np.append(NOISE[:-1], 9989), LINE, "9999 in row 399"),
        (10 + 0 * X, np.append(NOISE[:-2], [9989, 8989]), HalfLine(0.0, 1.0), "9999 in row 398, 8999 in row 399"),
        (2 * X, 1e-5 * NOISE, LINE, "Pass sigma="),
        (16 + 0 * X, ROUNDED - 16, Counts(), r"heaps at .*10, 15, 20.*kernels.Exact\(\)"),
    ],
)
def test_outcomes_that_the_defaults_would_fit_badly_get_a_warning(means, residuals, support, message):
    [finding] = findings(means, residuals, support)
    assert re.search(message, str(finding))


def test_heavy_tails_and_smooth_counts_get_none():
    for _ in range(20):
        assert not findings(X, RNG.standard_t(3, 400))
        assert not findings(16 + 0 * X, RNG.poisson(RNG.gamma(8, 2, 400)) - 16.0, Counts())
