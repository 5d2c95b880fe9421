"""Design-based fits, against the figures of R's survey package that survey.R wrote."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_dpglm as dp
from pymc_dpglm.data.survey import Survey
from tests.frames import short_fit, unsampled

pytestmark = pytest.mark.usefixtures("uncompiled")
SCHOOLS, OF_R = (pd.read_csv(Path(__file__).parent / name, index_col=0) for name in ("schools.csv", "survey.csv"))
DESIGNS = {"apistrat": {"strata": "stype"}, "apiclus2": {"clusters": "dnum"}}


@pytest.mark.statistical(false_alarms=0.01)
@pytest.mark.parametrize("sample", DESIGNS)
def test_estimates_and_errors_are_near_those_of_svyglm_svymean_and_svyquantile(sample, tmp_path):
    """R's estimators use no model of the distribution, so ours may differ by part of an error, and be surer.

    R's error of one quantile rests on two order statistics, and is itself noisy. So the three are judged together.
    """
    options = {"varying": True, "sampling_weights": "pw", **DESIGNS[sample]}
    short_fit("api00 ~ ell + meals", SCHOOLS.loc[sample], 1000, **options).save(tmp_path / "fit.nc")
    fit, expected = dp.load(tmp_path / "fit.nc"), OF_R.loc[sample]
    population = fit.conditional().average()
    answers = (
        fit.idata.posterior["beta"],
        population.mean(),
        population.exceedance(700),
        population.quantile([0.25, 0.5, 0.75]),
    )
    draws = np.hstack([answer.values.reshape(1000, -1) for answer in answers])
    np.testing.assert_allclose((draws.mean(axis=0) - expected["value"]) / expected["error"], 0, atol=1)
    errors = np.ptp(np.quantile(draws, [0.025, 0.975], axis=0), axis=0) / 4  # As R finds that of a quantile.
    ratios = np.log(errors / expected["error"].to_numpy())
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
    np.testing.assert_allclose(copied, plain, rtol=0.2)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"pw": lambda rows: rows.pw * (rows.ell > 0)}, {}, "weight zero is no part of the sample"),
        ({"pw": -1.0}, {}, "must be positive"),
        ({}, {"strata": "dnum"}, "only one row"),
        ({"dnum": 1}, {"clusters": "dnum"}, "has one cluster"),
        ({"copies": 1}, {"weights": "copies"}, "Pass sampling_weights= alone"),
    ],
)
def test_a_design_that_gives_no_variance_is_refused(changes, options, message):
    with pytest.raises(ValueError, match=message):
        unsampled("api00 ~ meals", SCHOOLS.loc["apistrat"].assign(**changes), sampling_weights="pw", **options)


def test_few_clusters_bring_a_warning():
    with pytest.warns(dp.DataWarning, match="only 3 clusters"):
        unsampled("api00 ~ meals", SCHOOLS.loc["apistrat"], clusters="stype")


def test_identical_imputed_copies_of_a_survey_give_its_own_answers():
    """They share their replicates, so only the prior's part of the draws differs."""
    rows = SCHOOLS.loc["apistrat"]
    fits = [short_fit("api00 ~ meals", data, 200, sampling_weights="pw") for data in (rows, [rows, rows])]
    one, two = (fit.conditional().average().mean().values.reshape(-1, 200) for fit in fits)
    assert np.corrcoef(np.vstack([one, two])).min() > 0.9
    assert fits[1].contrast("meals")["mean"].item() == pytest.approx(fits[0].contrast("meals")["mean"].item(), rel=0.02)
