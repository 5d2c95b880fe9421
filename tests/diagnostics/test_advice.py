"""Advice from the probability integral transforms of a tilted fit."""

import numpy as np
import pytest
from scipy import stats

from pymc_dpglm.diagnostics.advice import advice


def covariates(rng, n):
    return {
        "age": rng.lognormal(size=n),
        "dose": rng.normal(size=n),
        "treated": rng.random(n) < 0.2,
        "site": rng.choice(list("abcdef"), n, p=[0.4, 0.3, 0.15, 0.1, 0.04, 0.01]),
    }


@pytest.mark.statistical(false_alarms=0.0003)
@pytest.mark.parametrize("n", [40, 300])
def test_a_calibrated_fit_seldom_gets_advice(n):
    """The true rate is about 3%. At 7%, over 50 alarms in 1,000 would be nearly sure."""
    rng = np.random.default_rng(n)
    given = covariates(rng, n)
    assert sum(bool(advice(rng.random(n), given["dose"], given)) for _ in range(1000)) <= 50


@pytest.mark.statistical(false_alarms=0.02)
@pytest.mark.parametrize(
    ("name", "log_sd"),
    [
        ("treated", lambda values: 0.8 * values),
        ("site", lambda values: 0.7 * (values == "b")),
        ("age", lambda values: 0.3 * np.log(values)),
        ("dose", lambda values: 0.5 * np.abs(values)),
    ],
)
def test_the_covariate_that_the_spread_follows_is_named(name, log_sd):
    """Each pattern is nearly sure to be found. The false alarm is that another covariate is named too."""
    rng = np.random.default_rng(0)
    given = covariates(rng, 800)
    errors = rng.normal(0, np.exp(log_sd(given[name])))
    (sentence,) = advice(stats.rankdata(errors) / 801, rng.normal(size=800), given)
    assert f"changes with {name}" in sentence
    assert f"sigma='{name}" in sentence


@pytest.mark.statistical(false_alarms=0.02)
def test_a_skewed_error_fitted_as_a_normal_gets_a_constant_sigma():
    """The false alarm is advice that the spread follows x."""
    rng = np.random.default_rng(0)
    pit, x = stats.norm.cdf(rng.exponential(size=400) - 1), rng.normal(size=400)
    assert "sigma='1'" in advice(pit, x, {"x": x})[0]
    assert "give the DPGLM a sigma" in advice(pit, x, {"x": x}, has_formula=False)[0]


def test_a_trifling_pattern_in_many_rows_gets_no_advice():
    rng = np.random.default_rng(0)
    group = rng.random(200_000) < 0.5
    pit = stats.norm.cdf(rng.normal(0, np.where(group, 1.02, 0.98)))
    assert stats.ks_2samp(np.abs(pit - 0.5)[group], np.abs(pit - 0.5)[~group]).pvalue < 1e-6
    assert advice(pit, np.ones(len(pit)), {"group": group, "constant": np.ones(len(pit))}) == []
