import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_dpglm as dp
from pymc_dpglm.answers.calibration import leave_one_out_pit
from pymc_dpglm.answers.conditional import prediction_of
from pymc_dpglm.core.shims import leave_one_out_weights
from tests.frames import short_fit
from tests.models import line, linear, sample

DOSE, COST = "$dose_{mg$", "cost in $ or $$"
X, Y = line(200)
GRID = np.array([0.5, -1.0, 0.0, 1.0])


def fit(y, **data):
    with pm.Model() as model:
        mu = linear(pm.Data(DOSE, X)) + sum(
            pm.Normal(f"b_{name}") * pm.Data(name, values) for name, values in data.items()
        )
        dp.DPGLM(COST, mu, observed=y)
        idata = sample(150, tune=100)
    return lambda **where: dp.conditional(idata, model=model, **where)


@pytest.fixture(scope="module")
def at():
    return fit(Y)


@pytest.fixture(autouse=True)
def drawn_and_closed(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda *args, **kwargs: pytest.fail("A plot called show."))
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()  # A name read as mathematics fails here.
    plt.close("all")


def texts(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_quantile_curves_are_the_table_in_the_covariates_order_over_the_data(at):
    conditional = at(data={DOSE: GRID})
    ax = dp.plot_quantiles(conditional)
    expected = conditional.table("quantile", 0.95).sort_values(DOSE)
    np.testing.assert_allclose(ax.lines[-1].get_xydata(), expected[[DOSE, "mean"]])
    assert ax.collections[-1].get_paths()[0].vertices[:, 1].max() == pytest.approx(expected["upper"].max())
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), np.column_stack([X, Y]))
    assert texts(ax) == ["95%", "90%", "75%", "50%", "25%", "10%", "5%"]
    assert [label.replace("\\", "") for label in (ax.get_xlabel(), ax.get_ylabel())] == [DOSE, COST]


def test_a_series_names_the_axis_and_the_given_axes_are_used(at):
    _, given = plt.subplots()
    ax = dp.plot_quantiles(at(data={DOSE: GRID}), pd.Series(10 * GRID, name="grams"), q=0.5, ax=given)
    assert ax is given
    assert ax.get_xlabel() == "grams"
    assert len(ax.collections) == 1  # The data are not known in grams, so they are not overlaid.


@pytest.mark.parametrize(
    ("plot", "kind"), [(dp.plot_density_heatmap, "pdf"), (dp.plot_exceedance_heatmap, "exceedance")]
)
def test_heatmaps_show_the_posterior_mean_with_a_colour_bar(at, plot, kind):
    conditional, y = at(data={DOSE: GRID}), np.linspace(-2, 4, 9)
    ax = plot(conditional, y=y)
    expected = getattr(conditional, kind)(y).mean(("chain", "draw")).values[np.argsort(GRID)].T
    np.testing.assert_allclose(ax.collections[0].get_array(), expected)
    assert ax.collections[0].colorbar is not None
    low, high = plot(conditional).get_ylim()
    assert low < np.quantile(Y, 0.01) < np.quantile(Y, 0.99) < high


@pytest.mark.parametrize(
    ("plot", "kind"), [(dp.plot_density, "pdf"), (dp.plot_cdf, "cdf"), (dp.plot_exceedance, "exceedance")]
)
def test_curves_are_one_a_row_and_labelled(at, plot, kind):
    conditional = at(mu=[0.0, 1.5])
    ax = plot(conditional)
    y, curve = ax.lines[1].get_data()
    np.testing.assert_allclose(curve, getattr(conditional, kind)(y).mean(("chain", "draw"))[1])
    assert texts(ax) == ["0", "1.5"]
    assert texts(plot(conditional, ["_control", "$5 or $6"])) == ["_control", r"\$5 or \$6"]


def test_plots_refuse_rows_that_make_no_picture(at):
    for plot, message in [
        (lambda: dp.plot_density(at()), "200 are too many"),
        (lambda: dp.plot_quantiles(at(mu=1.0)), "single value"),
        (lambda: dp.plot_quantiles(at(), "age"), "No covariate is named 'age'"),
        (lambda: dp.plot_quantiles(at(), GRID), "one value for each of 200 rows"),
        (lambda: dp.plot_quantiles(at(), X > 0), "other covariates held fixed"),
        (lambda: dp.plot_calibration(at(mu=1.0)), "fitted rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            plot()


@pytest.mark.statistical(false_alarms=0.001)
def test_leave_one_out_weights_recover_a_known_posterior():
    """The Monte Carlo error is 0.003, and unweighted draws would be off by 0.13."""
    draws = np.random.default_rng(0).normal(0.3, 10**-0.5, 20_000)  # Ten rows of unit variance, with mean 0.3.
    weights, _ = leave_one_out_weights(stats.norm(draws).logpdf([[1.5]]))
    assert weights[0] @ draws == pytest.approx((3 - 1.5) / 9, abs=0.015)


def gaps(ax):
    return {label: np.abs(curve.get_ydata()).max() for label, curve in zip(texts(ax), ax.lines[:0:-1], strict=False)}


@pytest.mark.statistical(false_alarms=0.1)
def test_calibration_stays_in_the_band_for_a_good_fit(at):
    """Each of three thirds may leave the 95% band, so the rate is mostly the plot's own."""
    _, pit, _ = leave_one_out_pit(prediction_of(at()))
    assert np.abs(pit - special.ndtr((Y - 1 - 2 * X) / 0.5)).mean() < 0.05
    found = gaps(dp.plot_calibration(at()))
    assert found["All rows"] == pytest.approx(stats.kstest(pit, "uniform").statistic * np.sqrt(200))
    assert max(found.values()) < special.kolmogi(0.05)


@pytest.mark.slow
def test_calibration_shows_a_spread_that_does_not_follow_the_mean():
    arm = np.arange(200) % 2
    conditional = fit(1 + 2 * X + (Y - 1 - 2 * X) * np.where(arm, 2.0, 0.3), arm=arm.astype(float))()
    found = gaps(dp.plot_calibration(conditional, "arm"))
    assert min(found["0"], found["1"]) > special.kolmogi(0.05)
    with pytest.raises(ValueError, match="x has 10 levels"):
        dp.plot_calibration(conditional, list("abcdefghij" * 20))


def test_a_survival_curve_ends_with_the_follow_up():
    times = np.random.default_rng(0).exponential(1, len(X))
    data = {"arm": X > 0, "time": times.clip(max=1.5), "died": times < 1.5}
    fit = short_fit("Surv(time, died) ~ arm", data, link="log", approximate=True)
    assert dp.plot_exceedance(fit, "arm").lines[0].get_xdata().max() == pytest.approx(1.5, abs=0.02)
