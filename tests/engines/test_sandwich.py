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
@pytest.mark.statistical(false_alarms=0.01)
def test_the_sandwich_is_cluster_robust_and_sampling_takes_its_place_if_it_fails_its_check(monkeypatch):
    """Sampling also integrates over the lack of fit's tau, which widens its intervals by about a tenth."""
    rows, options = clustered(), {"sampling_weights": "w", "clusters": "cluster"}
    fits = [short_fit("y ~ x", rows, 1000, **options)]
    monkeypatch.setattr(approximation, "_LARGEST_SHIFT", 0.0)
    fits.append(short_fit("y ~ x", rows, 1000, **options))
    assert [(fit.engine, fit.diagnose().problems) for fit in fits] == [("sandwich", []), ("sampled sandwich", [])]

    expected = smf.wls("y ~ x", rows, weights=rows.w).fit(cov_type="cluster", cov_kwds={"groups": rows.cluster})
    at_the_mode, sampled = (fit.summary()[:2] for fit in fits)
    np.testing.assert_allclose((at_the_mode["mean"] - expected.params) / expected.bse, 0, atol=0.75)
    np.testing.assert_allclose(at_the_mode["sd"], expected.bse, rtol=0.25)
    np.testing.assert_allclose((sampled["mean"] - at_the_mode["mean"]) / expected.bse, 0, atol=0.3)
    np.testing.assert_allclose(sampled["sd"], at_the_mode["sd"], rtol=0.25)


def test_chains_that_disagree_on_a_coefficient_are_reported():
    draws = np.random.default_rng(0).normal(size=(4, 250, 3))
    assert not approximation.of_sampled_moments(draws)
    draws[0, :, 1] += 2
    assert "disagree on the coefficients" in str(approximation.of_sampled_moments(draws)[0])
