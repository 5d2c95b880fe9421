"""Survival with several rows a person, and counts that cannot be zero."""

import numpy as np
import pandas as pd
import pytest

import pymc_dpglm as dp
from pymc_dpglm.fitting.result import formula_posterior
from pymc_dpglm.posterior.formula.departure import MeanDeparture
from tests.frames import short_fit, unsampled, warnings_before_sampling

pytestmark = [pytest.mark.usefixtures("uncompiled"), pytest.mark.filterwarnings("ignore::UserWarning")]
RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame({"who": np.arange(150), "x": (X := RNG.normal(size=150)), "time": RNG.gamma(2, np.exp(X))})
FORMULA = "Surv(start, stop, event) ~ x"


def split_at(cuts):
    rows = PEOPLE.merge(pd.DataFrame({"start": [0, *cuts], "end": [*cuts, np.inf]}), how="cross").query("time > start")
    return rows.assign(stop=rows[["time", "end"]].min(axis=1), event=rows.time <= rows.end)


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_chained_rows_are_refused_without_an_id(is_shuffled):
    rows = split_at([1, 2, 4])
    with pytest.raises(ValueError, match="Pass id="):
        unsampled(FORMULA, rows.sample(frac=1, random_state=0) if is_shuffled else rows, link="log")


def test_people_who_enter_late_at_whole_ages_are_not_taken_for_episodes():
    start = RNG.integers(60, 80, 400)
    rows = {"start": start, "stop": start + RNG.integers(1, 12, 400), "event": RNG.random(400) < 0.3}
    assert unsampled(FORMULA, rows | {"x": RNG.normal(size=400)}, link="log")[0].people is None


def test_with_an_id_averages_count_each_person_once(tmp_path):
    rows = split_at([1, 2, 4])
    short_fit(FORMULA, rows, 200, link="log", id="who", approximate=True).save(tmp_path / "fit.nc")
    fit = dp.load(tmp_path / "fit.nc")
    expected = fit.conditional(PEOPLE[["x"]]).average().exceedance(2.0)
    np.testing.assert_allclose(fit.conditional(rows).average().exceedance(2.0), expected)
    # Over the fitted rows each draw also resamples the people, which moves the mean of 200 draws by about 0.002.
    assert fit.conditional().average().exceedance(2.0).values.mean() == pytest.approx(expected.values.mean(), abs=0.01)
    assert expected.values.mean() == pytest.approx((PEOPLE.time > 2).mean(), abs=0.05)


@pytest.mark.statistical(false_alarms=0.02)
@pytest.mark.parametrize("varying", [False, True])
def test_counts_that_cannot_be_zero_have_the_intercept_of_the_poisson_that_they_came_from(varying):
    rng = np.random.default_rng(1)
    y = rng.poisson(np.exp(-1 + 0.5 * (x := rng.normal(size=2000))))
    options = {"link": "log", "support": "count", "truncation": (1, None), "varying": varying, "approximate": True}
    lower, upper = short_fit("y ~ x", {"y": y[y > 0], "x": x[y > 0]}, 1000, **options).summary(prob=0.99).iloc[0, 2:4]
    assert lower < -1 < upper


@pytest.mark.slow
def test_a_persons_earlier_episodes_do_not_count_as_heavy_censoring():
    rows, options = split_at(np.arange(1, 20) / 4), {"link": "log", "id": "who"}
    assert rows.event.mean() < 0.2 and warnings_before_sampling(FORMULA, rows, **options) == []
    [text] = warnings_before_sampling(FORMULA, rows.assign(event=rows.event & (rows.who < 15)), **options)
    assert "censored in 90% of the people" in text


@pytest.mark.slow
def test_the_departure_from_the_formula_and_the_usual_values_are_of_people():
    rows = split_at([1, 2, 4]).assign(z=lambda rows: rows.x**2 + rows.start)
    fit = short_fit(f"{FORMULA} + z", rows, 50, link="log", id="who", approximate=True)
    first = rows.query("start == 0")
    quartiles = np.quantile(first.x, [0.25, 0.75], method="inverted_cdf")
    assert fit.contrast("x")[["reference", "value"]].iloc[0].tolist() == quartiles.tolist()
    beta, means = fit.idata.posterior["beta"].values[0], fit.conditional(first).mean().values[0]
    expected = np.log(means).mean(axis=1) - beta @ [1, first.x.mean(), first.z.mean()]
    np.testing.assert_allclose(MeanDeparture(formula_posterior(fit)).at({}), expected, atol=1e-8)
    assert "hold z as in that person's first episode" in " ".join(repr(fit).split())


@pytest.mark.slow
def test_splitting_into_episodes_leaves_the_lack_of_fit_its_room():
    rows = split_at(np.arange(1, 20) / 4)
    options = {"link": "log", "approximate": True}
    whole, split = short_fit("time ~ x", PEOPLE, 400, **options), short_fit(FORMULA, rows, 400, id="who", **options)
    ratio = split.summary().loc["sd(lack_of_fit)", "mean"] / whole.summary().loc["sd(lack_of_fit)", "mean"]
    assert 0.5 < ratio < 2
