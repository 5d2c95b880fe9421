"""Design-based fits, against the figures of R's survey package that survey.R wrote."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_dpglm as dp
from pymc_dpglm.data.survey import Survey
from pymc_dpglm.engines.sandwich import _cluster_scores
from tests.frames import short_fit, unsampled

pytestmark = pytest.mark.usefixtures("uncompiled")
SCHOOLS, OF_R = (pd.read_csv(Path(__file__).parent / name, index_col=0) for name in ("schools.csv", "survey.csv"))
CLUSTERED = SCHOOLS.loc["apiclus2"]
JACKKNIFE = {f"without {k}": CLUSTERED.pw * (CLUSTERED.dnum != k) * 40 / 39 for k in CLUSTERED.dnum.unique()}
DESIGNS = {
    "apistrat": (SCHOOLS.loc["apistrat"], {"strata": "stype"}),
    "apiclus2": (CLUSTERED, {"clusters": "dnum"}),
    "jackknife": (CLUSTERED.assign(**JACKKNIFE), {"replicate_weights": list(JACKKNIFE), "replicate_scale": 39 / 40}),
}


@pytest.mark.statistical(false_alarms=0.01)
@pytest.mark.parametrize("sample", DESIGNS)
def test_estimates_and_errors_are_near_those_of_svyglm_svymean_and_svyquantile(sample, tmp_path):
    """R's estimators use no model of the distribution, so ours may differ by part of an error, and be surer.

    R's error of one quantile rests on two order statistics, and is itself noisy. So the three are judged together.
    In the clustered sample one cluster has high leverage, for which our errors allow. R's jackknife does too, while its
    linearised errors are up to a quarter smaller, so the jackknife's are the reference there.
    """
    rows, design = DESIGNS[sample]
    short_fit("api00 ~ ell + meals", rows, 1000, sampling_weights="pw", **design).save(tmp_path / "fit.nc")
    fit, expected = dp.load(tmp_path / "fit.nc"), OF_R.loc[sample]
    population = fit.conditional().average()
    answers = (
        fit.idata.posterior["beta"],
        population.mean(),
        population.exceedance(700),
        population.quantile([0.25, 0.5, 0.75]),
    )
    draws = np.hstack([answer.values.reshape(1000, -1) for answer in answers])
    expected = expected.assign(error=expected["error"].ffill())  # R gives none for the jackknife's upper quartile.
    np.testing.assert_allclose((draws.mean(axis=0) - expected["value"]) / expected["error"], 0, atol=1)
    errors = np.ptp(np.quantile(draws, [0.025, 0.975], axis=0), axis=0) / 4  # As R finds that of a quantile.
    ratios = np.log(errors / OF_R.loc["jackknife" if rows is CLUSTERED else sample, "error"].ffill().to_numpy())
    np.testing.assert_allclose([*ratios[:5], ratios[5:].mean()], 0, atol=np.log(1.5))


@pytest.mark.statistical(false_alarms=0.001)
def test_a_total_varies_over_replicates_by_its_design_based_variance():
    totals, strata = np.random.default_rng(0).gamma(2, size=9), np.array([0, 0, 1, 1, 1, 2, 2, 2, 2])
    survey, by_stratum = Survey(np.ones(9), np.arange(9), strata, None), pd.Series(totals).groupby(strata)
    replicates = np.array([survey.replicate(draw) @ totals for draw in range(4000)])
    assert replicates.var() == pytest.approx((by_stratum.size() * by_stratum.var()).sum(), rel=0.1)


@pytest.mark.statistical(false_alarms=0.001)
def test_rows_that_are_copied_within_clusters_tell_no_more_than_the_originals():
    rows = SCHOOLS.loc["apistrat"].assign(school=np.arange(200))
    plain = short_fit("api00 ~ meals", rows, 1000, clusters="school").summary()["sd"]
    copied = short_fit("api00 ~ meals", pd.concat([rows] * 4), 1000, clusters="school").summary()["sd"]
    np.testing.assert_allclose(copied[:2], plain[:2], rtol=0.2)
    assert copied["sd(lack_of_fit)"] > 0.8 * plain["sd(lack_of_fit)"]  # Its prior differs, and its tail is long.


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"pw": lambda rows: rows.pw * (rows.ell > 0)}, {}, "weight zero is no part of the sample"),
        ({"pw": -1.0}, {}, "must be positive"),
        ({}, {"strata": "dnum"}, "only one row"),
        ({"dnum": 1}, {"clusters": "dnum"}, "has one cluster"),
        ({"copies": 1}, {"weights": "copies"}, "Pass sampling_weights= alone"),
        ({}, {"replicate_weights": ["pw", "pw"]}, "needs replicate_scale"),
        ({"a": 1.0, "b": 0.9}, {"replicate_weights": ["a", "b"], "replicate_scale": 1}, "full weights"),
        ({}, {"subset": "ell"}, "true or false"),
        ({}, {"subset": "ell > 1000"}, "has no rows"),
    ],
)
def test_a_design_that_gives_no_variance_is_refused(changes, options, message):
    with pytest.raises(ValueError, match=message):
        unsampled("api00 ~ meals", SCHOOLS.loc["apistrat"].assign(**changes), sampling_weights="pw", **options)


def test_few_clusters_bring_a_warning():
    with pytest.warns(dp.DataWarning, match="only 2 degrees of freedom"):
        unsampled("api00 ~ meals", SCHOOLS.loc["apistrat"], clusters="stype")


def test_identical_imputed_copies_of_a_survey_give_its_own_answers():
    """They share their replicates, so only the prior's part of the draws differs."""
    rows = SCHOOLS.loc["apistrat"]
    fits = [short_fit("api00 ~ meals", data, 200, sampling_weights="pw") for data in (rows, [rows, rows])]
    one, two = (fit.conditional().average().mean().values.reshape(-1, 200) for fit in fits)
    assert np.corrcoef(np.vstack([one, two])).min() > 0.9
    assert fits[1].contrast("meals")["mean"].item() == pytest.approx(fits[0].contrast("meals")["mean"].item(), rel=0.02)


@pytest.mark.parametrize("is_by_subset", [True, False])
def test_clusters_with_no_fitted_row_stay_in_the_design(is_by_subset):
    """A stratum in which one cluster alone has rows still has a variance, about a total that is zero elsewhere."""
    rows = CLUSTERED.assign(half=CLUSTERED.dnum.rank(method="dense") > 20)
    kept = ~rows.half | (rows.dnum == rows.dnum.max())
    options = {"subset": "kept"} if is_by_subset else {"dropna": True}
    rows = rows.assign(kept=kept, meals=rows.meals.where(kept))
    survey = unsampled("api00 ~ meals", rows, sampling_weights="pw", clusters="dnum", strata="half", **options)[
        0
    ].survey
    assert (len(survey.strata), len(survey.weights), survey.degrees_of_freedom) == (40, kept.sum(), 19)


@pytest.mark.statistical(false_alarms=0.01)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_subgroups_mean_is_svymeans_and_its_error_is_about_the_jackknifes():
    """One district holds 40% of the weight. We and the jackknife correct for that, and svymean does not."""
    options = {"sampling_weights": "pw", "clusters": "dnum", "subset": 'stype == "H"'}
    means = short_fit("api00 ~ 1", CLUSTERED, 2000, **options).conditional().average().mean().values
    value, error = OF_R.loc["high schools"].set_index("what").loc["mean"]
    assert means.mean() == pytest.approx(value, abs=error / 2)
    without = [np.average(CLUSTERED.api00, weights=each * (CLUSTERED.stype == "H")) for each in JACKKNIFE.values()]
    jackknife = np.sqrt(39 / 40 * np.sum((np.array(without) - value) ** 2))
    assert stats.iqr(means) / 1.349 == pytest.approx(jackknife, rel=0.2)


def test_an_average_over_the_surveys_own_frame_is_weighted_and_groups_that_the_formula_lacks_bring_a_warning():
    rows = SCHOOLS.loc["apistrat"]
    own = short_fit("api00 ~ meals", rows, sampling_weights="pw", strata="stype").conditional(rows)
    np.testing.assert_allclose(own.average().mean()[..., 0], np.average(own.mean(), axis=2, weights=rows.pw))
    with pytest.warns(dp.ModelWarning, match="The model lacks stype"):
        own.average(rows.stype)
    with warnings.catch_warnings(action="error"):
        own.average(rows.meals > 50)


def test_a_coefficient_that_one_cluster_carries_brings_a_warning():
    rows = CLUSTERED.assign(treated=CLUSTERED.dnum == CLUSTERED.dnum.mode()[0])
    with pytest.warns(dp.DataWarning, match="One cluster carries .* of the coefficient treated"):
        unsampled("api00 ~ treated", rows, clusters="dnum")


def test_the_sandwich_of_a_mean_has_bell_and_mccaffreys_correction():
    """The large cluster has a leverage of a half, which doubles its square."""
    rng, clusters = np.random.default_rng(0), np.append(np.zeros(200, int), 1 + np.arange(200) // 10)
    by_row = rng.choice([-1.0, 1.0], (400, 1))
    scores = _cluster_scores(
        Survey(np.ones(400), clusters, np.zeros(21, int), None), by_row, np.ones(400), np.zeros((1, 1))
    )
    expected = np.bincount(clusters, by_row[:, 0]) / np.sqrt(1 - np.bincount(clusters) / 400)
    np.testing.assert_allclose(scores[:, 0] * np.sqrt(21 / 20), expected, atol=1e-9)
