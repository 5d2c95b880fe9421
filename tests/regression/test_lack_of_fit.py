"""The term by which the mean departs from its formula, and the coefficients that are reported beside it."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import pymc_dpglm as dp
from pymc_dpglm.fitting.result import formula_posterior
from pymc_dpglm.regression import refit
from pymc_dpglm.regression.resampling import row_weights
from pymc_dpglm.regression.specification import matrices_of
from tests.frames import short_fit, unsampled

pytestmark = pytest.mark.usefixtures("uncompiled")
RNG = np.random.default_rng(0)
X = RNG.uniform(-1, 1, 500)
G = 1 * (RNG.random(500) < 0.1 + 0.8 * X**2)
DATA = pd.DataFrame({"x": X, "g": G, "y": 2 + X + 3 * X**2 + 0.3 * RNG.normal(size=500), "w": np.arange(500) % 3})
DATA["cost"] = RNG.gamma(10, DATA.y.clip(lower=1) / 10)
"""The exposure has no effect, but is commoner where the curve in x is high."""


@pytest.fixture(scope="module")
def confounded(uncompiled):
    return short_fit("y ~ g + x", DATA, 1000, approximate=True)


@pytest.mark.statistical(false_alarms=0.005)
def test_the_coefficients_are_those_of_least_squares_with_robust_errors_and_the_contrast_is_the_effect(confounded):
    plain, table = smf.ols("y ~ g + x", DATA).fit(cov_type="HC0"), confounded.summary()[:3]
    np.testing.assert_allclose((table["mean"] - plain.params) / plain.bse, 0, atol=0.3)
    np.testing.assert_allclose(table["sd"], plain.bse, rtol=0.15)
    lower, upper = confounded.contrast("g", prob=0.999).loc[0, ["lower", "upper"]]
    assert lower < 0 < upper < plain.params["g"] / 4


def test_printing_names_the_curve_and_the_coefficient_that_is_no_effect(confounded):
    printed = " ".join(repr(confounded).split())
    assert "departs from the formula, by a curve in x." in printed
    assert "The coefficient g is" in printed


def test_the_plot_shows_the_curve(confounded):
    x, departure = dp.plot_lack_of_fit(confounded, "x").lines[-1].get_data()
    assert np.polyfit(x, departure, 2)[0] > 2


def test_past_the_rows_the_mean_follows_the_formula_and_keeps_the_spread_at_their_edge(confounded):
    with pytest.warns(dp.DataWarning, match="extrapolations"):
        rows = confounded.conditional({"g": 0, "x": [X.max(), 10, 100]})
    means, slopes = rows.mean().values[0], confounded.idata.posterior["mean_beta"].values[0, :, 2]
    np.testing.assert_allclose(means[:, 2] - means[:, 1], 90 * slopes)
    np.testing.assert_allclose(rows.std()[..., 2], rows.std()[..., 0])
    upper = rows.quantile(0.9).values[0, 0, :, 0]
    np.testing.assert_allclose(np.diag(rows.exceedance(upper)[0, 0]), 0.1, atol=1e-6)
    np.testing.assert_allclose(np.diag(rows.pdf(upper)[0, 0]), rows.pdf(upper[0]).values[0, 0, 0, 0], rtol=1e-6)


def test_each_draws_coefficients_are_the_glm_of_its_means_under_its_weights():
    fit = formula_posterior(short_fit("cost ~ g + x", DATA, 5, link="log", approximate=True))
    weights, means = row_weights(fit.specification, {}), dp.Fit(fit).conditional().mean().values[0]
    gamma, design = sm.families.Gamma(sm.families.links.Log()), sm.add_constant(DATA[["g", "x"]])
    for draw, beta in enumerate(fit.posterior["beta"].values[0]):
        np.testing.assert_allclose(
            beta, sm.GLM(means[draw], design, gamma, var_weights=weights(draw)).fit().params, atol=1e-5
        )


@pytest.mark.statistical(false_alarms=0.001)
def test_the_linear_refit_of_many_rows_has_the_moments_of_the_exact_one(monkeypatch):
    fit = formula_posterior(short_fit("cost ~ g + x", DATA, 2000, link="log", approximate=True))
    spec, exact = fit.specification, fit.posterior["beta"].values[0]
    monkeypatch.setattr(refit, "_MOST_WORK", 0)
    linear = refit.refitted(spec, matrices_of(spec.designs, spec.data, {})["mu"], fit.posterior, row_weights(spec, {}))
    np.testing.assert_allclose((linear.mean(axis=0) - exact.mean(axis=0)) / exact.std(axis=0), 0, atol=0.15)
    np.testing.assert_allclose(linear.std(axis=0), exact.std(axis=0), rtol=0.08)


def test_its_columns_are_orthogonal_to_the_formulas_under_the_weights():
    mean = unsampled("y ~ g + x", DATA, weights="w")[1]["mu"]
    np.testing.assert_allclose((mean.X.T * DATA.w.to_numpy()) @ mean.smooths[-1], 0, atol=1e-8)


@pytest.mark.parametrize(
    ("formula", "options", "variables"),
    [
        ("y ~ g + x", {}, ["g", "x"]),
        ("y ~ g + x", {"lack_of_fit": "x"}, ["x"]),
        ("y ~ g + x", {"priors": {"g": pm.Normal.dist(0, 0.01)}}, ["x"]),
        ("y ~ g + x", {"varying": False}, None),
        ("y ~ g + x", {"varying": False, "lack_of_fit": True}, ["g", "x"]),
        ("y ~ g * C(w)", {}, None),
        ("y ~ 0 + x", {}, None),
        ("y ~ g + offset(x)", {}, None),
    ],
)
def test_which_covariates_take_part(formula, options, variables):
    term = unsampled(formula, DATA, **options)[0].designs["mu"].lack_of_fit
    assert (term and [each.expression.text for each in term.variables]) == variables


def test_a_users_prior_still_binds():
    table = short_fit("y ~ g + x", DATA, 200, approximate=True, priors={"x": pm.Normal.dist(5, 0.001)}).summary()
    assert table.loc["x", "mean"] == pytest.approx(5, abs=0.01)


def test_by_hand_it_is_the_formulas_term_at_the_fitted_rows_and_at_new_ones():
    matrices = unsampled("y ~ g + x", DATA)[1]
    with pm.Model() as model:
        term = dp.LackOfFit("departure", columns := pm.Data("X", DATA[["g", "x"]].to_numpy(float)))
    values, coefficients = pm.draw([term, model["departure_coefficients"]], random_seed=0)
    np.testing.assert_allclose(values, matrices["mu"].smooths[-1] @ coefficients, atol=1e-10)
    columns.set_value(np.array([[G[3], X[3]], [1.0, 50.0], [1.0, X.max()]]))
    again = pm.draw(term, random_seed=0)
    np.testing.assert_allclose(again[:2], [values[3], again[2]])


@pytest.mark.statistical(false_alarms=0.001)
def test_an_average_over_the_fitted_rows_counts_the_error_of_having_sampled_them(confounded):
    sampled, given = (confounded.conditional(rows).average().mean().values.std() for rows in (None, DATA))
    assert sampled == pytest.approx(DATA.y.sem(), rel=0.1)
    assert given < sampled / 2


@pytest.mark.parametrize("intercept", ["1", "0"])
def test_a_factor_of_many_thin_levels_stays_out_of_the_shape(intercept):
    spec = unsampled(f"y ~ {intercept} + C(level) + x", DATA.assign(level=np.arange(500) % 100))[0]
    assert spec.designs["varying"].fixed.names == ["Intercept", "x"]


@pytest.mark.slow
def test_with_a_dozen_rows_an_interval_is_about_as_wide_as_students():
    ratios = []
    for x, errors in np.random.default_rng(1).normal(size=(6, 2, 12)):
        data = pd.DataFrame({"x": x, "y": x + errors})
        ours = short_fit("y ~ x", data, 100, chains=8, tune=40).summary().loc["x"]
        ratios.append((ours["upper"] - ours["lower"]) / np.ptp(smf.ols("y ~ x", data).fit().conf_int().loc["x"]))
    assert np.mean(ratios) == pytest.approx(1, abs=0.06)
