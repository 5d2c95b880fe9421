"""One fit to imputed copies of a data set."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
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
        (lambda data: data.assign(age=data.age.where(data.index > 0)), "missing"),
    ],
)
def test_copies_that_do_not_match_are_refused_by_cause(change, message):
    with pytest.raises(ValueError, match=message):
        unsampled("score ~ age + site", [children(), change(children())])


@pytest.mark.parametrize(("terms", "needed"), [("age + site", 1), ("age * site", 2), ("age + (1 | site)", 1)])
@pytest.mark.parametrize("lacking", [0, 1])
def test_a_copy_that_lacks_a_level_takes_the_fewest_rows_from_one_that_has_it(terms, needed, lacking):
    copies = [children(), children()]
    copies[lacking]["site"] = copies[lacking].site.replace("east", "west")
    with pytest.warns(dp.DataWarning, match=rf"Copy {lacking + 1} has no row with some level.* {needed} row\(s\)"):
        spec = unsampled(f"score ~ {terms}", copies)[0]
    changes = [(spec.of_copy(k).data.columns["site"] != copy.site).sum() for k, copy in enumerate(copies)]
    assert (changes[lacking], changes[1 - lacking]) == (needed, 0)


def test_a_level_that_only_a_later_copy_has_gets_a_coefficient():
    first = children().assign(score=lambda rows: rows.score + 6 * (rows.index == 7))
    with pytest.warns(dp.DataWarning, match="position 7 from copy 2"):
        fit = short_fit(
            "score ~ age + site",
            [first, first.assign(site=first.site.mask(first.index == 7, "south"))],
            200,
            approximate=True,
        )
    expected = smf.ols("score ~ age + site", first.assign(site=first.site.mask(first.index == 7, "south"))).fit()
    row = fit.summary().loc["site[T.south]"]
    assert row["mean"] == pytest.approx(expected.params["site[T.south]"], abs=expected.bse["site[T.south]"])


def test_groups_of_an_imputed_covariate_are_those_of_each_draws_own_copy():
    rng = np.random.default_rng(3)
    y = 4.0 * (np.arange(200) % 2) + rng.normal(size=200)
    copies = [pd.DataFrame({"y": y, "g": np.where(y + rng.normal(0, 2, 200) > 2, "b", "a")}) for _ in range(3)]
    fit = short_fit("y ~ g", copies, 100, approximate=True)
    expected = fit.conditional({"g": ["a", "b"]}).mean()
    np.testing.assert_allclose(fit.conditional().average("g").mean(), expected)


def copies_of(data, count=3):
    rng = np.random.default_rng(1)
    return [data.assign(age=data.age.mask(data.index < 40, rng.uniform(30, 90, len(data)))) for _ in range(count)]


def test_intervals_have_rubins_length_at_three_copies():
    fit = short_fit("score ~ age", copies_of(children()), 500, approximate=True)
    slopes = fit.idata.posterior["beta"].values[..., 1]
    within, between = slopes.var(axis=1).mean(), 4 / 3 * slopes.mean(axis=1).var(ddof=1)
    length = 2 * stats.t(2 * (1 + within / between) ** 2).ppf(0.975) * np.sqrt(within + between)
    row = fit.summary().loc["age"]
    assert (row["sd"], row["upper"] - row["lower"]) == pytest.approx((np.sqrt(within + between), length))
    shares = fit.conditional({"age": [60]}).table("exceedance", [-1.0, 4.0, 9.0])
    assert ((shares["lower"] >= 0) & (shares["upper"] <= 1)).all()


def test_each_draw_is_at_the_rows_and_the_weights_of_its_own_copy():
    rng = np.random.default_rng(2)
    copies = [each.assign(w=rng.uniform(1, 9, 96)) for each in copies_of(children())]
    fit = short_fit("score ~ age", copies, 400, sampling_weights="w")
    log_likelihood = fit.compute_log_likelihood().log_likelihood["y"]
    for number, copy in enumerate(copies):
        own = fit.conditional(copy)
        np.testing.assert_allclose(fit.conditional().mean()[number], own.mean()[number])
        np.testing.assert_allclose(log_likelihood[number], own.log_likelihood(copy.score)[number], atol=1e-6)
        alone = short_fit("score ~ 1", copy, 400, sampling_weights="w").conditional().average().mean().values
        assert fit.conditional().average().mean().values[number].mean() == pytest.approx(
            alone.mean(), abs=alone.std() / 2
        )


def test_a_zero_that_only_a_later_copy_has_gets_a_point_mass():
    first = children().assign(score=lambda rows: np.exp(rows.score / 3))
    later = first.assign(score=first.score.mask(first.index == 5, 0.0).mask(first.index == 6, 4 * first.score.max()))
    fit = short_fit("score ~ age", [first, later], approximate=True, link="log")
    assert (fit.score(later) > -12).all()


@pytest.mark.parametrize("name", [".imp", "_Imputation_", "Imputation_", "_mi_m"])
def test_stacked_copies_are_refused_with_how_to_split_them(name):
    stacked = pd.concat([each.assign(**{name: k + 1}) for k, each in enumerate(copies_of(children()))])
    with pytest.raises(ValueError, match=r"numbers 3 imputed copies.*groupby"):
        unsampled("score ~ age", stacked)
    assert unsampled("score ~ age", stacked, subset=f"`{name}` == 2")[0].data.observations.n_rows == 96
