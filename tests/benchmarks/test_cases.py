"""The benchmarks' data are those that the rivals were scored on, and their truths are true."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.accuracy import real_data
from benchmarks.cases import populations, real
from benchmarks.coverage.populations import differences, summary, welch_widths


def test_each_of_the_38_real_data_sets_has_its_rivals_scores():
    assert list(real.rivals().dropna(subset=["glm", "gamlss"]).index) == list(real.CASES)
    assert len(real.CASES) == 38


@pytest.mark.parametrize("name", ["birth_weight", "weight_gain"])
def test_least_squares_on_a_split_scores_what_it_did_in_r(name, monkeypatch):
    monkeypatch.setattr(np.random, "default_rng", lambda seed: np.random.Generator(np.random.PCG64(seed)))  # --reseed
    table = real.load(name)
    X, y, test = table.filter(regex="^x").assign(one=1).to_numpy(), table["y"].to_numpy(), table["test"].to_numpy()
    residuals = y - X @ np.linalg.lstsq(X[~test], y[~test])[0]
    score = stats.norm.logpdf(residuals[test], scale=residuals[~test].std()).mean()
    assert score == pytest.approx(real.rivals().loc[name, "glm"], abs=2e-4)


def test_gifts_and_refusals_are_left_out_of_the_mean_gain():
    rows = [
        {"case": "gifts", "refused": False, "gain": -1.0, "warned": False, "from_glm": 0.0},
        {"case": "rainfall", "refused": False, "gain": 0.25, "warned": True, "from_glm": 4.0},
        {"case": "articles", "refused": True},
    ]
    assert real_data.summary(rows) == (
        "Mean gain +0.2500, ahead of gamlss in 1 of 1, no warning in 1 of 2, 1 refused, "
        "over 3 robust errors from the GLM in 1"
    )


@pytest.mark.statistical(false_alarms=0.001)
@pytest.mark.parametrize("draw", [populations.survey, populations.trial])
def test_a_large_sample_has_the_populations_differences(draw):
    """Welch's interval is four standard errors wide."""
    population = populations.load("stay_procedure")
    rows, at = draw(population, 200_000, np.random.default_rng(0)), populations.thresholds(population)
    errors = differences(rows, at) - differences(population, at)
    assert (np.abs(errors[:4]) < 1.1 * welch_widths(rows, at)[:4]).all()


@pytest.mark.statistical(false_alarms=0.001)
def test_a_trials_covariate_predicts_the_outcome_and_not_the_arm():
    """A correlation has a standard error of 0.007."""
    correlations = populations.trial(populations.load("stay_procedure"), 20_000, np.random.default_rng(0)).corr()["x"]
    assert abs(correlations["g"]) < 0.03 and correlations["y"] > 0.3


def test_welchs_width_is_scipys():
    rows = populations.survey(populations.load("stay_procedure"), 30, np.random.default_rng(0))
    lower, upper = stats.ttest_ind(*populations.groups(rows), equal_var=False).confidence_interval()
    widths = welch_widths(rows, np.array([1000.0]))
    assert widths[0] == pytest.approx(upper - lower) and np.isnan(widths[1:]).all()


def test_a_miss_is_silent_only_without_a_warning():
    table = pd.DataFrame(
        {
            "kind": ["mean", "quantile", *["share"] * 4],
            "covered": [False, True, True, False, False, False],
            "warned": [False, False, False, False, True, True],
        }
    ).assign(refused="", fit_warned=False, width_over_welch=1.0)
    printed = summary(pd.concat([table, pd.DataFrame({"refused": ["It is discrete."]})]))
    assert printed.startswith("mean 0.000, share 0.250, quantile 1.000")
    assert printed.endswith("silent misses 0.250, warned 0.000, 1 fits, 1 refused")
