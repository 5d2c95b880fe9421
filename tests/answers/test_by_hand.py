"""A model written by hand has every answer, whatever its mean depends on."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pymc_dpglm as dp
from pymc_dpglm.core.shims import trace_group
from pymc_dpglm.posterior.terms import find_term

pytestmark = [pytest.mark.usefixtures("uncompiled"), pytest.mark.filterwarnings("ignore::pymc_dpglm.ModelWarning")]
RNG = np.random.default_rng(0)
X, GROUP = RNG.normal(size=120), np.arange(120) % 12
Y = 1 + 0.5 * X + 0.8 * RNG.normal(size=12)[GROUP] + 0.5 * RNG.normal(size=120)
NEW = {"x": [0.0, 1.0], "group": 3}


def from_the_prior(effects, link=lambda eta: eta, y=Y, **options):
    """An answer is a function of the draws, wherever they came from."""
    with pm.Model() as model:
        x, group = pm.Data("x", X), pm.Data("group", GROUP)
        sd = pm.Uniform("sd", 0.3, 0.5)
        dp.DPGLM("y", mu=link(pm.Normal("a", 1, 0.1) + 0.5 * x + effects(sd, x, group)), observed=y, **options)
        idata = pm.sample_prior_predictive(40, var_names=[var.name for var in model.free_RVs], random_seed=0)
    return model, idata, trace_group(idata, "prior").isel(chain=0)


def centred(sd, x, group):
    return pm.Normal("u", 0, sd, shape=12)[group]


def not_centred(sd, x, group):
    return pm.Deterministic("effects", sd * pm.Normal("u", shape=12))[group]


def with_slopes(sd, x, group):
    u = pm.MvNormal("u", np.zeros(2), sd**2 * np.array([[1.0, -0.5], [-0.5, 1.0]]), shape=(12, 2))
    return u[group, 0] + u[group, 1] * x


@pytest.fixture(scope="module")
def drawn(uncompiled):
    return from_the_prior(not_centred)


@pytest.mark.parametrize("effects", [centred, not_centred, with_slopes])
def test_the_population_has_the_mean_of_a_log_normal(effects):
    """With slopes, the effects' variance at x = 1 is sd^2 too, but only if their correlation is kept."""
    model, idata, prior = from_the_prior(effects, pm.math.exp, np.exp(Y), support=(0, None))
    means = dp.conditional(idata, data=NEW, average_over=["u"], model=model).mean().values[0]
    expected = np.exp((prior["a"] + prior["sd"] ** 2 / 2).values[:, None] + [0.0, 0.5])
    np.testing.assert_allclose((means / expected).mean(axis=0), 1, atol=0.003)
    np.testing.assert_allclose(means[:, 0], expected[:, 0], rtol=0.001)


def test_the_population_of_effects_that_are_not_normal_has_their_variance():
    model, idata, prior = from_the_prior(lambda sd, x, group: pm.Laplace("u", 0, sd, shape=12)[group], sigma=0.5)
    found = dp.conditional(idata, data=NEW, average_over="u", model=model).std().values[0, :, 0]
    np.testing.assert_allclose(found, np.sqrt(0.25 + 2 * prior["sd"] ** 2), rtol=0.02)


@pytest.mark.statistical(false_alarms=0.001)
@pytest.mark.parametrize("effects", [centred, not_centred])
def test_redrawn_effects_are_new_draws_from_their_prior_which_scenarios_share(effects):
    model, idata, prior = from_the_prior(effects)
    with model:
        old, new, moved = (
            dp.conditional(idata, data={"x": x, "group": np.arange(12)}, redraw=names)
            for x, names in ((0.0, ()), (0.0, ["u"]), (1.0, ["u"]))
        )
    old, fresh = ((each.mean().values[0].T - prior["a"].values) / prior["sd"].values for each in (old, new))
    assert stats.kstest(fresh.ravel(), "norm").pvalue > 0.0005
    assert abs(np.corrcoef(old.ravel(), fresh.ravel())[0, 1]) < 3.5 / np.sqrt(fresh.size)
    np.testing.assert_allclose(moved.contrast(new, draws=True), 0.5)


def test_a_name_that_is_no_free_variable_of_the_mean_is_refused_with_those_that_are(drawn):
    model, idata, _ = drawn
    with pytest.raises(ValueError, match=r"'effects' is none\. Choose among: sd, u"):
        dp.conditional(idata, redraw=["effects"], model=model)
    with pytest.raises(ValueError, match="both redraw and average_over"):
        dp.conditional(idata, redraw=["u"], average_over=["u"], model=model)


def test_a_contrast_subtracts_or_divides_draw_by_draw(drawn):
    model, idata, _ = drawn
    rows, reference = (dp.conditional(idata, data=NEW | own, model=model) for own in ({}, {"x": [-1.0]}))
    expected = rows.quantile([0.2, 0.9]).values - reference.quantile([0.2, 0.9]).values
    table = rows.contrast(reference, kind="quantile", at=[0.2, 0.9], prob=0.5)
    assert list(table) == ["obs", "x", "group", "at", "mean", "lower", "upper"]
    np.testing.assert_allclose(table["lower"], np.quantile(expected, 0.25, axis=(0, 1)).ravel())
    ratios = rows.contrast(reference, kind="std", ratio=True, draws=True)
    np.testing.assert_allclose(ratios, rows.std().values / reference.std().values)
    with pytest.raises(ValueError, match="one row, or 1 as this has, but has 2"):
        reference.contrast(rows)
    with pytest.raises(ValueError, match="other draws"):
        rows.contrast(dp.conditional(idata.isel(draw=slice(30)), data=NEW, model=model))


def test_scores_and_intervals_are_of_the_average_of_the_draws_distributions(drawn):
    model, idata, _ = drawn
    rows = dp.conditional(idata, data=NEW, model=model)
    np.testing.assert_allclose(
        rows.score([1.0, 2.0]), np.log(np.exp(rows.log_likelihood([1, 2])).mean(["chain", "draw"]))
    )
    np.testing.assert_allclose(rows.score(1.5, "z_score"), stats.norm.ppf(rows.centile(1.5).mean(["chain", "draw"])))
    assert (rows.score(1.5, "crps") < rows.crps(1.5).mean(["chain", "draw"])).all()
    limits = rows.interval(0.8)
    for end, level in (("lower", 0.1), ("upper", 0.9)):
        np.testing.assert_allclose(rows.centile(limits[end]).mean(["chain", "draw"]), level, atol=0.005)


def test_an_interval_of_counts_has_the_least_counts_that_reach_its_levels():
    model, idata, _ = from_the_prior(centred, pm.math.exp, RNG.poisson(np.exp(Y)), support="count")
    rows = dp.conditional(idata, data=NEW, model=model)
    upper = rows.interval(0.8)["upper"]
    assert (rows.centile(upper).mean(["chain", "draw"]) >= 0.9).all()
    assert (rows.centile(upper - 1).mean(["chain", "draw"]) < 0.9).all()


def means_of(idata, model, **how):
    return dp.conditional(idata, model=model, **how).mean().values[0]


@pytest.mark.parametrize("is_shared", [True, False])
def test_do_changes_the_data_of_an_answer_and_set_data_does_not(drawn, is_shared):
    model, idata, _ = drawn
    fitted, moved = means_of(idata, model), pm.do(model, {"x": X + 2}, make_interventions_shared=is_shared)
    np.testing.assert_allclose(means_of(idata, moved), fitted + 1)
    np.testing.assert_allclose(means_of(idata, moved, data={"x": X}), fitted)
    with pytest.raises(ValueError, match=r"pm\.do has since changed x"):
        dp.diagnose(idata, model=moved)
    pm.set_data({"x": X + 2}, model=(copy := model.copy()))
    np.testing.assert_allclose(means_of(idata, copy), fitted)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("n_missing", [0, 10])
def test_a_mediator_is_not_left_at_its_observed_values_when_do_changes_its_cause(n_missing):
    def mediator(sd, x, group):
        return pm.Normal("m", 2 * x, 0.3, observed=np.where(np.arange(120) < n_missing, np.nan, 2 * X))

    model, idata, prior = from_the_prior(mediator, dispersion=0.5)
    treated = pm.do(model, {"x": np.ones(120)})
    with pytest.raises(ValueError, match=r"m depends on x.*Add 'm' to average_over="):
        dp.conditional(idata, model=treated)
    a = prior["a"].values[:, None]
    np.testing.assert_allclose(means_of(idata, treated, data={"m": np.zeros(120)}) - a, 0.5)
    np.testing.assert_allclose(means_of(idata.isel(draw=[0]), treated, average_over=["m"]) - a[0], 2.5)
    errors = means_of(idata, treated, redraw=["m"]) - a - 2.5
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(0.3, rel=0.05)  # Five standard errors.


def test_a_parent_cannot_be_redrawn_without_the_effects_through_which_it_acts():
    model, idata, _ = from_the_prior(centred)
    with pytest.raises(ValueError, match="u depends on sd"):
        dp.conditional(idata, redraw=["sd"], model=model)
    with pytest.raises(ValueError, match="move it to average_over"):
        dp.conditional(idata, redraw=["u"], average_over=["sd"], model=model)


def test_the_population_of_effects_that_sum_to_zero_has_their_variance():
    model, idata, prior = from_the_prior(lambda sd, x, group: pm.ZeroSumNormal("u", sd, shape=12)[group], sigma=0.1)
    found = dp.conditional(idata, data=NEW, average_over="u", model=model).std().values[0, :, 0]
    assert np.mean(found / np.sqrt(0.01 + 11 / 12 * prior["sd"].values ** 2)) == pytest.approx(1, abs=0.015)


def test_new_data_that_would_move_the_center_of_a_covariate_are_refused():
    """A sum across terms, and a summary that stays as it was, change no parameter's meaning."""
    model, idata, _ = from_the_prior(lambda sd, x, group: x.max() + pm.math.sum([x, x], axis=0), dispersion=0.5)
    np.testing.assert_allclose(np.diff(means_of(idata, model, data={"x": [X.max() - 1, X.max()]})), 2.5)
    model, idata, _ = from_the_prior(lambda sd, x, group: (x - x.mean()) / x.std(), dispersion=0.5)
    with pytest.raises(ValueError, match="summary of x over its rows"):
        dp.conditional(idata, data={"x": [0.0, 1.0]}, model=model)


@pytest.mark.parametrize("reparameterize", [True, False])
def test_a_gaussian_process_is_asked_at_new_points_through_its_conditional(reparameterize):
    times = np.linspace(0, 3, 12)
    with pm.Model() as model:
        process = pm.gp.Latent(cov_func=pm.gp.cov.Matern32(1, ls=1.0))
        f = process.prior("f", pm.Data("time", times)[:, None], reparameterize=reparameterize)
        dp.DPGLM("y", f, observed=np.sin(times), dispersion=0.5)
        idata = pm.sample_prior_predictive(5, var_names=[var.name for var in model.free_RVs], random_seed=0)
        f_new = process.conditional("f_new", times[[7, 2], None])
    with pytest.raises(ValueError, match=r"Gaussian process.*gp\.conditional"):
        dp.conditional(idata, data={"time": times[::-1]}, model=model)
    found = means_of(idata, model, mu=f_new, redraw=["f_new"])
    np.testing.assert_allclose(found, means_of(idata, model)[:, [7, 2]], atol=0.01)


def test_an_unknown_level_of_pandas_does_not_pick_the_last_group(drawn):
    with pytest.raises(ValueError, match="new group has negative values"):
        dp.conditional(drawn[1], data=NEW | {"group": [2, -1]}, model=drawn[0])


def test_the_columns_of_a_data_frame_are_matched_to_the_coords_by_name():
    with pm.Model(coords={"row": range(120), "term": ["x", "g"]}) as model:
        matrix = pm.Data("X", np.column_stack([X, GROUP]), dims=("row", "term"))
        dp.DPGLM("y", matrix @ np.array([0.5, 0.01]), observed=Y, dispersion=0.5)
        idata = pm.sample_prior_predictive(2, var_names=["y_baseline"], random_seed=0)
    np.testing.assert_allclose(means_of(idata, model, data={"X": pd.DataFrame({"g": [3], "x": [1.0]})}), 0.53)


def latent_covariate(n, *, is_measured_first=True, starts_at_w=False):
    rng = np.random.default_rng(1)
    truth = rng.normal(size=n)
    w, y = truth + 0.3 * rng.normal(size=n), 1 + 2 * truth + 0.4 * rng.normal(size=n)
    with pm.Model() as model:
        x = pm.Normal("x", shape=n, initval=w if starts_at_w else None)
        for part in "wy" if is_measured_first else "yw":
            if part == "w":
                pm.Normal("w", x, 0.3, observed=w)
            else:
                dp.DPGLM("y", mu=pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * x, observed=y)
    return model


@pytest.mark.parametrize("options", [{}, {"starts_at_w": True}, {"is_measured_first": False}])
def test_a_covariate_measured_with_error_gets_a_kernel_narrower_than_the_true_spread(options):
    assert 0.05 < find_term(latent_covariate(300, **options), "y").scale.eval() < 0.3


SAMPLING = {"chains": 2, "cores": 1, "tune": 300, "draws": 300, "random_seed": 0, "progressbar": False}


def compiled_sample(model, sampler="pymc"):
    with model, pytensor.config.change_flags(mode="FAST_RUN"):
        # PyMC hands a model to nutpie only once all its variables are given to NUTS.
        options = {"step": pm.NUTS(), "nuts_sampler": sampler} if sampler == "nutpie" else {}
        return pm.sample(**SAMPLING, **options, compute_convergence_checks=False)


def covers(draws, truth):
    return abs(draws.mean() - truth) < 3.5 * draws.std()


@pytest.mark.slow
@pytest.mark.statistical(false_alarms=0.002)
def test_with_a_covariate_measured_with_error_the_slope_and_the_spread_are_the_true_ones():
    idata = compiled_sample(model := latent_covariate(300))
    spread = dp.conditional(idata, data={"x": [0.0]}, model=model).std()
    assert covers(trace_group(idata, "posterior")["b"], 2.0)
    assert covers(spread, 0.4)
    assert spread.mean() < 0.6  # The residuals about the measurements have 0.7.


@pytest.mark.slow
@pytest.mark.statistical(false_alarms=0.005)
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning", "ignore:The provided NUTS")
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_an_imputed_mediator_and_a_covariate_measured_with_error_give_the_true_effects(sampler):
    if sampler == "nutpie":
        pytest.importorskip("nutpie")
    rng = np.random.default_rng(2)
    arm, truth = np.arange(300.0) % 2, rng.normal(size=300)
    mediator = arm + 0.5 * rng.normal(size=300)
    y = 0.5 * arm + 0.8 * mediator + truth + rng.gamma(4, 0.25, 300) - 1
    with pm.Model() as model:
        t, x = pm.Data("arm", arm), pm.Normal("x", shape=300)
        pm.Normal("w", x, 0.5, observed=truth + 0.5 * rng.normal(size=300))
        m = pm.Normal("m", pm.Normal("g", 0, 2) * t, 0.5, observed=np.where(np.arange(300) < 30, np.nan, mediator))
        b = pm.Normal("b", 0, 2, shape=4)
        dp.DPGLM("y", mu=b[0] + b[1] * t + b[2] * m + b[3] * x, observed=y)
    idata = compiled_sample(model, sampler)
    assert not [each for each in dp.diagnose(idata, model=model).findings if each.category is dp.ModelWarning]
    assert covers(trace_group(idata, "posterior")["b"][..., 3], 1.0)
    spread = dp.conditional(idata, data={"arm": [0], "m": 0, "x": 0}, model=model).std()
    assert covers(spread, 0.5)
    assert spread.mean() < 0.62  # The residuals about the measurements have 0.67.

    def effect(held, **how):
        treated, control = (
            dp.conditional(idata, model=pm.do(model, {"arm": np.full(300, level)} | held), **how).average()
            for level in (1.0, 0.0)
        )
        return treated.contrast(control, draws=True)

    assert covers(effect({"m": np.zeros(300)}), 0.5)
    assert covers(effect({}, redraw=["m"]), 1.3)


@pytest.mark.slow
@pytest.mark.statistical(false_alarms=0.002)
def test_a_hierarchical_model_and_its_twin_by_formula_give_the_same_answers():
    """Their priors of the coefficients and of the groups' spread are the same, and their first fits nearly so."""
    priors = {"Intercept": pm.Normal.dist(0, 5), "x": pm.Normal.dist(0, 5), "sd(Intercept | g)": pm.HalfNormal.dist(1)}
    fit = dp.fit("y ~ x + (1 | g)", {"y": Y, "x": X, "g": GROUP}, varying=False, priors=priors, **SAMPLING)
    with pm.Model() as model:
        x, group = pm.Data("x", X), pm.Data("group", GROUP)
        b, u = pm.Normal("b", 0, 5, shape=2), pm.Normal("u", 0, pm.HalfNormal("sd", 1), shape=12)
        dp.DPGLM("y", mu=b[0] + b[1] * x + u[group], observed=Y)
    idata = compiled_sample(model)
    for rows, how in (({"g": [3, 3]}, {}), ({"g": [99, 99]}, {"redraw": ["u"]}), ({}, {"average_over": ["u"]})):
        twin = fit.conditional({"x": NEW["x"]} | rows, new_groups=True)
        own = dp.conditional(idata, data=NEW, model=model, **how)
        theirs, ours = twin.quantile([0.2, 0.8]), own.quantile([0.2, 0.8])
        assert (abs((ours - theirs).mean(["chain", "draw"])) < 0.5 * theirs.std(["chain", "draw"])).all()
        np.testing.assert_allclose(own.score(1.2), twin.score(1.2), atol=0.15)
    low, high = (
        dp.conditional(idata, data={"x": np.full(120, k), "group": GROUP}, model=model).average() for k in (0.0, 1.0)
    )
    ours, theirs = high.contrast(low), fit.contrast("x", [0, 1])
    np.testing.assert_allclose(ours[["mean", "lower", "upper"]], theirs[["mean", "lower", "upper"]], atol=0.025)


@pytest.mark.slow
@pytest.mark.statistical(false_alarms=0.01)
def test_diagnose_checks_each_term_and_names_the_way_out_of_a_missed_curve():
    noise = np.random.default_rng(3).normal(0, 0.3, (2, 120))
    with pm.Model() as model:
        x, group = pm.Data("x", X), pm.Data("group", GROUP)
        b = pm.Normal("b", [1, 0.5], 0.02)
        mean = b[0] + b[1] * x + pm.Normal("u", 0, 0.01, shape=12)[group]
        dp.DPGLM("straight", mean, observed=1 + 0.5 * X + noise[0])
        dp.DPGLM("curved", mean, observed=0.5 + 0.5 * X + X**2 / 2 + noise[1])
        idata = pm.sample(40, tune=40, chains=1, random_seed=0, progressbar=False, nuts={"max_treedepth": 3})
    [problem] = [each for each in dp.diagnose(idata, model=model).problems if "wrong mean" in each]
    assert problem.startswith("For curved: ")
    assert "dp.LackOfFit, or a spline in x" in problem
