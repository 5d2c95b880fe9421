"""Point masses, censoring, weights and discrete kernels, against the plain twin."""

from dataclasses import replace

import numpy as np
import pytest
from pymc_dpglm.numerics.observations import Observations, draw_outcomes
from scipy import stats

from pymc_dpglm.numerics import discrete, families, kernel_functions, tabled
from tests import plain

INF = np.inf
SHARES, COUNTS = np.array([0, 0.1, 0.25, 0.4, 0.5, 0.7, 0.85]), np.array([0.0, 1, 2, 4, 7, 12, 20])
LOG_WEIGHTS = np.array([0.5, -1, 0, 1, 0.3, -0.5, -2])
CASES = {
    "normal": (families.Normal(0.08, -INF, INF), SHARES, (0.4,)),
    "gamma": (families.Gamma(0.2, 0.0, INF), SHARES, (0.0,)),
    "beta": (families.Beta(0.15, 0.0, 1.0), SHARES, (0.0, 0.5)),
    "uniform": (families.Uniform(0.12, -INF, INF), SHARES, (0.0,)),
    "exact": (discrete.Exact(1.0, -INF, INF), SHARES, ()),
    "poisson": (discrete.Poisson(1.0, 0.0, INF), COUNTS, (7.0,)),
    "narrow counts": (discrete.Count(0.5, 0.0, INF, 1.0, 0.0), COUNTS, ()),
    "wide counts": (discrete.Count(0.7, 0.0, INF, 1.0, 0.4), COUNTS, ()),
}


@pytest.fixture(params=CASES)
def problem(request):
    """Atoms, and 24 rows on all four sides, of which the last four have a mean beyond the atoms."""
    (kernel, atoms, points), rng = CASES[request.param], np.random.default_rng(0)
    mu = atoms[-1] * np.append(rng.uniform(0.1, 0.9, 20), rng.uniform(1.02, 1.1, 4))
    y = draw_outcomes(atoms, LOG_WEIGHTS, kernel, points, mu, rng)
    return atoms, Observations(kernel, mu, y, points, np.resize([0.0, -1, 1, 2], 24))


def twin(atoms, rows):
    each = zip(rows.mu, rows.y, rows.sides, strict=True)
    with np.errstate(divide="ignore"):
        return np.log([plain.record(atoms, LOG_WEIGHTS, rows.kernel, rows.points, *row) for row in each])


def test_likelihood_and_its_slope_match_the_plain_twin(problem):
    atoms, rows = problem
    logp, slope = rows.log_density(atoms, LOG_WEIGHTS)
    np.testing.assert_allclose(logp, twin(atoms, rows), atol=1e-8)
    with np.errstate(invalid="ignore"):
        differences = (
            twin(atoms, replace(rows, mu=rows.mu + 1e-6)) - twin(atoms, replace(rows, mu=rows.mu - 1e-6))
        ) / 2e-6
    np.testing.assert_allclose(slope, np.where(np.isfinite(differences), differences, 0), rtol=1e-4, atol=1e-5)


def test_a_kept_table_and_one_in_blocks_give_what_a_fresh_one_does(problem, monkeypatch):
    atoms, rows = problem
    moved = atoms + np.array([0, 0, 0.01, 0, 0, 0.02, 0])
    rows.log_density(atoms, LOG_WEIGHTS)
    kept = rows.log_density(moved, LOG_WEIGHTS)
    monkeypatch.setattr(tabled, "_MOST_ENTRIES", 3 * len(atoms))
    np.testing.assert_allclose(kept, rows.log_density(moved, LOG_WEIGHTS), rtol=1e-7, atol=1e-9)


def test_draws_have_the_mean_the_variance_and_the_cdf(problem):
    atoms, (kernel, points) = problem[0], (problem[1].kernel, problem[1].points)
    mu = 0.4 * atoms[-1]
    y = draw_outcomes(atoms, LOG_WEIGHTS, kernel, points, np.full(20_000, mu), np.random.default_rng(1))
    probabilities = np.exp(plain.latent(atoms, LOG_WEIGHTS, mu)[1])
    variance = probabilities @ ((atoms - mu) ** 2 + kernel_functions.variance(kernel, points, atoms))
    assert stats.ttest_1samp(y, mu).pvalue > 1e-4
    assert stats.ttest_1samp((y - mu) ** 2, variance).pvalue > 1e-4
    for limit in atoms[:-1]:
        expected = plain.record(atoms, LOG_WEIGHTS, kernel, points, mu, limit, -1)
        assert stats.binomtest((y <= limit).sum(), len(y), expected).pvalue > 1e-4


@pytest.mark.parametrize("row", [0, 1, 2])
def test_the_copies_of_a_weighted_row_are_labelled_as_separate_rows_are(problem, row):
    (atoms, rows), rng = problem, np.random.default_rng(2)
    copies, weighted = rows.take(np.full(20_000, row)), replace(rows.take([row]), weights=np.array([20_000.0]))
    assert weighted.log_likelihood(atoms, LOG_WEIGHTS) == pytest.approx(copies.log_likelihood(atoms, LOG_WEIGHTS))
    record = rows.kernel, rows.points, rows.y[row], rows.sides[row]
    expected = np.exp(plain.latent(atoms, LOG_WEIGHTS, rows.mu[row])[1]) * [
        plain._record_given_z(*record, z) for z in atoms
    ]
    for each in (copies, weighted):
        labels = each.draw_labels(atoms, LOG_WEIGHTS, rng)
        np.testing.assert_allclose(
            np.bincount(labels.atoms, labels.counts, 7) / 20_000, expected / expected.sum(), atol=0.015
        )


@pytest.mark.parametrize(("name", "y"), [("gamma", 300.0), ("narrow counts", 2000.0)])
def test_a_limit_far_past_the_atoms_has_a_finite_tail(name, y):
    kernel, atoms, points = CASES[name]
    rows = Observations(kernel, np.full(2, 0.5), np.full(2, y), points, np.array([0.0, 1.0]))
    density, tail = rows.log_density(atoms, LOG_WEIGHTS)[0]
    assert density < -1000
    assert tail == pytest.approx(density, abs=5)


@pytest.mark.parametrize("side", [-1.0, 0.0, 1.0])
@pytest.mark.parametrize(
    "kernel",
    [families.Gamma(0.125, 0.0, np.inf), families.Normal(0.125, -np.inf, np.inf), discrete.Poisson(1.0, 0.0, np.inf)],
)
def test_a_wild_mean_is_never_likelier_than_certainty(kernel, side):
    means = 10.0 ** np.concatenate([np.arange(-300, -9, 10), np.arange(10, 301, 10)])
    rows = Observations(kernel, means, np.full(len(means), 2.0), sides=np.full(len(means), side))
    logp, slope = rows.log_density(np.array([1.0, 2.0, 3.0]), np.zeros(3))
    assert (logp <= 0).all() and not np.isnan(slope).any()
