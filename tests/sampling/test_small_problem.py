import arviz as az
import numpy as np
import pytest

from tests.sampling import small_problem

pytestmark = pytest.mark.slow


def error_of_mean(values):
    return values.std() / np.sqrt(float(az.ess(values[None], method="mean")))


@pytest.fixture(scope="module")
def errors():
    """The z scores of a chain's mean and standard deviation against importance sampling."""
    mean, sd, size = small_problem.by_importance_sampling(30_000)

    def z_scores(values):
        squares = (values - values.mean()) ** 2
        mean_error = np.hypot(error_of_mean(values), sd / np.sqrt(size))
        sd_error = np.hypot(error_of_mean(squares) / (2 * values.std()), sd / np.sqrt(2 * size))
        return (values.mean() - mean) / mean_error, (values.std() - sd) / sd_error

    return z_scores


def test_the_exact_sampler_matches_importance_sampling_in_mean_and_spread(errors):
    assert np.abs(errors(small_problem.by_sampler("exact", 3000))).max() < 3.5


def test_the_printed_sampler_misses_it(errors):
    assert np.abs(errors(small_problem.by_sampler("paper", 8000))).max() > 3.5


def test_the_printed_ratio_is_exact_once_it_has_the_proposals_normalising_constant(errors):
    assert np.abs(errors(small_problem.by_printed_proposal(6000, with_constant=True))).max() < 3.5
