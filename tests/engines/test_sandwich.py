"""A survey's two engines. tests/data/test_surveys.py holds their answers against those of R."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from pymc_dpglm.checks import approximation
from tests.frames import short_fit

pytestmark = pytest.mark.usefixtures("uncompiled")


def clustered():
    rng, cluster = np.random.default_rng(0), np.arange(400) // 8
    x = rng.normal(size=400)
    y = x + rng.normal(size=50)[cluster] + rng.normal(size=400)
    return pd.DataFrame({"x": x, "y": y, "cluster": cluster, "w": rng.uniform(1, 3, 400)})


@pytest.mark.slow
@pytest.mark.statistical(false_alarms=0.005)
@pytest.mark.parametrize(("largest_shift", "engine"), [(np.inf, "sandwich"), (0.0, "sampled sandwich")])
def test_either_engine_gives_the_cluster_robust_errors_of_least_squares(largest_shift, engine, monkeypatch):
    """The second runs where the first fails its check. The intercept's error is twice that of independent rows."""
    monkeypatch.setattr(approximation, "_LARGEST_SHIFT", largest_shift)
    rows = clustered()
    fit = short_fit("y ~ x", rows, 1000, sampling_weights="w", clusters="cluster")
    expected = smf.wls("y ~ x", rows, weights=rows.w).fit(cov_type="cluster", cov_kwds={"groups": rows.cluster})
    found = fit.summary()[:2]
    assert (fit.engine, fit.diagnose().problems) == (engine, [])
    np.testing.assert_allclose((found["mean"] - expected.params) / expected.bse, 0, atol=0.75)
    np.testing.assert_allclose(found["sd"], expected.bse, rtol=0.25)


def test_chains_that_disagree_on_a_coefficient_are_reported():
    draws = np.random.default_rng(0).normal(size=(4, 250, 3))
    assert not approximation.of_sampled_moments(draws)
    draws[0, :, 1] += 2
    assert "disagree on the coefficients" in str(approximation.of_sampled_moments(draws)[0])
