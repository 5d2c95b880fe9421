"""Predictions, plots and checks with a sigma, trials, intervals and labels. The truth is SciPy's."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_dpglm as dp
from pymc_dpglm.answers.calibration import leave_one_out_pit
from pymc_dpglm.answers.conditional import prediction_of
from tests import plain
from tests.frames import short_fit
from tests.models import trace_of

pytestmark = pytest.mark.usefixtures("uncompiled")
RNG = np.random.default_rng(0)
X, ARM = RNG.uniform(-1, 1, 300), np.arange(300) % 2
ERRORS = np.linspace(-8, 8, 33)
NORMAL = {"baseline": np.stack([ERRORS, -(ERRORS**2) / 2 / 0.64]), "kernel": dp.kernels.Normal(0.6)}
"""A standard Normal, whether it is tilted or shifted."""
TRACE = trace_of(b=np.random.default_rng(1).normal(1, 1e-9, (2, 20)))


@pytest.fixture(autouse=True)
def drawn_and_closed():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def lognormal(x, arm):
    sigma = 0.3 + 0.4 * np.asarray(arm)
    return stats.lognorm(sigma, scale=np.exp(x - sigma**2 / 2))


@pytest.fixture(scope="module")
def shifted():
    y = lognormal(X, ARM).rvs(random_state=0)
    with pm.Model() as model:
        mu, sigma = pm.math.exp(pm.Normal("b") * pm.Data("x", X)), 0.3 + 0.4 * pm.Data("arm", ARM)
        dp.DPGLM("y", mu, sigma=sigma, support=(0, None), censoring=(0.3, 3), observed=y.clip(0.3, 3), **NORMAL)
    return model


def test_each_row_has_its_own_sigma(shifted):
    x, arm, y = np.array([0.0, 0.0, 1.0]), np.array([0, 1, 1]), np.array([0.5, 1.0, 4.0])
    conditional, truth = dp.conditional(TRACE, data={"x": x, "arm": arm}, model=shifted), lognormal(x, arm)
    every = lognormal(x[:, None], arm[:, None])
    for found, expected in [
        (conditional.std(), truth.std()),
        (conditional.centile(y), truth.cdf(y)),
        (conditional.log_likelihood(y), truth.logpdf(y)),
        (conditional.pdf(y), every.pdf(y)),
        (conditional.exceedance(y), every.sf(y)),
        (conditional.quantile([0.1, 0.9]), every.ppf([0.1, 0.9])),
    ]:
        np.testing.assert_allclose(found[0, 0], expected, rtol=1e-4)
    quantiles = conditional.average().quantile([0.1, 0.9]).values[0, 0, 0]
    np.testing.assert_allclose(every.cdf(quantiles).mean(axis=0), [0.1, 0.9], rtol=1e-4)
    assert list(conditional.table("mean"))[:3] == ["obs", "x", "arm"]


def test_a_sigma_that_the_rows_do_not_settle_is_refused(shifted):
    for where, message in [
        ({"mu": 1.0}, "differs by row, so mu= is not enough"),
        ({"data": {"x": [0.0, 1.0]}}, r"mean or the sigma.*x \(2,\), arm \(300,\)"),
        ({"data": {"x": [0.0], "arm": [-1]}}, "must be positive"),
        ({"trials": 5}, "not fitted as successes"),
    ]:
        with pytest.raises(ValueError, match=message):
            dp.conditional(TRACE, model=shifted, **where)


def test_one_sigma_for_all_rows_serves_any_mean():
    with pm.Model():
        dp.DPGLM("y", 0.0, sigma=2 * pm.HalfNormal("b"), observed=X, **NORMAL)
        np.testing.assert_allclose(dp.conditional(TRACE, mu=[0, 5]).cdf(2)[0, 0, :, 0], special.ndtr([1, -1.5]), 1e-4)
        assert dp.conditional(TRACE).std().shape == (2, 20, 300)


@pytest.mark.statistical(false_alarms=0.001)
def test_a_shifted_fit_is_plotted_and_checked(shifted):
    fitted = dp.conditional(TRACE, model=shifted)
    assert stats.kstest(leave_one_out_pit(prediction_of(fitted))[1], "uniform").pvalue > 0.001
    diagnosis = dp.diagnose(TRACE, model=shifted)
    assert (diagnosis.rows_beyond, diagnosis.advice) == (0, [])
    arms = dp.conditional(TRACE, data={"x": [0, 0], "arm": [0, 1]}, model=shifted)
    y, density = dp.plot_density(arms).lines[1].get_data()
    np.testing.assert_allclose(density, lognormal(0, 1).pdf(y), atol=1e-4)
    dp.plot_density_heatmap(arms)
    with pytest.raises(ValueError, match="different spreads"):
        dp.plot_quantiles(dp.conditional(TRACE, data={"x": [0, 0, 1], "arm": [0, 1, 0]}, model=shifted), "x")


@pytest.mark.statistical(false_alarms=0.04)
@pytest.mark.parametrize(("spread", "advised"), [(1.0, False), (np.where(ARM, 1.3, 0.55), True)])
def test_diagnose_advises_varying_and_finds_no_fault_in_that(spread, advised):
    """The rate is that of the advice itself. This term has a baseline of its own, beside which varying= is refused."""
    with pm.Model():
        mu = pm.Normal("b") * pm.Data("x", X) + 0 * pm.Data("arm", ARM)
        dp.DPGLM("y", mu, observed=np.random.default_rng(2).normal(X, spread), **NORMAL)
        diagnosis = dp.diagnose(TRACE)
    assert (
        ("levels of arm (0 and 1): give the groups that differ" in "".join(diagnosis.advice))
        == ("Advice" in repr(diagnosis))
        == advised
    )
    assert not any("varying" in problem for problem in diagnosis.problems)


def test_intervals_are_calibrated_and_drawn_as_lines():
    lower = np.floor(np.random.default_rng(3).normal(X))
    lower, upper = np.where(lower < -1, -np.inf, lower), np.where(lower >= 1, np.inf, (lower + 1).clip(min=-1))
    with pm.Model():
        dp.DPGLM("y", pm.Normal("b") * pm.Data("x", X), intervals=(lower.clip(max=1), upper), **NORMAL)
        fitted = dp.conditional(TRACE)
    pit = leave_one_out_pit(prediction_of(fitted))[1]
    assert (special.ndtr(lower.clip(max=1) - X) <= pit).all() and (pit <= special.ndtr(upper - X)).all()
    above, below, lines = dp.plot_quantiles(fitted, q=0.5).collections[:3]
    assert set(above.get_offsets()[:, 1].round(9)) == {1} and set(below.get_offsets()[:, 1]) == {-1}
    assert len(lines.get_segments()) == np.isfinite(upper - lower).sum()


ATOMS = np.linspace(0.05, 0.95, 10)
TRIALS = np.arange(300) % 7 + 5


def binomials(x, trials):
    """Each row's probabilities of 0 to 12 successes."""
    shares = np.exp([plain.latent(ATOMS, np.zeros(10), mean)[1] for mean in special.expit(x)])
    return np.einsum(
        "ih,ihy->iy", shares, stats.binom.pmf(np.arange(13), np.reshape(trials, (-1, 1, 1)), ATOMS[:, None])
    )


@pytest.fixture(scope="module")
def successes():
    y = np.random.default_rng(4).multinomial(1, binomials(X, TRIALS)).argmax(axis=1)
    with pm.Model() as model:
        mu = pm.math.invlogit(pm.Normal("b") * pm.Data("x", X))
        dp.DPGLM("y", mu, trials=TRIALS, baseline=np.stack([ATOMS, np.zeros(10)]), observed=y)
    return model, y


def test_successes_in_given_trials_are_a_mixture_of_binomials(successes):
    x, trials, counts = np.array([-0.5, 1.0]), np.array([12, 4]), np.arange(13)
    conditional, pmf = dp.conditional(TRACE, data={"x": x}, trials=trials, model=successes[0]), binomials(x, trials)
    levels = np.array([0.05, 0.5, 0.9])
    for each, table in [(conditional, pmf), (conditional.average(), pmf.mean(axis=0, keepdims=True))]:
        np.testing.assert_allclose(each.pdf(counts)[0, 0], table, atol=1e-8)
        np.testing.assert_allclose(each.exceedance(counts)[0, 0], 1 - table.cumsum(axis=1), atol=1e-8)
        np.testing.assert_allclose(each.mean()[0, 0], table @ counts, rtol=1e-7)
        np.testing.assert_allclose(each.std()[0, 0] ** 2, table @ counts**2 - (table @ counts) ** 2, rtol=1e-6)
        np.testing.assert_array_equal(
            each.quantile(levels)[0, 0], (table.cumsum(axis=1)[..., None] < levels).sum(axis=1)
        )
    assert conditional.quantile([0, 1])[0, 0].values.tolist() == [[0, 12], [0, 4]]


@pytest.mark.statistical(false_alarms=0.001)
def test_with_no_trials_given_the_outcome_is_the_probability_but_checks_use_the_fitted_trials(successes):
    model, y = successes
    fitted = dp.conditional(TRACE, model=model)
    np.testing.assert_allclose(fitted.mean()[0, 0], special.expit(X))
    assert np.isin(fitted.quantile(0.9), ATOMS).all()
    with pytest.raises(ValueError, match="pass trials="):
        fitted.pdf(0.5)
    np.testing.assert_allclose(
        np.exp(fitted.log_likelihood(y)[0, 0]), binomials(X, TRIALS)[np.arange(300), y], rtol=1e-6
    )
    assert stats.kstest(leave_one_out_pit(prediction_of(fitted))[1], "uniform").pvalue > 0.001
    assert dp.diagnose(TRACE, model=model).advice == []
    np.testing.assert_allclose(dp.plot_quantiles(fitted, q=0.5).collections[0].get_offsets()[:, 1], y / TRIALS)


def test_a_fit_scores_successes_in_each_rows_own_trials(successes):
    data = pd.DataFrame({"x": X, "s": successes[1], "f": TRIALS - successes[1]})
    fit = short_fit("cbind(s, f) ~ x", data, 5, step="laplace")
    pointwise = fit.compute_log_likelihood().log_likelihood["y"].values[0]
    np.testing.assert_allclose(fit.score(data), special.logsumexp(pointwise, axis=0, b=1 / 5), rtol=1e-6)


def test_a_censored_count_scores_the_counts_above_its_time():
    data = pd.DataFrame({"x": X, "time": np.random.default_rng(5).poisson(5, 300), "event": np.arange(300) % 4 > 0})
    fit = short_fit("Surv(time, event) ~ x", data, 5, link="log", support="count", step="laplace")
    row = {"x": [0.0], "time": [4], "event": [False]}
    assert np.exp(fit.score(row).item()) == pytest.approx(fit.conditional(row).exceedance(4).mean())


@pytest.mark.parametrize("levels", [["none", "$1$", "severe"], [2, 4, 1]])
def test_tables_and_plots_name_the_levels_of_an_ordered_outcome(levels):
    scores, names = np.random.default_rng(6).binomial(2, special.expit(3 * X)), list(map(str, levels))
    data = pd.DataFrame({"x": X, "pain": pd.Categorical.from_codes(scores, levels, ordered=True)})
    fit = short_fit("pain ~ x", data, 10, step="laplace")
    conditional = fit.conditional({"x": [-0.9, 0.9]})
    probabilities = conditional.pdf(levels)
    np.testing.assert_allclose(probabilities @ probabilities["y"].copy(data=[0.0, 1, 2]), conditional.mean())
    np.testing.assert_allclose(conditional.exceedance(levels[1]).squeeze("y"), probabilities.sel(y=names[2]))
    assert conditional.table("cdf", levels[:2])["at"].tolist() == 2 * names[:2]
    assert conditional.table("quantile", 0.5)["label"].tolist() == [names[0], names[2]]
    assert fit.contrast("x", kind="pdf", at=levels[2])["at"].item() == names[2]
    for ticks in (dp.plot_density(fit, "x").get_xticklabels(), dp.plot_quantiles(fit, "x").get_yticklabels()):
        assert [tick.get_text().replace("\\", "") for tick in ticks] == names
    with pytest.raises(ValueError, match="no level 'mild'"):
        conditional.cdf("mild")
