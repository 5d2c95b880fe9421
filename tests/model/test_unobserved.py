"""A DPGLM with a dispersion and nothing observed, which `pm.observe` later turns into a fit."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_dpglm as dp
from pymc_dpglm.posterior.terms import find_term
from tests.models import flat, line, linear, sample

X, Y = line(100)
pytestmark = pytest.mark.usefixtures("uncompiled")


@pytest.mark.parametrize(
    ("link", "options"),
    [
        (lambda eta: eta, {"censoring": (None, 2.0)}),
        (pm.math.exp, {"support": (0, None)}),
        (pm.math.exp, {"support": "count"}),
        (pm.math.invlogit, {"support": (0, 1)}),
        (pm.math.invlogit, {"trials": 10}),
    ],
)
def test_the_grid_covers_the_means_that_the_prior_draws(link, options):
    with pm.Model() as model:
        dp.DPGLM("y", mu := link(linear(X) / 3), dispersion=0.4, **options)
    means, baseline = pm.draw([mu, find_term(model, "y").baseline], 200, random_seed=1)
    atoms = baseline[0, 0]
    assert ((means > atoms.min()) & (means < atoms.max())).mean() > 0.99


def test_with_sigma_the_width_of_the_prior_does_not_matter():
    with pm.Model() as model:
        dp.DPGLM("y", 1000 * linear(X), sigma=pm.HalfNormal("sd"), dispersion=0.5)
    assert np.isfinite(pm.observe(model, {"y": Y}).point_logps()["y"])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: {"mu": 1000 * linear(X)}, "Narrow the priors"),
        (lambda: {"mu": pm.Flat("a") + X}, "improper"),
        (lambda: {"mu": -1.0, "support": (0, None)}, "outside the support"),
        (lambda: {"mu": linear(X), "kernel": dp.kernels.Exact()}, "needs a baseline="),
        (lambda: {"mu": linear(X), "dispersion": None}, "its dispersion="),
    ],
)
def test_a_grid_that_cannot_be_set_is_refused(build, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        dp.DPGLM("y", **{"dispersion": 0.5} | build())


@pytest.mark.slow
@pytest.mark.statistical(false_alarms=0.003)
@pytest.mark.filterwarnings("error::pymc_dpglm.SamplingWarning")
def test_once_observed_it_finds_the_line_and_the_spread_of_censored_outcomes():
    with pm.Model() as model:
        dp.DPGLM("y", linear(X), dispersion=0.7, censoring=(None, 2.5))
    with pm.observe(model, {"y": np.minimum(Y, 2.5)}):
        idata = sample()
        draws = np.column_stack([flat(idata, "beta"), dp.conditional(idata, mu=1.0).std().values.ravel()])
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - [1, 2, 0.5]), 3.5 * draws.std(axis=0))
    assert draws[:, 1].std() == pytest.approx(stats.linregress(X, Y).stderr, rel=0.4)
