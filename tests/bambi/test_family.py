"""The Bambi family, against PyMC's own log likelihood and the truth of simulated data."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_dpglm as dp
from pymc_dpglm.posterior.from_bambi import VARYING
from tests.models import QUIET, flat

bmb = pytest.importorskip("bambi")
pytestmark = [pytest.mark.usefixtures("uncompiled"), pytest.mark.filterwarnings("ignore:'sample_new_groups'")]


def clinics(n=120):
    """The outcome and the covariate lie far from zero, so that a centred intercept or an unscaled prior would show."""
    rng = np.random.default_rng(0)
    x = rng.uniform(2, 4, n)
    return pd.DataFrame(
        {"x": x, "clinic": np.array(list("abcdef"))[np.arange(n) % 6], "y": rng.normal(500 + 200 * x, 50)}
    )


DATA, NEW = clinics(), pd.DataFrame({"x": [2.5, 3.5], "y": [1000.0, 1150.0], "clinic": ["a", "new"]})


def sampled(formula, family, draws=8, tune=15, data=DATA):
    model = bmb.Model(formula, data, family=family)
    shallow = {"max_treedepth": 4, "early_max_treedepth": 4}
    return model, model.fit(draws, tune, chains=1, cores=1, random_seed=0, nuts=shallow, **QUIET)


@pytest.fixture(scope="module")
def line(uncompiled):
    return sampled("y ~ x", dp.bambi_family(), 150, 150)


@pytest.mark.statistical(false_alarms=0.05)
def test_conditional_has_the_means_of_least_squares_and_leaves_the_trace_alone(line):
    """The two models differ by about 2, a quarter of a standard error."""
    model, idata = line
    table = dp.conditional(idata, model=model, data=NEW).table("mean")
    np.testing.assert_allclose(table["mean"], np.polyval(np.polyfit(DATA["x"], DATA["y"], 1), NEW["x"]), atol=4)
    assert list(table) == ["obs", "x", "at", "mean", "lower", "upper"]
    assert "mu" not in idata.posterior
    assert "CDF(mean) at the middle mean" in dp.diagnose(idata, model=model).mixing.index


def test_bambis_pymc_model_is_refused_for_all_but_given_means(line):
    model, idata = line
    with pytest.raises(ValueError, match=r"Pass the bambi\.Model itself"):
        dp.conditional(idata, model=model.backend.model)
    found = [dp.conditional(idata, model=each, mu=1100).std() for each in (model, model.backend.model)]
    np.testing.assert_array_equal(*found)


@pytest.mark.statistical(false_alarms=0.001)
def test_predictive_draws_follow_the_conditional_distribution(line):
    model, idata = line
    outcomes = model.predict(idata, "response", NEW, inplace=False, random_seed=1).posterior_predictive["y"].values
    conditional = dp.conditional(idata, model=model, data=NEW)
    centiles = [np.diagonal(conditional.cdf(outcomes[0, :, row]).values[0, :, row]) for row in range(2)]
    assert stats.kstest(np.ravel(centiles), "uniform").pvalue > 0.001


def test_the_fit_can_be_compared_and_interpreted(line):
    model, idata = line
    flat_model, flat_idata = sampled("y ~ 1", "gaussian", 150, 50)
    traces = {"line": model.compute_log_likelihood(idata, inplace=False)}
    traces["flat"] = flat_model.compute_log_likelihood(flat_idata, inplace=False)
    assert az.compare(traces).index[0] == "line"
    result = bmb.interpret.comparisons(model, idata, contrast={"x": [2, 3]})
    np.testing.assert_allclose(result.summary["estimate"], flat(idata, "x").mean())


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x", {"link": "logit", "support": (0, 2000), "censoring": (None, 1250)}),
        ("y ~ x", {"link": "log", "support": "count"}),
        (("y ~ x", "sigma ~ 0 + x"), {"link": "log"}),
    ],
)
@pytest.mark.slow
def test_the_log_likelihood_is_that_of_the_pymc_model(formula, options):
    data = DATA.assign(
        x=DATA["x"] - DATA["x"].mean(), y=DATA["y"].round().clip(upper=1250)
    )  # Centring changes nothing.
    model, idata = sampled(bmb.Formula(*np.atleast_1d(formula)), dp.bambi_family(**options), data=data)
    expected = pm.compute_log_likelihood(
        idata, model=model.backend.model, extend_inferencedata=False, progressbar=False
    )
    np.testing.assert_allclose(
        model.compute_log_likelihood(idata, inplace=False).log_likelihood["y"], expected["y"], rtol=1e-6
    )
    new = model.compute_log_likelihood(idata, data=data[:3], inplace=False).log_likelihood["y"]
    np.testing.assert_allclose(new, expected["y"][..., :3], rtol=1e-6)


def test_new_groups_are_predicted():
    model, idata = sampled("y ~ x + (1 | clinic)", dp.bambi_family("log"))
    model.predict(idata, "response", NEW, sample_new_groups=True, random_seed=0)
    assert idata.posterior_predictive["y"].shape == (1, 8, 2)
    assert (idata.posterior_predictive["y"] > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("labels", [DATA["clinic"], np.arange(len(DATA)) % 6])
def test_a_new_group_or_none_has_the_effect_of_a_fitted_group_in_each_draw(labels):
    model, idata = sampled("y ~ x + (1 | clinic)", dp.bambi_family(), 4, 4, DATA.assign(clinic=labels))
    possible = flat(idata, "Intercept")[:, None] + 3 * flat(idata, "x")[:, None] + flat(idata, "1|clinic")
    for rows in ({"x": [3.0]}, {"x": [3.0], "clinic": ["new" if labels[0] == "a" else 99]}):
        means = dp.conditional(idata, model=model, data=rows).mean().values.reshape(-1, 1)
        assert np.isclose(means, possible).any(axis=1).all()


def test_asking_for_the_family_changes_nothing_in_bambi():
    dp.bambi_family("log", varying=True)
    methods = [each for each in vars(bmb.Model).values() if hasattr(each, "__code__")]
    assert methods and not [each for each in methods if "pymc_dpglm" in each.__code__.co_filename]


def test_a_prior_of_sigma_that_is_far_from_the_residuals_brings_a_warning_with_a_better_one(recwarn):
    """The residuals' standard deviation is 5,000, whose log is 8.5."""
    formula, data = bmb.Formula("y ~ x", "sigma ~ x"), DATA.assign(y=100 * DATA["y"])
    priors = {"sigma": {"Intercept": bmb.Prior("Normal", mu=8.5, sigma=1)}}
    bmb.Model(formula, data, family=dp.bambi_family(), priors=priors).build()
    assert not [each for each in recwarn if "its prior" in str(each.message)]
    with pytest.warns(dp.ModelWarning, match=r"'Intercept': bambi.Prior\('Normal', mu=8\.[456]"):
        bmb.Model(formula, data, family=dp.bambi_family()).build()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dp.bambi_family(weights="w"), "but not weights"),
        (lambda: dp.bambi_family(censoring=(None, "end")), "pair of numbers"),
        (lambda: bmb.Model("truncated(y, 0) ~ x", DATA, family=dp.bambi_family()).build(), "as support="),
        (lambda: bmb.Model("clinic ~ x", DATA, family=dp.bambi_family()).build(), "one number a row"),
        (lambda: bmb.Model("y ~ x", DATA, family=dp.bambi_family(), link="log").build(), "link to bambi_family"),
    ],
)
def test_what_the_family_cannot_do_is_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.parametrize("varying", [True, "clinic + bs(x, df=4)"])
def test_varying_gives_the_same_likelihood_at_fitted_rows_as_at_new_ones_and_as_pymc(varying):
    model, idata = sampled("y ~ x", dp.bambi_family(varying=varying), 3, 5)
    model.compute_log_likelihood(idata)
    fitted = idata.log_likelihood["y"].values
    again = dp.conditional(idata, model=model, data=DATA[::-7]).log_likelihood(DATA.y[::-7])
    np.testing.assert_allclose(again, fitted[..., ::-7])
    point = {var.name: idata.posterior[var.name].values[0, 0] for var in model.backend.model.free_RVs}
    point["Intercept"] = point["Intercept"] + point["x"] * DATA.x.mean()  # Bambi's model has centred x.
    logp = pm.logp(model.backend.model["y"], DATA.y.to_numpy())
    np.testing.assert_allclose(
        logp.eval({model.backend.model[name]: point[name] for name in point}, on_unused_input="ignore"), fitted[0, 0]
    )
    model.predict(idata, kind="response", data=DATA[:4])
    assert idata.posterior_predictive["y"].shape == (1, 3, 4)


def test_varying_sees_the_names_of_extra_namespace_at_fitted_rows_and_at_new_ones():
    family, names = dp.bambi_family(varying="folded(x)"), {"folded": lambda x: np.abs(x - 3)}
    model = bmb.Model("y ~ x", DATA, family=family, extra_namespace=names)
    model.build()
    data = model.backend.model[VARYING]
    np.testing.assert_allclose(data.get_value(), np.abs(DATA[["x"]] - 3))
    np.testing.assert_allclose(data.tag.columns.at(NEW), [[0.5], [0.5]])
