import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from pytensor.compile.ops import wrap_py

import pymc_dpglm as dp
from pymc_dpglm.core.domains import Counts, HalfLine, Interval, Line
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.variable.first_fit import quasi_fit
from tests.models import line, linear, shares


def dispersion(mu, y, support=None, sides=0):
    outcomes = Observations.of(
        y, support or Line(), limits=(np.where(sides < 0, y, -np.inf), np.where(sides > 0, y, np.inf))
    )
    return quasi_fit(pm.modelcontext(None), pt.as_tensor(mu), y.shape, "y", outcomes).dispersion


@pytest.mark.statistical(false_alarms=0.0001)
@pytest.mark.parametrize("side", [-1, 1])
def test_censoring_two_rows_in_five_hardly_changes_it(side):
    """The standard error is 1%, and the wrong variance function costs 5%. Taking limits as outcomes would cost 25%."""
    x, y = shares(4000)
    limit = np.quantile(y, 0.5 + side / 10)
    censored = side * (y - limit) > 0
    for inverse, support in [(pm.math.invlogit, Interval(0.0, 1.0)), (lambda eta: eta, Line())]:
        with pm.Model():
            mu = inverse(linear(x))
            found = dispersion(mu, np.where(censored, limit, y), support, side * censored)
            assert found == pytest.approx(dispersion(mu, y, support), rel=0.1)


def test_it_is_the_pearson_scale_of_the_classical_glm():
    x, y = shares(200)
    X = np.column_stack([np.ones(200), 1990 + 10 * x, (1000 * x) ** 2])
    log = sm.families.links.Log()
    for inverse, support, outcome, family in [
        (lambda eta: eta, Line(), y, sm.families.Gaussian()),
        (pm.math.exp, HalfLine(0.0, 1.0), 1e5 * y, sm.families.Gamma(log)),
        (lambda eta: eta, HalfLine(0.0, 1.0), y, sm.families.Gamma(log)),
        (pm.math.invlogit, Interval(0.0, 1.0), y, sm.families.Binomial()),
        (pm.math.exp, Counts(), np.round(1e4 * y), sm.families.Poisson()),
    ]:
        with pm.Model():
            found = dispersion(inverse(X @ pm.Normal("beta", 0, 1000, shape=3)), outcome, support)
        assert found == pytest.approx(sm.GLM(outcome, X, family).fit(scale="X2").scale ** 0.5, rel=0.05)


@pytest.mark.statistical(false_alarms=0.001)
@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize(("size", "between"), [(2, 1.0), (10, 0.1), (5, 10.0)])
def test_random_effects_neither_vanish_nor_interpolate(centred, size, between):
    """The standard error is at most 6%."""
    rng = np.random.default_rng(0)
    groups = np.arange(300) // size
    y = 3 + rng.normal(0, between, 300 // size)[groups] + rng.normal(0, 1, 300)
    with pm.Model():
        sd = pm.HalfNormal("sd", 1)
        effects = pm.Normal("u", 0, sd, shape=300 // size) if centred else sd * pm.Normal("u", shape=300 // size)
        assert dispersion(pm.Normal("a", 0, 10) + effects[groups], y) == pytest.approx(1, rel=0.2)


@pytest.mark.statistical(false_alarms=0.001)
def test_a_mean_with_a_parameter_for_each_row_leans_on_its_prior():
    """The standard error is 7%."""
    rng = np.random.default_rng(0)
    y = rng.normal(0, 0.2, 150).cumsum() + rng.normal(0, 1, 150)
    with pm.Model():
        walk = pm.GaussianRandomWalk("walk", sigma=0.2, init_dist=pm.Normal.dist(0, 5), shape=150)
        assert dispersion(walk, y) == pytest.approx(1, rel=0.3)


@pytest.mark.statistical(false_alarms=0.002)
def test_a_gaussian_process_and_a_nonlinear_mean_are_fitted():
    """The standard error is 6%."""
    rng = np.random.default_rng(0)
    x, noise = np.linspace(0.1, 10, 150), rng.normal(0, 0.3, 150)
    with pm.Model():
        covariance = pm.HalfNormal("eta", 2) ** 2 * pm.gp.cov.ExpQuad(1, pm.LogNormal("ell"))
        f = pm.gp.HSGP(m=[25], c=1.5, cov_func=covariance).prior("f", x[:, None])
        assert dispersion(f, 2 * np.sin(x) + noise) == pytest.approx(0.3, rel=0.2)
    with pm.Model():
        mu = pm.HalfNormal("top", 10) * x / (pm.LogNormal("half") + x)
        assert dispersion(mu, 25 * x / (3 + x) + noise) == pytest.approx(0.3, rel=0.2)


def test_a_mean_with_no_gradient_asks_for_the_dispersion():
    x, y = line()
    opaque = wrap_py([pt.dvector], [pt.dvector])(np.copy)
    with pm.Model():
        mu = opaque(linear(x))
        with pytest.raises(ValueError, match=r"no gradient.*Pass dispersion="):
            dp.DPGLM("y", mu, observed=y)
        dp.DPGLM("y", mu, observed=y, dispersion=0.5)


def test_a_mean_that_fits_exactly_asks_for_the_dispersion():
    x, _ = line()
    with pm.Model(), pytest.raises(ValueError, match=r"fit the outcomes exactly.*Pass dispersion="):
        dp.DPGLM("y", linear(x), observed=1 + 2 * x)
