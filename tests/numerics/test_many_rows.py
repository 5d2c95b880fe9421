"""The tables that serve many rows, against the plain twin."""

import numba
import numpy as np
import pytest

from pymc_dpglm.numerics import cells, families, many_rows, mixture, observations, tilt_table
from tests import plain

KERNELS = [families.Normal(0.03, -np.inf, np.inf), families.Gamma(0.08, 0.0, np.inf), families.Beta(0.06, 0.0, 1.0)]
each_kernel = pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: type(kernel).__name__)


def problem(kernel, roughness, n=many_rows.FEWEST_ROWS):
    """Some means lie beyond the atoms, and some outcomes far from their means."""
    rng = np.random.default_rng(roughness)
    atoms, mu = np.sort(rng.uniform(0.05, 0.95, 50)), rng.uniform(0.03, 0.97, n)
    log_weights = rng.normal(0, roughness, 50) - 60 * (atoms - 0.5) ** 2
    y = observations.draw_outcomes(atoms, log_weights, kernel, (), mu, rng)
    y[:100] = rng.uniform(0.001, 0.999, 100)
    return atoms, log_weights, mixture.Rows(kernel, mu, y, np.empty(0))


@pytest.mark.parametrize("roughness", [1, 10, 100])
def test_the_table_of_tilts_matches_bisection_in_any_order(roughness):
    atoms, log_weights, rows = problem(KERNELS[0], roughness, 600)
    means = rows.mu[(rows.mu > atoms[0]) & (rows.mu < atoms[-1])]
    forwards, backwards = (
        tilt_table.look_up(atoms, log_weights, tilt_table.empty_table(atoms), each.copy())
        for each in (means, means[::-1])
    )
    variance = plain.variance(atoms, log_weights, means)
    np.testing.assert_array_less(np.abs(forwards.theta - plain.theta(atoms, log_weights, means)) * variance**0.5, 1e-7)
    np.testing.assert_allclose(forwards.variance, variance, rtol=1e-5)
    np.testing.assert_array_equal(forwards, np.array(backwards)[:, ::-1])


@each_kernel
@pytest.mark.parametrize("roughness", [1, 15])
def test_the_likelihood_from_cells_matches_the_plain_twin(kernel, roughness):
    atoms, log_weights, rows = problem(kernel, roughness)
    logp, slope = many_rows.log_density(atoms, log_weights, rows)
    expected = plain.log_density(atoms, log_weights, kernel, rows.mu[:800], rows.y[:800])
    np.testing.assert_allclose(logp[:800], expected, atol=1e-6, rtol=1e-9)
    np.testing.assert_allclose((logp, slope), mixture.log_density(atoms, log_weights, rows), atol=1e-3, rtol=1e-4)
    table, tilted = cells.empty_cells(atoms, log_weights, rows), many_rows.tilts(atoms, log_weights, rows.mu)
    assert np.isfinite(cells.log_density(kernel, table, cells.binned(kernel, rows.y), rows.mu, tilted)[0]).mean() > 0.4


def test_the_number_of_threads_changes_no_digit(monkeypatch):
    atoms, log_weights, rows = problem(KERNELS[2], 2, 30_000)
    results = []
    monkeypatch.setattr(many_rows, "_ROWS_A_THREAD", 1000)
    for threads in (1, 12):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        monkeypatch.setattr(many_rows, "_tables", many_rows.Recent(2))
        results.append(many_rows.log_density(atoms, log_weights, rows))
    assert many_rows.thread_count(30_000) >= 3
    np.testing.assert_array_equal(*results)


def test_kept_tables_notice_a_change_in_any_input():
    atoms, log_weights, rows = problem(KERNELS[0], 2)
    for changed in (log_weights, rows.mu, rows.y, atoms):
        many_rows.log_density(atoms, log_weights, rows)
        changed[30] += 1e-4
        found, expected = (module.log_density(atoms, log_weights, rows)[0] for module in (many_rows, mixture))
        np.testing.assert_allclose(found, expected, atol=1e-6, rtol=1e-9)
