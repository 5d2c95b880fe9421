import numpy as np
import pymc as pm
import pytest

import pymc_dpglm as dp
from pymc_dpglm.distributions import defaults
from pymc_dpglm.distributions.dispersion import QuasiFit
from pymc_dpglm.numerics import families
from pymc_dpglm.numerics.domains import Line
from tests.models import kernel_of, shares

RNG = np.random.default_rng(0)
NOISE, X = RNG.standard_normal(400), RNG.uniform(-1, 1, 400)


def chosen(means, residuals):
    sd = np.sqrt(np.mean(residuals**2))
    return defaults.choose(means + residuals, len(means), Line(), sd, QuasiFit(sd, means, residuals, means + residuals))


@pytest.mark.parametrize(
    ("support", "family"),
    [(None, families.Normal), ((0, None), families.Gamma), ((None, 1), families.Gamma), ((-1, 1), families.Beta)],
)
def test_the_support_chooses_the_kernel(support, family):
    with pm.Model():
        assert isinstance(kernel_of(dp.DPGLM("y", 0.5, support=support, observed=shares()[1])), family)


def test_kernel_and_center_together_have_the_residual_variance():
    rules = chosen(X, NOISE)
    assert rules.kernel_scale**2 + rules.center_scale**2 == pytest.approx(np.mean(NOISE**2))


def test_the_kernel_stays_narrower_than_the_noise_under_a_strong_signal():
    for signal in (10, 100, 1000):
        rules = chosen(signal * X, NOISE)
        assert rules.kernel_scale < 0.95 * NOISE.std()
        assert rules.n_atoms > rules.base.area / rules.kernel_scale * 0.8


@pytest.mark.parametrize("n", [10, 50])
def test_with_few_rows_the_baseline_still_holds_three_quarters_of_the_variance(n):
    rules = chosen(X[:n], NOISE[:n])
    assert rules.center_scale**2 > 2.99 * rules.kernel_scale**2


def test_a_sharp_shape_narrows_the_kernel():
    bimodal = 0.95 * np.sign(RNG.standard_normal(400)) + 0.3 * NOISE
    assert chosen(X, bimodal).kernel_scale < 0.5 * chosen(X, NOISE).kernel_scale


def test_a_far_outlier_widens_the_center_and_not_the_kernel():
    plain, outlier = chosen(X, NOISE), chosen(X, np.append(NOISE[:-1], 30))
    assert outlier.kernel_scale < 1.1 * plain.kernel_scale
    assert outlier.center_scale > 5 * plain.center_scale
    assert outlier.base.stop > 30
