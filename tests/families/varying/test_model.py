"""`varying=` as users meet it, in `dp.fit` and in a PyMC model."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_dpglm as dp
from pymc_dpglm.regression.specification import build
from tests.frames import SHALLOW, short_fit, unsampled
from tests.kinds import outcomes
from tests.models import sample

pytestmark = pytest.mark.usefixtures("uncompiled")
ARM = np.arange(600) % 2


@pytest.fixture(scope="module")
def costs(uncompiled):
    """Both arms have the mean 3. They have 14% and 40% zeros, and the second's other costs vary more."""
    rng, zeros = np.random.default_rng(0), np.array([0.14, 0.4])[ARM]
    y = (rng.random(600) > zeros) * rng.gamma(shape := np.array([9, 2])[ARM], 3 / (1 - zeros) / shape)
    data = pd.DataFrame({"y": y, "arm": ARM, "noise": rng.normal(size=600)})
    return data, short_fit("y ~ arm", data, 200, tune=60, link="log", varying="arm + noise")


@pytest.mark.statistical(false_alarms=0.001)
def test_each_arm_gets_its_own_share_of_zeros_and_its_own_quantiles(costs):
    """The fit sees the same rows, so it differs from their shares by well under a standard error, which is 0.025."""
    data, fit = costs
    arms = fit.conditional({"arm": [0, 1], "noise": 0})
    for value in (0, 2, 4, 7):
        shares = (data.y <= value).groupby(data.arm).mean()
        np.testing.assert_allclose(arms.table("cdf", value)["mean"], shares, atol=0.05)


def test_printing_says_what_changes_and_the_summary_has_the_mean_alone(costs):
    text = " ".join(repr(costs[1]).split())
    assert "the share of zeros changes with arm;" in text and "nothing clearly changes with noise" in text
    assert list(costs[1].summary().index) == ["Intercept", "arm"]


def test_printing_finds_no_change_in_a_share_that_the_mean_fixes():
    rng = np.random.default_rng(0)
    data = {"x": (x := rng.normal(size=200)), "y": rng.random(200) < stats.norm.cdf(x)}
    assert "the share" not in repr(dp.fit("y ~ x", data, link="logit", varying=True, approximate=True, random_seed=0))


def test_the_models_log_likelihood_is_that_of_the_predictions_also_once_saved(costs, tmp_path):
    data, fit = costs
    fit.save(tmp_path / "fit.nc")
    loaded = dp.load(tmp_path / "fit.nc")
    loaded.idata = loaded.idata.isel(draw=slice(5))
    expected = fit.conditional().log_likelihood(data.y)[:, :5]
    np.testing.assert_allclose(loaded.compute_log_likelihood().log_likelihood["y"], expected, atol=1e-7)


@pytest.mark.statistical(false_alarms=0.001)
def test_predictive_draws_follow_the_fitted_distributions(costs):
    fit, rng = costs[1], np.random.default_rng(1)
    few = fit.idata.isel(draw=slice(4))
    y = (
        pm.sample_posterior_predictive(few, fit.model, random_seed=0, progressbar=False)
        .posterior_predictive["y"]
        .values[0]
    )
    centiles = np.array([fit.conditional().centile(each).values[0, k] for k, each in enumerate(y)])
    assert stats.kstest((centiles * np.where(y > 0, 1, rng.random(y.shape))).ravel(), "uniform").pvalue > 0.001


@pytest.mark.slow
@pytest.mark.statistical(false_alarms=0.001)
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_a_plain_sample_finds_a_spread_that_differs_and_predicts_at_new_data(sampler):
    """The ratio of two standard deviations of 150 rows each has a relative standard error of 8%."""
    if sampler == "nutpie":
        pytest.importorskip("nutpie")
    y = np.random.default_rng(0).normal(ARM[:300], 1 + ARM[:300])
    with pm.Model():
        X, beta = pm.Data("X", ARM[:300, None]), pm.Normal("beta", 0, 3, shape=2)
        dp.DPGLM("y", beta[0] + beta[1] * X[:, 0], varying=X, observed=y)
        depth = {"nuts": {"max_treedepth": 4, "early_max_treedepth": 4}} if sampler == "pymc" else {}
        idata = sample(60, tune=120, nuts_sampler=sampler, **depth)
        sds = dp.conditional(idata, data={"X": [[0], [1]]}).table("std")["mean"]
        assert dp.diagnose(idata).rows_beyond == 0
    assert sds[1] / sds[0] == pytest.approx(y[1::2].std() / y[::2].std(), rel=0.25)


@pytest.mark.slow
@pytest.mark.statistical(false_alarms=0.001)
def test_groups_get_spreads_of_their_own_and_the_population_mixes_new_ones():
    rng, g = np.random.default_rng(0), np.arange(12).repeat(40)
    sds = np.resize([0.6, 1.6], 12)
    fit = short_fit("y ~ 1", {"y": rng.normal(0, sds[g]), "g": g}, 30, tune=70, varying="(1 | g)", **SHALLOW)
    found = fit.conditional({"g": np.arange(12)}).table("std")["mean"]
    assert found[::2].max() < found[1::2].min()
    assert "sd(spread_Intercept | g)" in fit.summary().index
    new = fit.conditional({"g": np.arange(100, 600)}, new_groups=True).average().table("exceedance", 1.5)["mean"]
    assert fit.conditional({"other": [0]}).table("exceedance", 1.5)["mean"].item() == pytest.approx(
        new.item(), abs=0.01
    )


def test_true_takes_the_means_terms_and_smooths_and_its_offsets_as_columns():
    formula = "count ~ arm + s(x, k=4) + offset(log(end)) + (1 | g)"
    model = build(*unsampled(formula, outcomes(), link="log", support="count", varying=True))
    assert model.coords["varying_coefficient"] == ("Intercept", "arm[T.b]", "x", "log(end)", "s(x)[1]", "s(x)[2]")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": "x"}, "belong to different models"),
        ({"sigma": "auto"}, "belong to different models"),
        ({"varying": 3}, "right side of a formula"),
        ({"varying": "offset(x)"}, "as an ordinary term"),
        ({"varying": "0 + x"}, "needs an intercept"),
        ({"step": "laplace"}, "belongs to the tilted model"),
        ({"kernel": dp.kernels.Normal(pm.HalfNormal.dist())}, "scale is random"),
        ({"varying": None, "sigma": "x", "kernel": dp.kernels.Exact()}, "pass varying="),
    ],
)
def test_what_cannot_vary_is_refused_with_the_way_out(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        unsampled("real ~ x", outcomes(), **{"varying": True} | options)


@pytest.mark.parametrize(
    ("varying", "message"),
    [
        (lambda: ARM, r"x\[:, None\]"),
        (lambda: np.full((600, 1), np.nan), "missing"),
        (lambda: pm.Normal("b", shape=(600, 1)), "must be data"),
    ],
)
def test_a_term_refuses_columns_that_it_cannot_use(varying, message):
    with pm.Model(), pytest.raises((TypeError, ValueError), match=message):
        dp.DPGLM("y", 0.0, varying=varying(), observed=np.sin(np.arange(600)))
