"""Lattices, heaps and bounds that are found in the outcomes, and tails that do not carry the mean."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_dpglm as dp
from pymc_dpglm.baselines.ties import find_ties
from pymc_dpglm.core.domains import Counts
from pymc_dpglm.core.observations import Observations
from tests.frames import short_fit, unsampled

pytestmark = pytest.mark.usefixtures("uncompiled")
RNG = np.random.default_rng(0)
X = RNG.normal(size=600)
Y, IS_HEAPED = X + RNG.normal(size=600), RNG.random(600) < 0.3
TIED = {
    "lattice": (np.round(4 * Y) / 4, 0.0),
    "heap": (np.where(IS_HEAPED, 0.4, Y), 0.4),
    "floor": (Y.clip(min=-0.5), -0.5),
    "cap": (Y.clip(max=1.0), 1.0),
    "three values": (np.array([0.1, 1.0, np.pi])[np.digitize(Y, [-0.5, 1])], 1.0),
}


def fitted(y, draws=300, **options):
    return short_fit("y ~ x", {"x": X, "y": y}, draws, **{"approximate": True} | options)


@pytest.mark.parametrize("y", [Y, Y.round(2), np.append(Y, [0.3] * 5)], ids=["none", "fine", "a few"])
def test_nothing_is_found_in_smooth_or_finely_rounded_outcomes(y):
    assert find_ties(Observations.of(y), finds_bounds=True) is None


@pytest.mark.statistical(false_alarms=0.01)
@pytest.mark.parametrize("varying", [True, False])
@pytest.mark.parametrize("kind", TIED)
def test_a_tie_lies_on_its_own_side_of_its_value(kind, varying):
    y, value = TIED[kind]
    fit, points = fitted(y, varying=varying), np.array([value - 1e-6, value])
    shares = fit.conditional().average().table("exceedance", points)["mean"]
    np.testing.assert_allclose(shares, (y[:, None] > points).mean(axis=0), atol=0.04)  # Two standard errors.
    assert "identity link" in repr(fit)


@pytest.mark.statistical(false_alarms=0.01)
@pytest.mark.filterwarnings("error::pymc_dpglm.ModelWarning")
@pytest.mark.parametrize("varying", [True, False])
def test_a_heap_of_counts_lies_on_its_own_side_of_its_value(varying):
    y = np.where(IS_HEAPED, 20, np.random.default_rng(1).negative_binomial(3, 3 / (3 + np.exp(2.7 + 0.2 * X))))
    fit = fitted(y, link="log", support="count", varying=varying)
    shares = fit.conditional().average().table("exceedance", [19, 20])["mean"]
    np.testing.assert_allclose(shares, (y[:, None] > [19, 20]).mean(axis=0), atol=0.04)


@pytest.mark.statistical(false_alarms=0.005)
def test_outcomes_too_finely_rounded_for_an_atom_each_get_a_correction_for_continuity():
    """Without it, half of the 3% of rows on the middle value would count as above it: over two standard errors."""
    y = np.random.default_rng(0).normal(140, 13, 6000).round()
    fit, points = short_fit("y ~ 1", {"y": y}, 100, approximate=True), np.array([139, 139.9, 140])
    answers = fit.conditional().average()
    assert "is rounded to steps of 1." in repr(fit)
    np.testing.assert_allclose(answers.table("exceedance", points)["mean"], (y[:, None] > points).mean(0), atol=0.008)
    medians = answers.quantile(0.5).values
    assert (medians % 1 == 0).all() and np.median(medians) == np.median(y)
    assert answers.interval(0.8)[["lower", "upper"]].to_numpy()[0] == pytest.approx(np.quantile(y, [0.1, 0.9]), abs=1)


def test_rounding_puts_no_outcome_on_a_bound_that_no_row_has():
    days = np.ceil(np.random.default_rng(0).exponential(40, 3000))
    fit = short_fit("days ~ 1", {"days": days}, link="log", approximate=True)
    answers = fit.conditional().average()
    assert "is rounded to steps of 1." in repr(fit)
    assert not answers.cdf([0, 0.9]).any() and answers.cdf(1).all() and (answers.cdf(np.inf) > 1 - 1e-9).all()
    assert (answers.quantile([0, 1e-6]) == 1).all()


def test_amounts_that_keep_to_round_numbers_get_atoms_at_those_alone():
    amounts = np.array([0, 2, 5, 7, 10, 15, 20, 25, 30, 35, 40, 50, 75, 100, 250.0])
    y = np.random.default_rng(0).choice(
        amounts, 600, p=np.array([40, 1, 8, 1, 20, 5, 3, 12, 2, 1, 1, 3, 1, 1, 1]) / 100
    )
    fit = short_fit("y ~ x", {"x": X, "y": y}, 30, chains=2, link="log")
    assert "with 15 values" in repr(fit)
    shares = fit.conditional().average().table("exceedance", [9, 10, 30])["mean"]
    np.testing.assert_allclose(shares, (y[:, None] > [9, 10, 30]).mean(axis=0), atol=0.02)
    assert np.isfinite(fit.score({"x": [0.0], "y": [12.0]})).all()


def test_rare_claims_are_not_taken_for_a_few_values():
    assert find_ties(Observations.of(np.where(X > 1.8, np.exp(Y), 0.0)), finds_bounds=True).values is None


@pytest.mark.parametrize("mean", [0.3, 1.0, 4.0])
def test_the_steep_fall_of_small_counts_is_no_heap(mean):
    y = np.random.default_rng(0).poisson(mean, 5000)
    for kept in (y, y[y > 0]):
        assert find_ties(Observations.of(kept).updated(support=Counts()), finds_bounds=False) is None


@pytest.mark.parametrize(
    ("kind", "words"),
    [("lattice", "in steps of 0.25"), ("heap", "a point mass at 0.4"), ("floor", "heaps at its lower bound of -0.5")],
)
def test_the_fit_says_what_it_found_and_keeps_it_in_a_file(kind, words, tmp_path):
    (fit := fitted(TIED[kind][0], 20)).save(tmp_path / "fit.nc")
    loaded = dp.load(tmp_path / "fit.nc")
    assert words in " ".join(repr(loaded).split())
    np.testing.assert_array_equal(loaded.conditional().cdf(0.4), fit.conditional().cdf(0.4))


@pytest.mark.parametrize(
    "options", [{"kernel": dp.kernels.Normal(0.3)}, {"support": (-5, None)}, {"censoring": (-0.5, None)}]
)
def test_what_was_passed_is_obeyed(options):
    spec = unsampled("y ~ x", {"x": X, "y": TIED["floor"][0]}, **options)[0]
    assert spec.data.observations.support.lower < -0.5


def test_a_heap_at_an_end_leaves_the_log_link_as_it_is():
    link = unsampled("y ~ x", {"x": X, "y": np.exp(Y / 3).clip(min=0.8)}, link="log")[0].choices.link
    assert (link.origin, link.bend.lower) == (0.0, 0.8)


def test_a_cap_leaves_the_small_means_of_the_log_link_as_they_are():
    fit = fitted(np.exp(3 * X + (Y - X) / 2).clip(max=20), link="log")
    assert fit.conditional({"x": [-2.0]}).table("mean")["mean"][0] == pytest.approx(np.exp(-6 + 1 / 8), rel=0.3)


@pytest.mark.statistical(false_alarms=0.001)
def test_scores_on_a_lattice_are_comparable_with_a_density_and_finite_off_it():
    rows = pd.DataFrame({"x": X, "y": TIED["lattice"][0]})
    fit = fitted(rows.y)
    assert fit.score(rows).mean() == pytest.approx(stats.norm(X).logpdf(rows.y).mean(), abs=0.05)
    assert np.isfinite(fit.score(rows.assign(y=rows.y * 7 + 0.1))).all()
    assert fit.conditional({"x": [0.0]}).pdf(np.arange(-40, 41) / 4).sum("y").values == pytest.approx(1)


def test_with_a_heap_scores_and_the_log_likelihood_change_with_the_unit_as_a_density_does():
    fits = {unit: fitted(unit * TIED["heap"][0], 50) for unit in (1, 1024)}
    scores = [fit.score({"x": X, "y": unit * TIED["heap"][0]}).mean() for unit, fit in fits.items()]
    assert scores[0] - scores[1] == pytest.approx(np.log(1024), abs=0.01)
    pointwise = fits[1].compute_log_likelihood().log_likelihood["y"]
    assert np.log(np.exp(pointwise.values).mean(axis=(0, 1))).mean() == pytest.approx(scores[0], abs=1e-3)


@pytest.mark.statistical(false_alarms=0.02)
def test_a_new_outlier_scores_about_as_under_the_true_heavy_tail():
    rows = pd.DataFrame({"x": 0.0, "y": [20.0, -60.0, 1000.0]})
    np.testing.assert_allclose(fitted(X + RNG.standard_t(3, 600)).score(rows), stats.t(3).logpdf(rows.y), atol=5)


@pytest.mark.statistical(false_alarms=0.002)
@pytest.mark.parametrize("varying", [True, False])
def test_rare_claims_have_the_rows_mean(varying):
    rng = np.random.default_rng(1)
    y = (rng.random(3000) < 0.06) * rng.lognormal(7, 1.3, 3000)
    fit = short_fit("y ~ x", {"x": rng.normal(size=3000), "y": y}, 200, link="log", varying=varying, approximate=True)
    assert fit.conditional().average().mean().values.mean() == pytest.approx(y.mean(), abs=stats.sem(y))


@pytest.mark.statistical(false_alarms=0.002)
def test_groups_whose_spreads_are_as_1_to_100_each_get_their_own():
    spreads = np.where(X > 0, 100.0, 1.0)
    fit = short_fit("y ~ g", {"g": X > 0, "y": spreads * (Y - X)}, 300, approximate=True)
    np.testing.assert_allclose(fit.conditional({"g": [False, True]}).table("std")["mean"], [1, 100], rtol=0.2)


@pytest.mark.statistical(false_alarms=0.01)
def test_a_peak_that_stays_at_zero_as_the_mean_moves_is_not_smoothed_away():
    rng = np.random.default_rng(2)
    y = np.where(rng.random(600) < 0.5, rng.normal(size=600), rng.lognormal(3 + X / 2, 1) - 10)
    shares = fitted(y).conditional().average().table("exceedance", [-1.5, 1.5])["mean"]
    np.testing.assert_allclose(shares, (y[:, None] > [-1.5, 1.5]).mean(axis=0), atol=0.04)  # Two standard errors.
