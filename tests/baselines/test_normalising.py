import numpy as np
import pytest
from scipy import stats

from pymc_dpglm.baselines.grid.normalising import from_normal, log_slope, to_normal


@pytest.mark.parametrize("shape", [0.2, 1.0, 30.0, 1e6])
def test_the_quantiles_of_a_gamma_variable_go_near_those_of_a_standard_normal(shape):
    scores = np.linspace(-2, 3, 11)
    noise = np.log(stats.gamma(shape).ppf(stats.norm.cdf(scores)) / shape)
    np.testing.assert_allclose(to_normal(noise, shape), scores, atol=0.3 if shape < 1 else 0.06)


@pytest.mark.parametrize("shape", [1e-4, 0.05, 2.0, 1e4])
def test_the_map_has_that_inverse_and_that_slope_far_into_the_tails(shape):
    raw = np.linspace(-40, 40, 81)
    noise = from_normal(raw, shape)
    np.testing.assert_allclose(to_normal(noise, shape), raw, atol=1e-8)
    slopes = (from_normal(raw + 1e-5, shape) - from_normal(raw - 1e-5, shape)) / 2e-5
    np.testing.assert_allclose(log_slope(noise, shape), np.log(slopes), atol=1e-6)
