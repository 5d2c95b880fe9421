"""One fit to imputed copies of a data set."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.imputation.mice import MICEData

import pymc_dpglm as dp
from tests.frames import children, short_fit, unsampled

pytestmark = pytest.mark.usefixtures("uncompiled")


@pytest.mark.statistical(false_alarms=0.01)
def test_the_pooled_draws_follow_rubins_rules():
    """Rubin adds a share 1 / m of the variance between m copies, which pooling leaves out."""
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 300))
    y = x + z + rng.normal(size=300)
    np.random.seed(0)  # noqa: NPY002 (statsmodels draws from the global generator)
    imputer = MICEData(pd.DataFrame({"y": y, "x": np.where(rng.random(300) < 0.3 + 0.3 * (y > 0), np.nan, x), "z": z}))
    copies = [imputer.next_sample().copy() for _ in range(10)]
    lines = [smf.ols("y ~ x + z", each).fit() for each in copies]
    estimates, within = np.array([line.params for line in lines]), np.mean([line.bse**2 for line in lines], axis=0)
    errors = np.sqrt(within + 1.1 * estimates.var(axis=0, ddof=1))
    summary = short_fit("y ~ x + z", copies, 300, approximate=True).summary()[:3]
    np.testing.assert_allclose((summary["mean"] - estimates.mean(axis=0)) / errors, 0, atol=0.5)
    np.testing.assert_allclose(summary["sd"], errors, rtol=0.15)


def test_mixing_is_judged_within_copies_and_the_fit_is_saved_whole(tmp_path):
    data = children()
    copies = [data, data.assign(age=120 - data.age)]  # Their slopes have opposite signs.
    short_fit("score ~ age", copies, 40, chains=2).save(tmp_path / "fit.nc")
    fit = dp.load(tmp_path / "fit.nc")
    assert fit.idata.posterior.sizes["chain"] == 4 and "pooled over 2 imputations" in " ".join(repr(fit).split())
    assert fit.summary()["r_hat"].max() < 1.3 and fit.diagnose().mixing.loc["Intercept", "r_hat"] < 1.3
    assert not any("mode" in problem for problem in fit.diagnose().problems)
    found = fit.compute_log_likelihood().log_likelihood["y"]
    np.testing.assert_allclose(found[2:], fit.conditional(copies[1]).log_likelihood(data.score)[2:], atol=1e-7)


def test_knots_come_from_all_copies_together():
    copies = [children(seed=seed) for seed in range(2)]
    pooled, stacked = (unsampled("score ~ s(age)", data)[0] for data in (copies, pd.concat(copies)))
    np.testing.assert_array_equal(*(spec.designs["mu"].smooths[0].knots for spec in (pooled, stacked)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data[1:], "same rows"),
        (lambda data: data.drop(columns="hours"), "same columns"),
        (lambda data: data.assign(age=data.sex), "another type"),
        (lambda data: data.assign(site=data.site.replace("east", "west")), "level 'east'"),
        (lambda data: data.assign(age=data.age.where(data.index > 0)), "missing"),
    ],
)
def test_copies_that_do_not_match_are_refused_by_cause(change, message):
    with pytest.raises(ValueError, match=message):
        unsampled("score ~ age + site", [children(), change(children())])
