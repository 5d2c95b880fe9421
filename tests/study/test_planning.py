from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.power import TTestIndPower
from statsmodels.stats.proportion import proportion_confint

import pymc_dpglm as dp
from pymc_dpglm.study.future_data import Pilot
from tests.formula.frames import SHALLOW, children, short_fit
from tests.models import flat

ARMS = pd.DataFrame({"arm": ["control", "treated"]})
pytestmark = pytest.mark.usefixtures("uncompiled")


@pytest.fixture(scope="module")
def pilot():
    """Normal outcomes whose means differ by half a standard deviation."""
    noise = stats.norm.ppf((np.arange(300) + 0.5) / 300)
    return short_fit("y ~ arm", {"arm": ARMS.arm.repeat(300), "y": [*noise, *noise + 0.5]}, 80)


@pytest.mark.parametrize("n", [40, 128])
def test_simulated_trials_have_the_textbook_power_averaged_over_the_pilot(pilot, n):
    source, rng = Pilot.of(pilot), np.random.default_rng(n)
    rows = source.rows(ARMS, n, rng)
    y = np.array([source.with_outcomes(rows, rng).y for _ in range(1000)])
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


def test_planned_groups_get_new_effects_and_the_pilots_censoring():
    data = children().assign(end=7.0)
    fit = short_fit("pmin(score, 7) ~ 1 + (1 | child)", data, censoring=(None, "end"), **SHALLOW)
    source, rng = Pilot.of(fit), np.random.default_rng(0)
    wide = [np.full_like(source.coefficients.roots[0], 2.0)]
    source = source._replace(coefficients=source.coefficients._replace(roots=wide))
    rows = source.rows(lambda n, rng: {"child": np.arange(n).repeat(2), "end": np.tile([np.inf, 4], n)}, 1500, rng)
    y = source.with_outcomes(rows, rng).y
    assert y[1::2].max() == 4
    assert y[::2].var() == pytest.approx(4 + data.groupby("child").score.var().mean(), rel=0.15)


def test_a_bad_plan_is_refused_before_any_fit(pilot):
    for design, sizes, message in [
        (ARMS[:1], [20], r"arm\[T.treated\] is constant"),
        ({"arm": ["control", "other"]}, [20], "level 'other'"),
        ({"group": [1, 2]}, [20], "no column 'arm'"),
        (ARMS, 20, "list of sample sizes"),
    ]:
        with pytest.raises(ValueError, match=message):
            dp.study.assurance(pilot, design, bool, sizes=sizes)
