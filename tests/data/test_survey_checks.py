"""A survey's checks and plots describe the population, and allow for the design."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special

import pymc_dpglm as dp
from pymc_dpglm.data.survey import Survey
from tests.frames import short_fit

pytestmark = pytest.mark.usefixtures("uncompiled")


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def favouring_large(column, population, rng):
    """Rows above the column's median are six times as likely to be drawn."""
    chances = np.where(population[column] > population[column].median(), 0.6, 0.1)
    return population.assign(w=1 / chances)[rng.random(len(chances)) < chances]


def population_of(rng, size=2000):
    return pd.DataFrame({"x": rng.normal(size=size), "arm": np.arange(size) % 2, "e": rng.normal(size=size)})


def test_rows_that_are_copied_within_clusters_have_the_effective_size_of_the_originals():
    values = np.random.default_rng(0).normal(size=(50, 3)).repeat(4, axis=0)
    rows, clusters = np.arange(200), np.arange(200) // 4
    survey = Survey(np.full(200, 7.0), clusters, np.zeros(50, int), None)
    assert survey.effective_weights(rows, values).sum() == pytest.approx(49)
    jackknife = np.sqrt(49 / 50) * ((clusters != np.arange(50)[:, None]) * 50 / 49 - 1)
    survey = Survey(np.full(200, 7.0), rows, np.zeros(200, int), None, replicates=jackknife)
    assert survey.effective_weights(rows, values).sum() == pytest.approx(49)


@pytest.mark.statistical(false_alarms=0.05)
@pytest.mark.slow
def test_a_right_model_passes_the_checks_though_the_sample_favours_large_outcomes():
    rng = np.random.default_rng(0)
    rows = favouring_large("e", population_of(rng).eval("y = x + e"), rng)
    fit = short_fit("y ~ x", rows, 200, sampling_weights="w")
    assert fit.diagnose().ok and not fit.diagnose().advice
    assert np.abs(dp.plot_calibration(fit).lines[-1].get_ydata()).max() < special.kolmogi(0.05)


@pytest.mark.statistical(false_alarms=0.01)
@pytest.mark.slow
def test_a_missing_curve_and_a_missed_spread_are_found():
    rng = np.random.default_rng(1)
    rows = favouring_large("e", population_of(rng).eval("y = x + x**2 / 2 + e * (0.5 + arm)"), rng)
    fit = short_fit("y ~ x + arm", rows, 200, sampling_weights="w", varying=False)
    advice = " ".join(fit.diagnose().advice)
    assert "curvature in x" in advice and "between the levels of arm" in advice
    with pytest.warns(dp.ModelWarning, match="between the levels of arm"):
        fit.contrast("arm", kind="quantile", at=0.9)


@pytest.mark.statistical(false_alarms=0.01)
def test_a_rootogram_has_the_populations_shares():
    rng = np.random.default_rng(2)
    rows = favouring_large("y", population_of(rng).assign(y=lambda rows: rng.poisson(np.exp(rows.x / 3))), rng)
    ax = dp.plot_rootogram(short_fit("y ~ x", rows, 100, sampling_weights="w", link="log", support="count"))
    observed = np.array([bar.get_height() for bar in ax.containers[0]]) ** 2
    assert observed[0] / observed.sum() == pytest.approx(np.average(rows.y == 0, weights=rows.w))
    assert observed.sum() <= rows.w.sum() ** 2 / (rows.w**2).sum() * (1 + 1e-9)
    assert max(abs(bar.get_y()) for bar in ax.containers[0]) < 1


def test_the_values_that_are_compared_or_held_are_the_populations():
    rng = np.random.default_rng(3)
    rows = favouring_large("x", population_of(rng, 500).eval("y = x + e").assign(z=rng.normal(size=500)), rng)
    fit = short_fit("y ~ x + z", rows, 40, sampling_weights="w")
    lower, median, upper = np.quantile(rows.x, [0.25, 0.5, 0.75], weights=rows.w, method="inverted_cdf")
    assert fit.contrast("x")[["reference", "value"]].iloc[0].tolist() == [lower, upper]
    z, curve = dp.plot_quantiles(fit, "z", q=0.5).lines[-1].get_data()
    np.testing.assert_allclose(curve, fit.conditional({"z": z, "x": median}).table("quantile", 0.5)["mean"])


def test_points_have_areas_in_proportion_to_their_weights():
    rng = np.random.default_rng(4)
    rows = favouring_large("e", population_of(rng, 500).eval("y = x + e"), rng)
    areas = dp.plot_quantiles(short_fit("y ~ x", rows, 20, sampling_weights="w"), q=0.5).collections[0].get_sizes()
    np.testing.assert_allclose(areas / areas.sum(), rows.w / rows.w.sum())
