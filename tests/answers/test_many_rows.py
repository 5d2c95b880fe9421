"""An average over many rows is taken over a calibrated sample of them. Its plain twin takes them all."""

import numpy as np
import pandas as pd
import pytest

from pymc_dpglm.answers.conditional import prediction_of
from pymc_dpglm.posterior import populations
from tests.frames import short_fit

pytestmark = pytest.mark.usefixtures("uncompiled")
N = 4000


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=N), "z": rng.normal(size=N), "rare": np.arange(N) < 30})
    return data.assign(y=data.x + data.z / 2 + np.exp(0.3 * data.x) * rng.gamma(4, 0.25, N))


@pytest.fixture(scope="module")
def fit(data):
    return short_fit("y ~ x + z + rare", data, 200, approximate=True, lack_of_fit="x")


def n_weights(conditional):
    return prediction_of(conditional).draws._weights(0).nnz


def test_each_draws_answer_is_close_to_that_over_all_rows(fit, data, monkeypatch):
    """New rows have no weights that change from draw to draw, so the two can be compared draw by draw."""
    sampled = fit.conditional(data).average("rare")
    monkeypatch.setattr(populations, "_FEWEST_ROWS", N)
    plain = fit.conditional(data).average("rare")
    assert n_weights(sampled) < N / 3 < n_weights(plain)
    for ask in (lambda each: each.mean(), lambda each: each.quantile([0.02, 0.5, 0.9]), lambda each: each.std()):
        ours, expected = ask(sampled), ask(plain)
        errors = (ours - expected) / expected.std("draw")
        assert np.sqrt((errors**2).mean("draw")).max() < populations._LARGEST_ERROR
        np.testing.assert_allclose(ours.isel(obs=1), expected.isel(obs=1), rtol=1e-6)


def test_a_sample_that_misses_the_average_is_not_used(fit, data, monkeypatch):
    monkeypatch.setattr(populations, "_LARGEST_ERROR", 1e-6)
    assert n_weights(fit.conditional(data).average()) == N


@pytest.mark.statistical(false_alarms=0.002)
def test_the_error_of_having_sampled_the_fitted_rows_is_kept_and_cancels_in_a_contrast(fit, data, monkeypatch):
    """That error rules the average, whose standard deviation 200 draws estimate to 5%."""
    monkeypatch.setattr(populations, "_LARGEST_ERROR", np.inf)
    average = fit.conditional().average()
    assert n_weights(average) < N / 3
    assert float(average.mean().std()) == pytest.approx(data.y.std() / np.sqrt(N), rel=0.17)
    [(low, high)] = fit.contrast("z", [0, 1])[["lower", "upper"]].to_numpy()
    # The ratio is about 0.45, and would be 1.3 if the two averages had weights of their own.
    assert (high - low) / (2 * 1.96 * data.y.std() / np.sqrt(N)) < 0.75
