"""The shifted model from a formula, and the choice between it and the tilted one."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_dpglm as dp
from pymc_dpglm.answers.conditional import prediction_of
from pymc_dpglm.answers.leave_one_out import leave_one_out
from pymc_dpglm.fitting import selecting
from pymc_dpglm.regression.selection import Selection
from pymc_dpglm.regression.specification import build
from tests.frames import SHALLOW, children, short_fit, unsampled
from tests.models import flat

DATA = children()
DATA["wide"] = DATA.score + (DATA.sex == "m") * np.random.default_rng(1).normal(0, 2, 96)
NEW = pd.DataFrame({"age": [40.0, 60, 60], "sex": ["m", "f", "m"], "hours": [1.5, 2, 2.5], "child": [3, 0, 3]})
pytestmark = pytest.mark.usefixtures("uncompiled")


@pytest.fixture(scope="module")
def fit():
    return short_fit("wide ~ s(age, k=4) + (1 | child)", DATA, 30, sigma="sex + offset(log(hours))", **SHALLOW)


def test_the_summary_has_sigmas_coefficients_and_predictions_have_its_spread(fit):
    assert list(fit.summary().index[-3:]) == ["sigma_Intercept", "sigma_sex[T.m]", "sd(sigma_slopes)"]
    assert "log(sigma) ~ sex + offset(log(hours))" in repr(fit)
    sigma = np.exp(flat(fit.idata, "sigma_beta") @ [[1, 1, 1], NEW.sex == "m"]) * NEW.hours.to_numpy()
    np.testing.assert_allclose(fit.conditional(NEW).std()[0], sigma)
    population = fit.conditional(NEW.drop(columns="child")).std()[0]
    np.testing.assert_allclose(population, np.hypot(sigma, flat(fit.idata, "child_sd")), rtol=1e-6)
    new = fit.conditional(NEW.assign(child="next"), new_groups=True)
    np.testing.assert_allclose(new.std()[0], sigma)


def test_predictions_at_the_fitted_rows_are_the_models_own(fit):
    np.testing.assert_allclose(
        fit.conditional().log_likelihood(DATA.wide), fit.compute_log_likelihood().log_likelihood["y"]
    )


@pytest.mark.filterwarnings("ignore::pymc_dpglm.SamplingWarning")
def test_the_leave_one_out_score_is_arvizs(fit):
    expected = az.loo(fit.compute_log_likelihood(), pointwise=True, reff=1.0)
    found = leave_one_out(prediction_of(fit.conditional()).draws, fit._specification.data.observations)
    np.testing.assert_allclose(found, getattr(expected, "elpd_i", None) if pm.__version__ > "6" else expected.loo_i)


def test_a_row_that_is_certain_in_every_draw_scores_zero(fit):
    data = fit._specification.data.observations
    lower = np.where(np.arange(96) == 0, -1e6, data.y)
    censored = data.updated(intervals=(lower, np.where(lower < data.y, np.inf, data.y)))
    found, others = (leave_one_out(prediction_of(fit.conditional()).draws, each) for each in (censored, data))
    np.testing.assert_allclose(found, [0, *others[1:]], atol=1e-12)


@pytest.mark.statistical(false_alarms=0.003)
@pytest.mark.parametrize("sigma", ["age + sex", "0 + sex + age"])
def test_the_slopes_share_one_normal_prior_on_standardised_columns(sigma):
    model = build(*unsampled("score ~ age", DATA, sigma=sigma))
    beta, tau = pm.draw([model["sigma_beta"], model["sigma_slopes_tau"]], 400, random_seed=0)
    level = beta @ model["sigma_X"].get_value().mean(axis=0)
    residuals = DATA.score - np.polyval(np.polyfit(DATA.age, DATA.score, 1), DATA.age)
    slope = beta[:, model.coords["sigma_coefficient"].index("age")] * DATA.age.std(ddof=0)
    for draws, prior in [
        (level, stats.norm(np.log(residuals.std(ddof=0)))),
        (tau, stats.expon(0, 0.15)),
        (slope / tau, stats.norm()),
    ]:
        assert stats.kstest(draws, prior.cdf).pvalue > 1e-3


@pytest.mark.statistical(false_alarms=0.01)
def test_the_rough_fit_finds_a_curve_and_a_spread_to_start_from():
    """The log of sigma has a standard error of 0.02."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, 2000)
    data = {"x": x, "y": np.sin(8 * x) + 0.1 * np.exp(2 * x) * rng.normal(size=2000)}
    spec, by_parameter = unsampled("y ~ s(x)", data, sigma="x")
    (mean, sigma), matrices = spec.predictors, by_parameter["mu"]
    beta, (rotation, information, score, coupling, tau) = mean.fixed.matrix @ mean.fixed.start, mean.smooths[0].rough
    curve = matrices.X @ beta + matrices.smooths[0] @ rotation @ ((score - coupling @ beta) / (information + tau**-2))
    assert np.sqrt(np.mean((curve - np.sin(8 * x)) ** 2)) < 0.05
    assert sigma.fixed.estimate == pytest.approx(np.log(0.1) + 2 * x.mean(), abs=0.05)


@pytest.mark.parametrize(
    ("gain", "kept", "words"), [(-5, "tilted", "by 5.0"), (0.5, "tilted", "tie"), (5, "shifted", "by 5.0")]
)
def test_the_better_model_is_kept_and_a_tie_goes_to_tilting(gain, kept, words):
    copies, noise = np.array([2.0, 2, 0]), np.array([1, -1, np.nan])
    selection = Selection.between(np.zeros(3), gain / 4 + noise, copies)
    assert selection == (kept, gain, 2.0, None)
    assert words in str(selection)


@pytest.mark.slow
def test_auto_gives_sigma_the_means_fixed_terms_and_keeps_the_better(monkeypatch, tmp_path):
    def favouring_shifts(draws, data):
        return np.full(len(data.y), 0.1 * ("sigma" in draws.term.own))

    monkeypatch.setattr(selecting, "leave_one_out", favouring_shifts)
    short_fit("score ~ 0 + age + offset(hours)", DATA, 5, sigma="auto", step="laplace", **SHALLOW | {"tune": 0}).save(
        tmp_path / "f"
    )
    fit = dp.load(tmp_path / "f")
    assert list(fit.summary().index) == ["age", "sigma_Intercept", "sigma_age", "sd(sigma_slopes)"]
    assert "kept the shifted model: by LOO, its elpd is higher by 9.6" in repr(fit)


def test_auto_tilts_where_nothing_else_applies_and_says_so():
    fit = short_fit("I(score > 4) ~ age", DATA, 5, link="logit", sigma="auto", step="laplace")
    assert "kept the tilted model, the only one that applies: I(score > 4) is discrete" in repr(fit)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("floor(score) ~ age", {"support": "count"}, "is discrete.*Leave sigma out"),
        ("floor(score) ~ age", {"support": (0, 9), "kernel": dp.kernels.Exact()}, "is discrete"),
        ("cbind(child, 12 - child) ~ age", {}, "is discrete"),
        ("pmax(score - 3, 0) ~ age", {"link": "log"}, "on a bound of its support.*limit of detection"),
        ("I(2 * age) ~ age", {}, "no spread for sigma"),
        ("score ~ age", {"dispersion": 1.0}, "dispersion= belongs to the tilted model"),
        ("score ~ age", {"sigma": "0 + age"}, "needs an intercept"),
        ("score ~ age", {"sigma": 2.0}, "right side of a formula"),
        ("score ~ age", {"sigma": "age", "priors": {"sigma_age": pm.Normal.dist()}}, r"sd\(sigma_slopes\)"),
        ("score ~ age", {"sigma": None, "varying": False, "nuts_sampler": "nutpie"}, "needs a model with sigma="),
    ],
)
def test_what_cannot_be_shifted_is_refused_with_the_way_out(formula, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dp.fit(formula, DATA, **{"sigma": "1"} | options)


@pytest.mark.slow
@pytest.mark.statistical(false_alarms=0.005)
def test_random_effects_in_sigma_find_each_groups_spread(tmp_path):
    """With 40 rows a group, the log of its sd has a standard error of 0.11, and their spread one of 0.03."""
    rng, g = np.random.default_rng(0), np.arange(20).repeat(40)
    effects, x = rng.normal(0, 0.5, 20), rng.normal(size=800)
    data = {"g": g, "x": x, "y": x + np.exp(effects)[g] * rng.normal(size=800)}
    short_fit("y ~ x", data, 150, sigma="(1 | g)", nuts={"max_treedepth": 5}).save(tmp_path / "fit.nc")
    fit = dp.load(tmp_path / "fit.nc")
    assert fit.summary().loc["sd(sigma_Intercept | g)", "mean"] == pytest.approx(effects.std(ddof=1), abs=0.12)
    in_groups = fit.conditional({"x": 0, "g": np.arange(20)}).std().mean(("chain", "draw"))
    np.testing.assert_allclose(np.log(in_groups), effects, atol=0.42)
    # The population's variance is the mean of a log-normal.
    level, sd = (fit.idata.posterior[name].values.ravel() for name in ("sigma_beta", "sigma_g_sd"))
    np.testing.assert_allclose(fit.conditional({"x": [0]}).std().values.ravel(), np.exp(level + sd**2), rtol=1e-4)
