"""What a paper reports from a fit, and the warnings that come with an answer. The chains need not mix."""

import pickle
import re
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, special

import pymc_dpglm as dp
from pymc_dpglm.answers.ratios import as_ratios
from pymc_dpglm.checks.new_rows import of_extrapolation
from pymc_dpglm.core import progress
from pymc_dpglm.fitting.result import formula_posterior
from pymc_dpglm.posterior.formula.new_rows import read_new_rows
from pymc_dpglm.posterior.labels import scores_of
from tests.frames import short_fit, unsampled
from tests.models import flat, trace_of
from tests.posterior.test_kinds import ATOMS, NORMAL

pytestmark = [
    pytest.mark.usefixtures("uncompiled"),
    # These data's zeros and cures do not follow the mean, as the default model assumes.
    pytest.mark.filterwarnings("error::UserWarning:tests", "ignore::pymc_dpglm.ModelWarning"),
]
RNG, N = np.random.default_rng(0), 120
DATA = pd.DataFrame({"x": RNG.uniform(0, 1, N), "g": np.tile(["a", "b"], N // 2), "shop": np.arange(N) // 60})
DATA["y"] = np.exp(DATA.x + 0.4 * (DATA.g == "b")) * RNG.gamma(4, 1 / 4, N)
DATA["cost"], DATA["copies"] = DATA.y * (RNG.random(N) < 0.15), 1 + np.arange(N) % 3
DATA["visits"] = RNG.poisson(15 * DATA.y) * (RNG.random(N) < 0.8)
DATA["time"], DATA["event"] = DATA.y.where(RNG.random(N) < 0.6, 6).clip(upper=6), False
DATA["event"], DATA["n"] = DATA.time < 6, np.where(DATA.shop, 900, 30)
DATA["s"] = RNG.binomial(DATA.n, 0.4 + (DATA.g == "b") * np.where(DATA.shop, 0.03, -0.2))
DATA["grade"] = pd.Categorical.from_codes(RNG.binomial(6, 0.5, N), ["none", 1, 2, 3, 5, 7, 10], ordered=True)


def fitted(formula, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return short_fit(formula, DATA, 8, step="laplace", **options)


@pytest.fixture(scope="module")
def costs(uncompiled):
    return fitted("cost ~ x + g + shop", link="log", weights="copies")


@pytest.fixture(scope="module")
def survival(uncompiled):
    return fitted("Surv(time, event) ~ g", link="log")


@pytest.fixture(scope="module")
def shops(uncompiled):
    return fitted("cbind(s, n - s) ~ g * shop")


@pytest.fixture(autouse=True)
def drawn_and_closed():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def test_a_contrasts_draws_are_labelled_and_give_its_table(costs):
    beta, rows = flat(costs.idata, "beta"), DATA[(DATA.g == "a") | (DATA.shop == 1)]
    ratios = costs.contrast("x", [0.2, 0.4, 0.7], ratio=True, draws=True)
    assert ratios.dims == ("chain", "draw", "value") and ratios.attrs["reference"] == 0.2
    np.testing.assert_allclose(ratios.sel(value=0.7)[0], np.exp(0.5 * beta[:, 1]))
    options = {"kind": "exceedance", "at": [1, 2], "by": ["g", "shop"], "data": rows}
    draws = costs.contrast("x", draws=True, **options)
    assert draws.dims == ("chain", "draw", "value", "g", "shop", "y")
    assert draws.sel(g="b", shop=0).isnull().all()
    for row in costs.contrast("x", **options).itertuples():
        assert draws.sel(g=row.g, shop=row.shop, y=row.at).mean() == pytest.approx(row.mean)


def test_named_weights_multiply_the_frequency_weights(costs):
    beta = flat(costs.idata, "beta")
    by_row = np.exp(beta[:, [0, 1, 3]] @ [np.ones(N), DATA.x, DATA.shop]) * np.expm1(beta[:, 2:3])
    for options, weights in [
        ({"weights": "x"}, DATA.x * DATA.copies),
        ({"weights": "copies"}, DATA.copies),
        ({"weights": "y", "data": DATA.drop(columns="copies")}, DATA.y),
    ]:
        np.testing.assert_allclose(costs.contrast("g", draws=True, **options)[0, :, 0], np.average(by_row, 1, weights))
    for options, message in [
        ({"weights": "y"}, "Pass the rows as data="),
        ({"weights": "trials"}, "needs an outcome cbind"),
        ({"weights": "y", "data": DATA.assign(y=-1)}, "not negative"),
        ({"weights": "g", "data": DATA}, "must be numbers"),
        ({"weights": DATA.y}, "name of a column"),
        ({"kind": "crps", "at": 1}, "kind must be one of"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            costs.contrast("g", **options)


def test_a_contrast_of_successes_says_when_rows_and_trials_disagree(shops):
    cells = shops.conditional({"g": ["a", "a", "b", "b"], "shop": [0, 1, 0, 1]}).mean().mean(("chain", "draw")).values
    for data in (None, DATA):
        with pytest.warns(dp.DataWarning, match='by row, and .* by trial.*weights="trials"'):
            assert shops.contrast("g", data=data)["mean"].item() == pytest.approx(np.mean(cells[2:] - cells[:2]))
        by_trial = shops.contrast("g", data=data, weights="trials")["mean"].item()
        assert by_trial == pytest.approx(np.average(cells[2:] - cells[:2], weights=[30, 900]))
    shops.contrast("g", by="shop")  # Within a shop the two agree, so there is no warning.
    shops.contrast("g", data=DATA[["shop"]])


def test_ratios_summarise_the_exponentials_of_the_coefficients_alone(costs):
    ratios, table = np.exp(flat(costs.idata, "beta")), costs.summary(exponentiate=True, prob=0.5)
    expected = [ratios.mean(axis=0), ratios.std(axis=0, ddof=1), *np.quantile(ratios, [0.25, 0.75], axis=0)]
    np.testing.assert_allclose(table[["mean", "sd", "lower", "upper"]].T, expected)
    zeros = dict.fromkeys(["x", "sigma_x", "sd(sigma_slopes)", "sd(Intercept | shop)"], 0.0)
    assert list(as_ratios(unsampled("log(y) ~ x", DATA, sigma="x")[0], zeros).values()) == [1, 1, 0, 0]
    with pytest.raises(ValueError, match="identity link"):
        as_ratios(unsampled("sqrt(y) ~ x", DATA)[0], zeros)


def test_scores_are_of_the_posterior_predictive_with_half_of_a_point_mass_below(costs):
    rows = DATA[:3].assign(cost=[0, 0.7, 3]).set_index(pd.Index([7, 8, 9]))
    conditional, scores = costs.conditional(rows), costs.score(rows, kind="crps")
    for k, (y, copies) in enumerate(rows[["cost", "copies"]].to_numpy()):
        below, above = np.linspace(0, y, 1001), y + np.sinh(np.linspace(0, 12, 3501))
        expected = integrate.simpson(conditional.cdf(below)[0, :, k].mean("draw") ** 2, x=below) if y else 0
        expected += integrate.simpson(conditional.exceedance(above)[0, :, k].mean("draw") ** 2, x=above)
        assert scores[7 + k] == pytest.approx(copies * expected, rel=1e-4)
    assert (scores / rows.copies < conditional.table("crps", rows.cost)["mean"].values).all()
    centiles = conditional.centile(rows.cost).values[0] * [0.5, 1, 1]
    np.testing.assert_allclose(conditional.z_score(rows.cost)[0], special.ndtri(centiles), rtol=1e-6)
    np.testing.assert_allclose(costs.score(rows, kind="z_score"), special.ndtri(centiles.mean(axis=0)), rtol=1e-6)
    with pytest.raises(ValueError, match="kind must be one of log, crps, z_score"):
        costs.score(rows, kind="brier")


def test_successes_are_scored_in_their_own_trials(shops):
    pmf = shops.conditional(DATA[:1], trials=30).pdf(np.arange(31)).values[0, :, 0].mean(axis=0)
    expected = ((pmf.cumsum() - (np.arange(31) >= DATA.s[0])) ** 2).sum()
    assert shops.score(DATA[:1], kind="crps").item() == pytest.approx(expected, rel=1e-5)
    own = shops.conditional(DATA, trials=DATA.n).z_score(DATA.s)
    np.testing.assert_allclose(shops.conditional().z_score(DATA.s), own)


def test_a_transformed_outcome_warns_of_its_scale_and_known_limits_cut_the_crps():
    logged, rows = fitted("log(time) ~ x", censoring=(None, np.log(6))), {"x": 0.5, "time": [2.0, 6.0]}
    with pytest.warns(dp.ModelWarning, match=r"scale of log\(time\).*subtract log\(y\)"):
        logged.score(rows)
    with pytest.warns(dp.ModelWarning, match=r"scale of log\(time\)"):
        scores = logged.score(rows, kind="crps")
    t = np.linspace(-12, np.log(6), 2001)
    cdf = logged.conditional({"x": [0.5]}).cdf(t).values[0, :, 0].mean(axis=0)
    assert scores[1] == pytest.approx(integrate.simpson(cdf**2, x=t), rel=1e-4)
    logged.score({"x": [0.5], "time": [2.0]}, kind="z_score")  # A centile has no scale.


def test_a_survival_curve_that_levels_off_warns_once_of_answers_past_the_follow_up(survival):
    arms = survival.conditional({"g": ["a", "b"]})
    for ask in (
        lambda: survival.contrast("g"),
        lambda: survival.contrast("g", kind="restricted_mean", at=20),
        lambda: arms.table("quantile", 0.9),
        lambda: arms.exceedance(10),
        arms.std,
    ):
        with pytest.warns(dp.DataWarning, match="lies above 6.*restricted mean") as caught:
            ask()
        assert [each.filename for each in caught if "lies above" in str(each.message)] == [__file__]
    arms.quantile(0.2)
    t = np.linspace(0, 6, 601)
    areas = integrate.simpson(arms.exceedance(t).values[0], x=t)
    found = survival.contrast("g", kind="restricted_mean", at=6, draws=True)
    np.testing.assert_allclose(found.squeeze(), areas[:, 1] - areas[:, 0], atol=1e-4)
    for refused in (lambda: survival.score(DATA, kind="crps"), lambda: survival.score(DATA, kind="z_score")):
        with pytest.raises(ValueError, match="needs exact outcomes"):
            refused()


@pytest.mark.parametrize(("limits", "message"), [((-0.3, 9), "lies below -0.3"), ((-9, 1.9), None)])
def test_heavy_censoring_below_warns_too_and_light_censoring_does_not(limits, message):
    y = special.ndtri(np.linspace(0.01, 0.99, 99)).clip(*limits)
    with pm.Model():
        dp.DPGLM("y", pm.Normal("b"), censoring=limits, observed=y, **NORMAL)
        conditional = dp.conditional(trace_of(b=np.zeros((1, 2))))
    with pytest.warns(dp.DataWarning, match=message) if message else warnings.catch_warnings(action="error"):
        conditional.mean()


def test_single_trials_say_nothing_of_the_spread():
    with pm.Model():
        mu, baseline = pm.math.invlogit(pm.Normal("b")), np.stack([ATOMS, np.zeros(10)])
        dp.DPGLM("y", mu, trials=np.ones(40), baseline=baseline, observed=np.arange(40) % 2)
        trace = trace_of(b=np.zeros((1, 2)))
        for ask in (lambda: dp.conditional(trace, trials=20), dp.conditional(trace).std):
            with pytest.warns(dp.DataWarning, match="No fitted row of y had more than one trial"):
                ask()
        dp.conditional(trace).mean(), dp.conditional(trace, trials=1).std(), dp.conditional(trace).z_score(1)


@pytest.mark.parametrize(("terms", "level"), [("s(x, by=g)", "b"), ("s(x, by=shop)", 1), ("ns(x, df=3) * g", "b")])
def test_a_levels_own_curve_is_extrapolated_outside_that_levels_rows(terms, level):
    data = DATA.assign(x=DATA.x / np.where(DATA.g == "b", 3, 1), shop=np.arange(N) % 2)
    spec, name = unsampled(f"y ~ {terms}", data)[0], "g" if level == "b" else "shop"
    rows = read_new_rows(spec, {"x": [0.8, 0.2, 0.8], "g": ["a", "b", "b"], "shop": [0, 1, 1]})[0]
    [found] = of_extrapolation(spec, rows)
    assert re.search(f"1 value.* of x, such as 0.8.*where {name} is '{level}'.*extrapolations", str(found))
    assert not list(of_extrapolation(spec, read_new_rows(spec, {"x": [0.8, 0.34], "g": ["a", "b"], "shop": [0, 1]})[0]))


def test_a_number_is_the_level_that_reads_as_it_and_never_a_score_that_could_be_mistaken():
    fit = fitted("grade ~ x")
    conditional = fit.conditional({"x": [0.5]})
    np.testing.assert_allclose(conditional.exceedance(5).squeeze("y"), conditional.pdf(["7", "10"]).sum("y"))
    with pytest.raises(ValueError, match="no level 4"):
        conditional.cdf(4)
    assert scores_of([2, "2+", 0.5], ["0", "1", "2+"]) == [2, 2, 0.5]
    with pytest.raises(ValueError, match="more than one level 1"):
        scores_of(1, ["01", "1", "many"])
    ax = dp.plot_rootogram(fit)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["none", "1", "2", "3", "5", "7", "10"]
    np.testing.assert_allclose([bar.get_height() ** 2 for bar in ax.containers[0]], DATA.grade.value_counts(sort=False))


def test_a_fit_without_a_progress_bar_predicts_without_one(costs, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", -1)
    quiet = dp.Fit(formula_posterior(costs)._replace(quietly=True))
    quiet.conditional().average().table("std"), quiet.contrast("g"), quiet.score(DATA[:2], kind="crps")
    dp.plot_cdf(quiet, "g")
    assert not capsys.readouterr().err
    pickle.loads(pickle.dumps(quiet)).conditional().table("std")
    assert "Computing the std" in capsys.readouterr().err


def test_a_rootogram_hangs_each_groups_zeros_from_their_fitted_number(costs):
    ax, zeros = dp.plot_rootogram(costs, "g"), costs.conditional().pdf(0).values[0, :, :, 0].mean(axis=0)
    assert ax.get_xticklabels()[0].get_text() == "0"
    for bars, (_, rows) in zip(ax.containers, DATA.groupby("g"), strict=True):
        observed, expected = np.array([[bar.get_height(), bar.get_y() + bar.get_height()] for bar in bars]).T ** 2
        assert observed[0] == pytest.approx(rows.copies[rows.cost == 0].sum())
        assert expected[0] == pytest.approx(rows.copies @ zeros[rows.index])
        np.testing.assert_allclose([observed.sum(), expected.sum()], rows.copies.sum())


def test_a_rootogram_is_refused_where_there_are_no_frequencies(costs, survival):
    for arguments, message in [
        ((survival,), "time is continuous"),
        ((costs.conditional(DATA[:2]),), "of the fitted rows"),
        ((costs, [1, 2]), "by needs one value for each of 120 rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            dp.plot_rootogram(*arguments)


def test_top_coded_counts_are_pooled_in_a_rootogram_and_their_probabilities_are_not_joined():
    fit = fitted("pmin(visits, 50) ~ x", link="log", support="count", censoring=(None, 50))
    heights = np.array([bar.get_height() for bar in dp.plot_rootogram(fit).containers[0]]) ** 2
    np.testing.assert_allclose(heights[[0, -1]], [(DATA.visits == 0).sum(), (DATA.visits >= 50).sum()])
    lines = dp.plot_density(fit, "x").lines
    assert len(lines[0].get_xdata()) > 40 and {line.get_linestyle() for line in lines} == {"None"}


def test_curves_of_mostly_zeros_fill_their_axes(costs):
    for plot in (dp.plot_exceedance, dp.plot_cdf):
        ax = plot(costs, "g")
        assert np.ptp(ax.get_ylim()) < 0.5
        assert max(np.ptp(line.get_ydata()[1:]) for line in ax.lines) > np.ptp(ax.get_ylim()) / 2
