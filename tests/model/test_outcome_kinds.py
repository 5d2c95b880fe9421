"""Whole fits to bounds, counts, finite scales, censored and weighted outcomes."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import special, stats

import pymc_dpglm as dp
from pymc_dpglm.answers.calibration import leave_one_out_pit
from pymc_dpglm.answers.conditional import prediction_of
from pymc_dpglm.core.graphs import at_start
from tests import plain
from tests.models import flat, kernel_of, linear, sample, shares

PLAIN = {"mode": "FAST_COMPILE"}
X = np.random.default_rng(0).uniform(-1, 1, 300)


def starting_logp(model, **changes):
    return model.compile_logp(model.observed_RVs, sum=False, **PLAIN)(model.initial_point(0) | changes)[0]


def assert_calibrated(conditional):
    """The level is 1%, and the test is conservative, since a fit draws its own residuals towards uniform."""
    assert stats.kstest(leave_one_out_pit(prediction_of(conditional))[1], "uniform").pvalue > 0.01


@pytest.mark.statistical(false_alarms=0.002)
@pytest.mark.slow
def test_a_binary_outcome_gives_the_posterior_of_logistic_regression():
    """Four moments, each within 3.5 Monte Carlo errors of its value by quadrature."""
    x, y = X[:40], 1.0 * (np.random.default_rng(1).random(40) < special.expit(2 * X[:40]))
    grid = np.stack(np.meshgrid(*[np.linspace(-6, 9, 200)] * 2), axis=-1).reshape(-1, 2)
    log_likelihood = stats.bernoulli.logpmf(y, special.expit(grid[:, :1] + grid[:, 1:] * x)).sum(axis=1)
    weights = special.softmax(log_likelihood + stats.norm(0, 3).logpdf(grid).sum(axis=1))
    with pm.Model():
        dp.DPGLM("y", pm.math.invlogit(linear(x)), support=(0, 1), observed=y)
        beta = flat(sample(1000), "beta")
    for found, expected in [(beta, weights @ grid), (beta**2, weights @ grid**2)]:
        errors = [column.std() / np.sqrt(float(az.ess(column[None], method="mean"))) for column in found.T]
        np.testing.assert_array_less(np.abs(found.mean(axis=0) - expected), 3.5 * np.array(errors))


@pytest.mark.statistical(false_alarms=0.01)
@pytest.mark.slow
def test_an_intercept_on_a_finite_scale_with_much_data_gives_the_empirical_distribution():
    """With 50 effective draws, the tolerances are five Monte Carlo errors and three."""
    scores, counts = np.arange(11), np.array([900, 50, 300, 10, 0, 4000, 700, 2500, 40, 200, 1300]) * 10
    with pm.Model():
        mu = 10 * pm.math.invlogit(pm.Normal("intercept"))
        dp.DPGLM("y", mu, support=(0, 10), kernel=dp.kernels.Exact(), weights=counts, observed=scores)
        idata = sample(200)
        fitted = dp.conditional(idata, mu=scores @ counts / counts.sum()).pdf(scores).values[0, :, 0]
        assert_calibrated(dp.conditional(idata))
    np.testing.assert_allclose(fitted.mean(axis=0), counts / counts.sum(), atol=1e-3)
    assert fitted[:, 5].std() == pytest.approx(np.sqrt(0.4 * 0.6 / counts.sum()), rel=0.3)


@pytest.mark.statistical(false_alarms=0.01)
@pytest.mark.slow
def test_zero_costs_get_a_point_mass_and_the_coefficients_describe_the_overall_mean():
    """The share of zeros has a Monte Carlo error of 0.003."""
    rng = np.random.default_rng(2)
    y = 1e-4 * (rng.random(300) < 0.6) * rng.gamma(5, np.exp(0.3 * X) / 5) / 0.6
    with pm.Model():
        dp.DPGLM("y", pm.math.exp(linear(X)), support=(0, None), observed=y)
        idata = sample(200, tune=200)
        fitted, predicted = (
            dp.conditional(idata),
            pm.sample_posterior_predictive(idata, random_seed=0, progressbar=False),
        )
    beta = flat(idata, "beta")
    np.testing.assert_array_less(np.abs(beta.mean(axis=0) - [np.log(1e-4), 0.3]), 3.5 * beta.std(axis=0))
    assert beta.std(axis=0).max() < 0.2
    assert float(fitted.pdf(0).mean()) == pytest.approx((y == 0).mean(), abs=0.02)
    assert float((predicted.posterior_predictive["y"] == 0).mean()) == pytest.approx((y == 0).mean(), abs=0.02)
    assert_calibrated(fitted)


@pytest.mark.parametrize(("support", "sign"), [((0, None), 1), ((0, 1), 1), ((-1, 0), -1)])
@pytest.mark.parametrize("unit", [1e-4, 1e-9])
def test_the_likelihood_leads_a_far_start_down_to_outcomes_with_a_point_mass(support, sign, unit):
    rng = np.random.default_rng(2)
    y = sign * unit * (rng.random(300) < 0.6) * rng.gamma(5, 1 / 3, 300)
    with pm.Model() as model:
        dp.DPGLM("y", sign * pm.math.invlogit(pm.Normal("intercept", 0, 10)), support=support, observed=y)
    logp, point = model.compile_logp(model.observed_RVs, **PLAIN), model.initial_point(0)
    on_the_way = [logp(point | {"intercept": value}) for value in np.arange(0, np.log(unit) + 1, -1.5)]
    assert np.diff(on_the_way).min() > 100


@pytest.mark.statistical(false_alarms=0.01)
@pytest.mark.slow
def test_underdispersed_counts_with_exposure_and_a_missing_one():
    """The sd has a standard error of 6%. A Poisson's would be 80% too large."""
    exposure = 1 + np.arange(300) % 2
    y = np.random.default_rng(3).binomial(10 * exposure, 0.7 * np.exp(0.2 * X)).astype(float)
    y[0] = np.nan
    with pm.Model(), pytest.warns(pm.exceptions.ImputationWarning):
        dp.DPGLM("y", exposure * pm.math.exp(linear(X)), support="count", observed=y)
        idata = sample(200)
        at_seven, fitted = dp.conditional(idata, mu=7.0), dp.conditional(idata)
    assert idata.posterior["y_unobserved"].dtype.kind == "i"
    assert float(at_seven.std().mean()) == pytest.approx(np.sqrt(2.1), rel=0.15)
    assert 0 < float(at_seven.pdf(60).min()) <= float(at_seven.pdf(60).max()) < 1e-10
    assert len(leave_one_out_pit(prediction_of(fitted))[0]) == 299


@pytest.mark.statistical(false_alarms=0.01)
@pytest.mark.parametrize("kernel", [None, dp.kernels.Poisson()])
@pytest.mark.parametrize(("mean", "size"), [(0.1, 1e6), (4, 2), (10_000, 1e9), (10_000, 3)])
def test_default_counts_start_near_the_classical_glm_at_any_mean(mean, size, kernel):
    """The bound is 9 in log likelihood. Estimating the dispersion from the data costs about 1."""
    truth = stats.nbinom(size, size / (size + mean * np.exp(0.3 * X)))
    y = truth.rvs(random_state=4)
    with pm.Model() as model:
        dp.DPGLM("y", pm.math.exp(linear(X)), support="count", kernel=kernel, observed=y)
    assert np.isfinite(starting_logp(model)).all()
    model = remove_value_transforms(model)
    baseline = model.initial_point(0)["y_baseline"]
    if (y == 0).any():  # The weight at zero has no center, so it is set here to the best on a grid.
        trials = [baseline + np.outer([0, change], baseline[0] == 0) for change in np.arange(-6, 6, 0.5)]
    else:
        trials = [baseline]
    logp, point = (
        model.compile_logp(model.observed_RVs, **PLAIN),
        model.initial_point(0) | {"beta": np.array([np.log(mean), 0.3])},
    )
    assert max(logp(point | {"y_baseline": trial}) for trial in trials) > truth.logpmf(y).sum() - 0.03 * len(y)


def test_counts_without_their_support_get_a_hint():
    with pm.Model(), pytest.warns(dp.DataWarning, match='pass support="count"'):
        dp.DPGLM("y", linear(X), observed=np.random.default_rng(5).poisson(3, 300))


def test_a_weight_of_three_equals_three_copies_in_the_defaults_and_the_likelihood():
    (x, y), weights = shares(40), np.arange(40) % 4
    with pm.Model() as weighted:
        dp.DPGLM("y", pm.math.invlogit(linear(x)), support=(0, 1), weights=weights, observed=y)
    with pm.Model() as copied:
        dp.DPGLM("y", pm.math.invlogit(linear(x.repeat(weights))), support=(0, 1), observed=y.repeat(weights))
    assert kernel_of(weighted["y"]).scale == pytest.approx(kernel_of(copied["y"]).scale)
    assert starting_logp(weighted).sum() == pytest.approx(starting_logp(copied).sum())
    for model in (weighted, copied):
        with model:
            reader = dp.CRMStep(compile_kwargs=PLAIN)._sweeps[0]
        baseline, target = reader.read(model.initial_point(0))
        assert target.evaluate(baseline).log_likelihood == pytest.approx(starting_logp(copied).sum())


@pytest.mark.parametrize("kernel", [dp.kernels.Gamma(0.2), dp.kernels.Poisson()])
def test_pm_censored_counts_the_mass_on_each_limit_in_the_model_and_in_the_step(kernel):
    y, lower, upper = np.array([1.0, 2, 3, 3, 4]), np.array([1, 1, 1, -np.inf, 1]), np.array([4, 4, 3, 4, 4])
    with pm.Model() as model:
        baseline = dp.TiltedGammaCRM("baseline", 2.0, base=pm.Uniform.dist(0, 6), n_atoms=8, point_masses=[4])
        dist = dp.DPGLM.dist(2.5, baseline=baseline, kernel=kernel, weights=[1, 1, 2, 1, 1])
        pm.Censored("y", dist, lower, upper, observed=y)
        [value], reader = at_start(model, [baseline]), dp.CRMStep(compile_kwargs=PLAIN)._sweeps[0]
    rows = zip(y, [-1, 0, 1, 0, 1], strict=True)
    expected = np.log([plain.record(*value, kernel_of(model["y"]), (4.0,), 2.5, *row) for row in rows]) * [
        1,
        1,
        2,
        1,
        1,
    ]
    np.testing.assert_allclose(starting_logp(model), expected, atol=1e-8)
    state, target = reader.read(model.initial_point(0))
    assert target.evaluate(state).log_likelihood == pytest.approx(expected.sum())


@pytest.mark.statistical(false_alarms=0.01)
@pytest.mark.slow
def test_a_censored_fit_recovers_the_mean_before_censoring():
    """Ignoring the censoring would shrink the slope by six posterior sds."""
    y = np.random.default_rng(6).normal(1 + X, 0.5)
    with pm.Model():
        dp.DPGLM("y", linear(X), censoring=(0.2, 1.6), observed=y.clip(0.2, 1.6))
        idata = sample(200)
        assert_calibrated(dp.conditional(idata))
        assert dp.diagnose(idata).mixing.loc["log likelihood", "ess_bulk"] > 20
    beta = flat(idata, "beta")
    np.testing.assert_array_less(np.abs(beta.mean(axis=0) - 1), 3.5 * beta.std(axis=0))
    assert beta.std(axis=0).max() < 0.1


def test_what_cannot_be_sampled_is_refused():
    with pm.Model():
        baseline = dp.TiltedGammaCRM("baseline", 1.0, base=pm.Uniform.dist(0, 1), n_atoms=9, point_masses=[0])
        parts = {"baseline": baseline, "kernel": dp.kernels.Beta(0.1)}
        with pytest.raises(TypeError, match="Pass truncation="):
            pm.Truncated("y", dp.DPGLM.dist(0.5, **parts), upper=0.8)
        dp.DPGLM("y", 0.5, observed=[0, 0.3, 0.8], **parts)
        with pytest.raises(ValueError, match="no fixed atoms"):
            dp.CRMStep(algorithm="paper", compile_kwargs=PLAIN)
        dp.DPGLM("z", 0.5, **parts)
        with pytest.raises(ValueError, match="z is not observed"):
            dp.CRMStep()
