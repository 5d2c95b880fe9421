"""Whole fits from a formula, and their predictions."""

from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats

import pymc_dpglm as dp
from pymc_dpglm.regression import first_fit
from pymc_dpglm.regression.links import link_and_support
from pymc_dpglm.regression.specification import build
from tests.frames import SHALLOW, children, short_fit, unsampled
from tests.models import flat, kernel_of

DATA = children()
NEW = pd.DataFrame({"age": [40.0, 60, 80], "sex": ["m", "f", "m"], "hours": [1.5, 2, 2.5], "child": [3, 0, 3]})
pytestmark = pytest.mark.usefixtures("uncompiled")


@pytest.fixture(scope="module")
def grouped():
    data = DATA.assign(score=DATA.score + DATA.hours)
    return short_fit("score ~ age + sex + offset(hours) + (1 | child)", data, 200, varying=False)


@pytest.mark.statistical(false_alarms=0.05)
def test_coefficients_are_those_of_the_linear_mixed_model(grouped):
    """The two models differ by about a fifth of a standard error, since ours learns the variance function."""
    expected, table = smf.mixedlm("score ~ age + sex", DATA, groups="child").fit(), grouped.summary()
    assert list(table) == ["mean", "sd", "lower", "upper", "ess_bulk", "r_hat"]
    assert list(table.index) == ["Intercept", "age", "sex[T.m]", "sd(Intercept | child)"]
    terms = table.index[:3]
    np.testing.assert_array_less(np.abs(table["mean"][terms] - expected.fe_params[terms]), expected.bse_fe[terms] / 2)
    # REML plugs in one variance for the 12 groups. The posterior's mean of it is larger, and widens the intercept.
    wider = ((flat(grouped.idata, "child_sd") ** 2).mean() - expected.cov_re.iloc[0, 0]) / 12 * (terms == "Intercept")
    np.testing.assert_allclose(table["sd"][terms], np.sqrt(expected.bse_fe[terms] ** 2 + wider), rtol=0.3)
    assert table["mean"].iloc[3] == pytest.approx(expected.cov_re.iloc[0, 0] ** 0.5, rel=0.25)
    assert all(words in repr(grouped) for words in ("96 rows", "12 groups of child", "sex[T.m]"))


def test_a_fitted_group_gets_its_effect_and_the_offset_alone_or_among_other_rows(grouped):
    beta, effects = flat(grouped.idata, "beta"), flat(grouped.idata, "child_effects")[:, NEW.child, 0]
    expected = beta @ [[1, 1, 1], NEW.age, NEW.sex == "m"] + NEW.hours.to_numpy() + effects
    together = grouped.conditional(NEW)
    np.testing.assert_allclose(together.mean()[0], expected)
    np.testing.assert_allclose(grouped.conditional(NEW[2:]).cdf(7.0)[0, :, 0], together.cdf(7.0)[0, :, 2], atol=1e-8)
    np.testing.assert_allclose(grouped.conditional().mean(), dp.conditional(grouped.idata, model=grouped.model).mean())


@pytest.mark.statistical(false_alarms=0.003)
def test_the_population_is_the_average_over_new_groups(grouped):
    """The Monte Carlo error of each CDF value is at most 0.0017."""
    row, y = NEW[:1].drop(columns="child"), [3.0, 5.0, 7.0]
    population, many = grouped.conditional(row), row.loc[[0] * 300].assign(child=np.arange(100, 400))
    new = grouped.conditional(many, new_groups=True)
    np.testing.assert_allclose(population.cdf(y).mean(("draw", "obs")), new.cdf(y).mean(("draw", "obs")), atol=0.006)
    standard = (new.mean() - population.mean().values)[0] / flat(grouped.idata, "child_sd")
    assert stats.kstest(standard.values.ravel(), "norm").pvalue > 1e-3
    median = population.quantile(0.5).values[0, :, 0, 0]
    np.testing.assert_allclose(np.diag(population.cdf(median)[0, :, 0]), 0.5, atol=1e-8)
    with pytest.warns(dp.DataWarning, match="child '100', were not fitted"):
        np.testing.assert_array_equal(grouped.conditional(many[:1]).mean()[0, :, 0], new.mean()[0, :, 0])


def test_the_marginal_trend_under_a_log_link_is_the_lognormal_mean():
    fit = short_fit("exp(score / 2) ~ age + (1 + hours | child)", DATA, link="log", lack_of_fit=False, **SHALLOW)
    sd, cor = flat(fit.idata, "child_sd") * [1, 2], flat(fit.idata, "child_cor")
    expected = np.exp(flat(fit.idata, "beta") @ [1, 60] + np.einsum("di,dij,dj->d", sd, cor, sd) / 2)
    np.testing.assert_allclose(fit.conditional({"age": 60, "hours": 2}).mean()[0, :, 0], expected, rtol=1e-6)


def test_bad_new_rows_are_named_and_extrapolation_warns(grouped):
    for rows, message in [
        (NEW.assign(sex="x"), "sex has the level 'x', which the fit never saw"),
        (NEW.drop(columns="hours"), "no column 'hours'"),
        (NEW.rename(columns={"child": "Child"}), "Did you mean 'Child'"),
        (NEW.assign(age=[40, None, 50]), r"missing values, in 'age' \(1\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            grouped.conditional(rows)
    with pytest.warns(dp.DataWarning, match="age, such as 95, lie outside the fitted range"):
        grouped.conditional(NEW.assign(age=95))


def test_the_log_likelihood_is_one_call_away(grouped):
    found = grouped.compute_log_likelihood().log_likelihood["y"].values[..., 0]
    np.testing.assert_allclose(
        np.exp(found), grouped.conditional().pdf(DATA.score[0] + DATA.hours[0])[:, :, 0, 0], 1e-6
    )


def test_plots_average_over_factors_and_hold_other_numbers_at_their_median(grouped):
    typical = {"sex": DATA.sex, "hours": DATA.hours.quantile(0.5, "lower"), "age": DATA.age.min()}
    ax = dp.plot_quantiles(grouped, "age", q=0.5)
    assert ax.lines[0].get_ydata()[0] == pytest.approx(
        float(grouped.conditional(typical).average().quantile(0.5).mean())
    )
    boy = grouped.conditional({"age": [40, 60, 80], "sex": "m", "hours": 2, "child": 3})
    points = dp.plot_quantiles(boy, q=0.5).collections[0].get_offsets()
    assert np.isfinite(np.asarray(points)[:, 1]).sum() == ((DATA.child == 3) & (DATA.sex == "m")).sum()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("age", "score")
    assert [text.get_text() for text in dp.plot_quantiles(grouped, "sex", q=0.5).get_xticklabels()] == ["f", "m"]
    assert [text.get_text() for text in dp.plot_cdf(grouped, "sex").get_legend().get_texts()] == ["f", "m"]
    with pytest.raises(ValueError, match="Name the covariate"):
        dp.plot_quantiles(grouped)
    plt.close("all")


@pytest.mark.statistical(false_alarms=0.005)
def test_covariates_in_any_units_mix_well_and_give_the_same_answer():
    """The two models differ by about 0.3 standard errors."""
    data = DATA.assign(year=1990 + DATA.age / 3, cents=1e7 * DATA.hours)
    table = short_fit("score ~ year + I(year^2) + cents", data, 600, step="nuts").summary()
    expected = smf.ols("score ~ I(year - 2010) + I((year - 2010) ** 2) + hours", data).fit()
    for ours, theirs, unit in [(2, 2, 1), (3, 3, 1e7)]:
        assert unit * table["mean"].iloc[ours] == pytest.approx(
            expected.params.iloc[theirs], abs=expected.bse.iloc[theirs]
        )
    assert table["ess_bulk"].min() > 300


@pytest.mark.parametrize(
    ("name", "inverse"),
    [("logit", special.expit), ("probit", stats.norm.cdf), ("cloglog", stats.gumbel_l.cdf), ("log", np.exp)],
)
def test_links_are_scaled_to_the_support(name, inverse):
    (link, _), eta = link_and_support(name, (10, None if name == "log" else 110)), np.array([-2.0, 0.3, 1.5])
    expected = 10 + (1 if name == "log" else 100) * inverse(eta)
    np.testing.assert_allclose([link.mean(eta), link.symbolic_mean(eta).eval()], [expected] * 2)
    np.testing.assert_allclose(link.of(expected), eta)


def test_single_precision_and_default_chains_give_the_usual_fit():
    usual = short_fit("score ~ age", DATA, 5, chains=4, step="laplace")
    with pytensor.config.change_flags(floatX="float32"):
        single = short_fit("score ~ age", DATA, 5, chains=None, step="laplace")
        assert pytensor.config.floatX == "float32"
        np.testing.assert_array_equal(single.conditional(NEW).cdf(4.0), usual.conditional(NEW).cdf(4.0))


@pytest.mark.parametrize(
    ("outcome", "options", "n_fits"),
    [("score", {}, 1), ("score", {"weights": "child"}, 1), ("pmax(score - 3, 0)", {"link": "log"}, 2)],
)
def test_the_defaults_take_the_formulas_own_first_fit(outcome, options, n_fits, monkeypatch):
    """Outcomes on a bound call for one more, of the other rows."""
    formula, spy = f"{outcome} ~ age + sex", mock.Mock(wraps=first_fit.rough_fit)
    spec, matrices = unsampled(formula, DATA, **options)
    rows = spec.data.observations
    with pm.Model():
        mu, support = spec.predictors[0].build(matrices["mu"]), (rows.support.lower, rows.support.upper)
        by_dpglm = kernel_of(dp.DPGLM("y", mu, support=support, weights=rows.weights, observed=rows.y))
    assert spec.prior.kernel.scale == pytest.approx(by_dpglm.scale, rel=0.05)
    monkeypatch.setattr(first_fit, "rough_fit", spy)
    monkeypatch.setattr("pymc_dpglm.regression.preparing.quasi_fit", None)
    build(*unsampled(formula, DATA, **options))
    assert spy.call_count == n_fits


def test_the_papers_analysis_is_one_call_and_a_poor_fit_warns():
    baseline = dp.TiltedGammaCRM.dist(1.0, base=pm.Uniform.dist(0, 1), n_atoms=50)
    parts = {"baseline": baseline, "kernel": dp.kernels.Uniform(0.05), "step": "laplace", "algorithm": "paper"}
    with pytest.warns(dp.SamplingWarning, match=r"(?s)The fit has problems.*Raise draws"):
        fit = dp.fit(
            "I(score / 10) ~ age", DATA, link="logit", **parts, draws=30, tune=30, chains=2, cores=1, random_seed=0
        )
    assert fit.idata.posterior["y_baseline"].shape == (2, 30, 2, 50)
    assert np.isnan(fit.idata.sample_stats["accept_hamiltonian"]).all()
    assert fit.idata.sample_stats["accept_laplace"].mean() > 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"link": "logit"}, "score has .* above 1 .* pass support=\\(0, 100\\)"),
        ({"link": "inverse"}, "link must be one of"),
        ({"link": "probit", "support": "count"}, "needs a support with two bounds"),
        ({"support": "count"}, "score has 96 values with a fraction"),
        ({"weights": "hours"}, "must be whole numbers"),
        ({"weights": np.ones(96)}, "name of a column"),
        ({"censoring": (None, "hours")}, "beyond its censoring limits"),
        ({"step": "gibbs"}, "step must be"),
        ({"family": "gamma"}, 'no argument family=.* For gamma, use link="log"'),
        ({"family": sm.families.Poisson()}, 'support="count"'),
        ({"offset": "hours"}, r"Put it in the formula, as in .y ~ x \+ offset"),
        ({"weight": "hours"}, "Did you mean weights="),
        ({"colour": 1}, "fit takes: link, support"),
        ({"chains": 0}, "chains must be a whole number"),
        ({"var_names": ["beta"]}, "whole trace"),
    ],
)
def test_bad_options_are_refused_before_sampling(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dp.fit("score ~ age", DATA, **options)
