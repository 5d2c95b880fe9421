from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.power import TTestIndPower
from statsmodels.stats.proportion import proportion_confint

import pymc_dpglm as dp
from pymc_dpglm.formula.columns import Frame
from pymc_dpglm.formula.outcome import Outcome
from pymc_dpglm.regression.predictor import Coefficients
from pymc_dpglm.study.fingerprint import fingerprint
from pymc_dpglm.study.future_data import Pilot
from pymc_dpglm.study.recording import record, recording_columns
from tests.frames import SHALLOW, children, short_fit
from tests.models import flat

ARMS = pd.DataFrame({"arm": ["control", "treated"]})
pytestmark = pytest.mark.usefixtures("uncompiled")


@pytest.fixture(scope="module")
def pilot():
    """Normal outcomes whose means differ by half a standard deviation."""
    noise = stats.norm.ppf((np.arange(300) + 0.5) / 300)
    return short_fit("y ~ arm", {"arm": ARMS.arm.repeat(300), "y": [*noise, *noise + 0.5]}, 80)


@pytest.mark.statistical(false_alarms=0.001)
@pytest.mark.parametrize("n", [40, 128])
def test_simulated_trials_have_the_textbook_power_averaged_over_the_pilot(pilot, n):
    source, rng = Pilot.of(pilot), np.random.default_rng(n)
    rows = source.rows(ARMS, n, rng)
    y = np.array([source.with_outcomes(rows, rng).observations.y for _ in range(1000)])
    wins = stats.ttest_ind(y[:, 1::2], y[:, ::2], axis=1, alternative="greater").pvalue < 0.025
    power = TTestIndPower().power(flat(pilot.idata, "beta")[:, 1], n / 2, 0.025, alternative="larger").mean()
    assert stats.binomtest(wins.sum(), len(wins), power).pvalue > 1e-3


def test_assurance_counts_each_criterion_at_each_size(pilot):
    def criterion(fit):
        _, _, lower, upper, *_ = fit.summary().loc["arm[T.treated]"]
        return {"narrow": upper - lower < 0.9, "n is even": len(fit.idata.observed_data["y"]) % 2 == 0}

    options = {"executor": ThreadPoolExecutor(1), "progressbar": False, "tune": 25, "draws": 40}
    table = dp.study.assurance(pilot, ARMS, criterion, sizes=[250, 15], replicates=2, step="laplace", **options)
    assert table[["n", "assurance", "failed"]].to_numpy().tolist() == [[15, 0, 0], [15, 0, 0], [250, 1, 0], [250, 1, 0]]
    expected = proportion_confint(2 * table.assurance, 2, method="wilson")
    np.testing.assert_allclose([table.lower, table.upper], expected, atol=1e-12)
    ax = dp.study.plot_assurance(table, target=0.8)
    assert ax.containers[0][0].get_xydata().tolist() == [[15, 0], [250, 1]]
    plt.close("all")


@pytest.mark.statistical(false_alarms=0.001)
def test_planned_groups_get_new_effects_and_the_pilots_censoring():
    """The covariance within a group is the effects' variance, whatever the pilot's baseline. Its error is 4%."""
    data = children().assign(end=6.5)
    fit = short_fit("pmin(score, 6.5) ~ 1 + (1 | child)", data, censoring=(None, "end"), varying=False, **SHALLOW)
    source, rng = Pilot.of(fit), np.random.default_rng(0)
    dense, [roots] = source.coefficients["mu"]
    source = source._replace(coefficients={"mu": Coefficients(dense, [np.full_like(roots, 2.0)])})
    ends = [np.inf, np.inf, 4]
    rows = source.rows(lambda n, rng: {"child": np.arange(n).repeat(3), "end": np.tile(ends, n)}, 1500, rng)
    y = source.with_outcomes(rows, rng).observations.y
    assert y[2::3].max() == 4
    assert np.cov(y[::3], y[1::3])[0, 1] == pytest.approx(4, rel=0.15)


@pytest.mark.statistical(false_alarms=0.0001)
def test_planned_outcomes_have_the_mean_and_sigma_of_their_arm():
    """The tolerance is five standard errors or more."""
    fit = short_fit("y ~ arm", {"arm": ARMS.arm.repeat(20), "y": np.sin(range(40))}, 1, sigma="arm")
    source, rng = Pilot.of(fit), np.random.default_rng(0)
    source = source._replace(
        coefficients={"mu": Coefficients(np.array([[2.0, 1]]), []), "sigma": Coefficients(np.log([[1.0, 4]]), [])}
    )
    y = source.with_outcomes(source.rows(ARMS, 100_000, rng), rng).observations.y.reshape(-1, 2)
    np.testing.assert_allclose([y.mean(axis=0), y.std(axis=0)], [[2, 3], [1, 4]], rtol=0.03)


@pytest.mark.statistical(false_alarms=0.001)
def test_a_replicate_is_fitted_to_successes_out_of_the_designs_trials():
    """The share of successes varies by 0.033 with the pilot's data and posterior."""
    data = {"arm": ARMS.arm.repeat(20), "s": np.random.default_rng(0).binomial(10, 0.3, 40)}
    fit = short_fit("cbind(s, 10 - s) ~ arm", data, step="laplace")

    def criterion(replicate):
        rows = replicate._specification.data.observations
        return list(rows.trials) == [50, 200] * 20 and abs(rows.recorded.sum() / rows.trials.sum() - 0.3) < 0.12

    options = {"executor": ThreadPoolExecutor(1), "progressbar": False, "tune": 5, "draws": 5, "step": "laplace"}
    table = dp.study.assurance(fit, ARMS.assign(trials=[50, 200]), criterion, sizes=[40], replicates=1, **options)
    assert list(table.assurance) == [1]
    for design, message in [(ARMS, "needs the column 'trials'"), (ARMS.assign(trials=0.5), "whole numbers")]:
        with pytest.raises(ValueError, match=message):
            dp.study.assurance(fit, design, bool, sizes=[40])


@pytest.mark.parametrize(
    ("outcome", "design", "lower", "upper"),
    [
        ({"kind": "survival"}, {"censored_at": [2, 2, np.nan, 4]}, [1, 2, 5, 4], [1, 2, 5, np.inf]),
        ({"kind": "survival", "censored": "left"}, {"censored_at": 2}, [-np.inf, -np.inf, 5, 7], [2, 2, 5, 7]),
        (
            {"kind": "interval"},
            {"visit_1": 1.5, "visit_2": [6, 2, 6, np.nan], "visit_3": 3},
            [-np.inf, 1.5, 3, 3],
            [1.5, 2, 6, np.inf],
        ),
    ],
)
def test_planned_times_are_censored_as_the_design_says(outcome, design, lower, upper):
    outcome, frame = Outcome("time", parts=[], **outcome), Frame(design | {"arm": range(4)})
    recorded = record(outcome, np.array([1.0, 2, 5, 7]), recording_columns(outcome, frame))
    np.testing.assert_array_equal(recorded.intervals, [lower, upper])


def test_a_store_knows_a_saved_pilot_and_refuses_another(pilot, tmp_path):
    pilot.save(tmp_path / "pilot.nc")
    source = Pilot.of(pilot)
    other = source._replace(coefficients={"mu": source.coefficients["mu"].thinned(np.arange(40))})
    assert fingerprint(Pilot.of(dp.load(tmp_path / "pilot.nc"))) == fingerprint(source) != fingerprint(other)


def test_a_bad_plan_is_refused_before_any_fit(pilot):
    for design, sizes, message in [
        (ARMS[:1], [20], r"arm\[T.treated\] is constant"),
        ({"arm": ["control", "other"]}, [20], "level 'other'"),
        ({"group": [1, 2]}, [20], "no column 'arm'"),
        (ARMS, 20, "list of sample sizes"),
    ]:
        with pytest.raises(ValueError, match=message):
            dp.study.assurance(pilot, design, bool, sizes=sizes)


def test_a_study_with_a_fixed_exposure_is_planned_from_a_pilot_with_an_offset():
    data = children().assign(visits=lambda rows: (rows.score.clip(lower=0) * rows.hours).round())
    fit = short_fit("visits ~ sex + offset(log(hours))", data, link="log", support="count", approximate=True)
    options = {"executor": ThreadPoolExecutor(1), "progressbar": False, "approximate": True, "draws": 20}
    table = dp.study.assurance(
        fit, {"sex": ["f", "m"], "hours": 2}, lambda _: True, sizes=[60], replicates=2, **options
    )
    assert table["assurance"].tolist() == [1]
