import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_dpglm as dp
from tests import plain
from tests.models import kernel_of

PLAIN = {"mode": "FAST_COMPILE"}
BASELINE = np.array([[0.5, 0.15, 0.85, 0.3, 0.7, 0.4], [0.0, -1.0, -2.0, 0.5, 1.0, -0.5]])
MEANS = np.array([0.1, 0.2, 0.45, 0.6, 0.8, 0.9])
CASES = [
    (dp.kernels.Normal, None),
    (dp.kernels.Gamma, (-1, None)),
    (dp.kernels.Gamma, (None, 2)),
    (dp.kernels.Beta, (-1, 3)),
    (dp.kernels.Uniform, None),
    (dp.kernels.Triangular, (0, 1)),
    (dp.kernels.Epanechnikov, None),
]
every_kernel = pytest.mark.parametrize(("kernel", "support"), CASES)


@every_kernel
def test_logp_and_both_tails_match_the_plain_twin(kernel, support):
    dist = dp.DPGLM.dist(MEANS, support=support, baseline=BASELINE, kernel=kernel(0.12))
    y = MEANS + np.array([[-0.07], [0.03], [0.3]])
    twin = (*BASELINE, kernel_of(dist), MEANS, y)
    with np.errstate(divide="ignore", invalid="ignore"):
        logp, logcdf, logccdf = (
            function(dist, y).eval(**PLAIN) for function in (pm.logp, pm.logcdf, pm.logprob.basic.logccdf)
        )
    np.testing.assert_allclose(logp, plain.log_density(*twin), atol=1e-8)
    np.testing.assert_allclose(np.exp(logcdf), plain.cdf(*twin), atol=1e-8)
    np.testing.assert_allclose(np.exp(logccdf), 1 - plain.cdf(*twin), atol=1e-8)


@pytest.mark.parametrize(
    ("function", "mode"), [(pm.logp, "NUMBA"), (pm.logp, "FAST_COMPILE"), (pm.logcdf, "FAST_COMPILE")]
)
def test_graph_gradients_match_finite_differences(function, mode):
    parameters = pt.dvector()
    dist = dp.DPGLM.dist(MEANS + parameters[0], baseline=BASELINE, kernel=dp.kernels.Normal(parameters[1]))
    total = (function(dist, MEANS + parameters[2]) * np.arange(1, 7)).sum()
    compiled = pm.compile([parameters], [total, pytensor.grad(total, parameters)], mode=mode)
    at = np.array([0.01, 0.1, 0.05])
    with np.errstate(divide="ignore", invalid="ignore"):
        differences = [(compiled(at + step)[0] - compiled(at - step)[0]) / 2e-6 for step in 1e-6 * np.eye(3)]
        np.testing.assert_allclose(compiled(at)[1], differences, rtol=1e-5)


@pytest.mark.statistical(false_alarms=0.001)
@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_draws_follow_the_cdf_and_differ_from_call_to_call(mode):
    dist = dp.DPGLM.dist(MEANS, baseline=BASELINE, kernel=dp.kernels.Beta(0.1), size=(100, 6))
    draws = pm.draw(dist, 5, random_seed=0, mode=mode)
    assert draws.shape == (5, 100, 6)
    assert len(np.unique(draws)) == draws.size
    assert stats.kstest(plain.cdf(*BASELINE, kernel_of(dist), MEANS, draws).ravel(), "uniform").pvalue > 1e-3


def test_a_mean_outside_the_support_has_no_density_and_no_draws():
    dist = dp.DPGLM.dist(np.array([0.5, 1.5]), baseline=BASELINE, kernel=dp.kernels.Beta(0.1))
    assert pm.logp(dist, 0.5).eval(**PLAIN)[1] == -np.inf
    with pytest.raises(ValueError, match="outside the support"):
        pm.draw(dist, **PLAIN)


def test_a_mean_that_rounded_onto_a_bound_draws_that_bound():
    dist = dp.DPGLM.dist(np.array([0.0, 1.0]), baseline=BASELINE, kernel=dp.kernels.Beta(0.1))
    np.testing.assert_array_equal(pm.draw(dist, **PLAIN), [0, 1])
