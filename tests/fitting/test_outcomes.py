"""Trials, survival times, intervals and labels, from the formula to the model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

import pymc_dpglm as dp
from pymc_dpglm.regression.specification import build
from tests.frames import short_fit, unsampled

rng = np.random.default_rng(0)
DATA = pd.DataFrame({"x": rng.normal(size=40), "n": rng.integers(20, 61, 40), "end": rng.uniform(1, 4, 40)})
DATA["s"], DATA["time"] = rng.binomial(DATA.n, special.expit(0.7 * DATA.x)), np.minimum(rng.gamma(2, 1, 40), DATA.end)
DATA["died"], DATA["limit"] = DATA.time < DATA.end, DATA.end.where(DATA.time == DATA.end)
DATA["answer"] = np.where(DATA.x + rng.logistic(size=40) > 0, "yes", "no")
DATA["grade"] = pd.cut(DATA.s / DATA.n, [0, 0.4, 0.6, 1], labels=["low", "mid", "high"])
pytestmark = pytest.mark.usefixtures("uncompiled")


@pytest.mark.statistical(false_alarms=0.05)
def test_on_binomial_data_the_slope_is_the_binomial_glms():
    """Chance overdispersion in the data can widen our posterior, and cannot widen the GLM's."""
    ours = short_fit("cbind(s, n - s) ~ x", DATA, 400, step="laplace").summary().loc["x"]
    glm = sm.GLM(np.column_stack([DATA.s, DATA.n - DATA.s]), sm.add_constant(DATA.x), sm.families.Binomial()).fit()
    assert ours["mean"] == pytest.approx(glm.params["x"], abs=glm.bse["x"] / 2)
    assert ours["sd"] == pytest.approx(glm.bse["x"], rel=0.3)


@pytest.mark.parametrize(("sigma", "limit", "event"), [(None, "limit", "1 + died"), ("1", "end", "died")])
def test_limits_and_events_give_one_likelihood(sigma, limit, event):
    densities = []
    for outcome, censoring in [("time", (None, limit)), (f"Surv(time, {event})", None)]:
        model = build(*unsampled(f"{outcome} ~ x", DATA, link="log", censoring=censoring, sigma=sigma))
        densities.append(model.compile_logp(model["y"], sum=False)(model.initial_point(0))[0])
    np.testing.assert_allclose(*densities)


@pytest.mark.parametrize(
    ("outcome", "scores", "top"), [("answer", "0 for 'no', 1 for 'yes'", 1), ("grade", "2 for 'high'", 2)]
)
def test_labels_are_scored_in_order_and_the_fit_says_so(outcome, scores, top):
    fit = short_fit(f"{outcome} ~ x", DATA, 5, step="laplace")
    assert scores in repr(fit)
    expected = top * special.expit(fit.idata.posterior["beta"].values[0] @ [1, 0.5])
    probabilities = fit.conditional({"x": 0.5}).pdf(np.arange(top + 1)).values[0, :, 0]
    np.testing.assert_allclose([probabilities.sum(axis=1), probabilities @ np.arange(top + 1)], [np.ones(5), expected])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("cbind(s, n - s) ~ x", {"support": "count"}, "probability .* lies from 0 to 1"),
        ("grade ~ x", {"support": (1, 3)}, "score of grade lies from 0 to 2"),
        ("Surv(time, died) ~ x", {"censoring": (None, "end")}, "Leave censoring= out"),
        ("Surv(time - 1, died) ~ x", {"link": "log"}, r"Surv\(time - 1, died\) has .* below 0"),
        ("time ~ x", {"censoring": (None, "died")}, r"Surv\(time, died\)"),
    ],
)
def test_arguments_that_contradict_the_outcome_are_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        dp.fit(formula, DATA, **options)
