import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from pymc_dpglm.numerics import tilting
from tests import plain

solve = numba.njit(lambda *arguments: tilting.solve(*arguments))


def assert_matches_bisection(atoms, log_weights, means):
    tilted = tilting.tilts(atoms, log_weights, means)
    log_probs = log_weights + tilted.theta[:, None] * (atoms - means[:, None]) - tilted.log_total[:, None]
    expected = plain.latent(atoms, log_weights, means)[1]
    np.testing.assert_allclose(np.exp(log_probs), np.exp(expected), atol=1e-8)
    np.testing.assert_allclose(tilted.variance, plain.variance(atoms, log_weights, means), rtol=1e-6)


def test_two_atoms_have_the_logistic_tilt():
    means = np.linspace(0.001, 0.999, 500)
    tilted = tilting.tilts(np.array([0.0, 1.0]), np.array([0.0, 3.0]), means)
    np.testing.assert_allclose(tilted.theta, special.logit(means) - 3, atol=1e-8)
    np.testing.assert_allclose(tilted.variance, means * (1 - means), rtol=1e-7)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), n_atoms=st.integers(2, 60), span=st.sampled_from([0.1, 5, 50, 800]))
def test_any_baseline_matches_bisection(seed, n_atoms, span):
    rng = np.random.default_rng(seed)
    atoms = np.sort(rng.standard_t(3, n_atoms))
    assert_matches_bisection(atoms, span * rng.random(n_atoms), rng.uniform(atoms[0], atoms[-1], 150))


def test_a_far_light_atom_is_seen_when_it_rises():
    atoms = np.append(np.linspace(-3, 3, 60), 400.0)
    log_weights = np.append(-(atoms[:-1] ** 2) / 2, -210.0)
    assert_matches_bisection(atoms, log_weights, np.linspace(-1, 1, 2000))


@pytest.mark.parametrize(("shift", "unit"), [(0, 1e6), (0, 1e-6), (1e6, 1)])
def test_units_change_only_the_units_of_theta(shift, unit):
    rng = np.random.default_rng(0)
    atoms, log_weights, means = np.sort(rng.random(30)), rng.normal(0, 3, 30), rng.uniform(0.2, 0.8, 50)
    tilted = tilting.tilts(shift + unit * atoms, log_weights, shift + unit * means)
    np.testing.assert_allclose(tilted.theta * unit, plain.theta(atoms, log_weights, means), atol=1e-5)


def test_means_on_an_atom_or_next_to_an_end_are_solved():
    atoms, log_weights = np.array([0.0, 0.25, 0.25, 1.0]), np.array([-20.0, 0.0, 1.0, -5.0])
    assert_matches_bisection(atoms, log_weights, np.array([0.25, 1e-12, 1 - 1e-9]))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), span=st.sampled_from([0.1, 5, 50]), miss=st.sampled_from([0, 1e-5, 1e-2, 0.5, 30]))
def test_a_solution_from_any_guess_matches_bisection(seed, span, miss):
    rng = np.random.default_rng(seed)
    atoms, log_weights = np.sort(rng.standard_t(3, 40)), span * rng.random(40)
    mu = rng.uniform(atoms[0], atoms[-1], 1)
    theta, log_total, variance = solve(
        atoms, log_weights, mu[0], plain.theta(atoms, log_weights, mu)[0] + miss * rng.normal()
    )
    probabilities = np.exp(log_weights + theta * (atoms - mu) - log_total)
    np.testing.assert_allclose(probabilities, np.exp(plain.latent(atoms, log_weights, mu)[1][0]), atol=1e-8)
    assert variance == pytest.approx(plain.variance(atoms, log_weights, mu)[0], rel=1e-6)


def test_atoms_that_span_many_orders_of_magnitude_are_solved():
    atoms = np.geomspace(1e-8, 1e6, 200)
    means, log_weights = np.geomspace(1e-6, 1e4, 3000), 0.5 * np.log(atoms) - atoms
    tilted = tilting.tilts(atoms, log_weights, means)
    probabilities = np.exp(tilting.log_probabilities(atoms, log_weights, means, tilted))
    np.testing.assert_allclose(probabilities.sum(axis=1), 1, rtol=1e-8)
    np.testing.assert_allclose(probabilities @ atoms, means, rtol=1e-8)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), noise=st.sampled_from([0.0, 3, 100]), n_means=st.sampled_from([5, 400]))
def test_a_long_grid_under_a_strong_signal_matches_bisection_over_all_its_atoms(seed, noise, n_means):
    """With much noise a tilted baseline has modes far from its mean, which the windows must not leave out."""
    rng = np.random.default_rng(seed)
    atoms = np.sort(rng.uniform(-100, 100, 250))
    assert_matches_bisection(atoms, noise * rng.normal(size=250) - atoms**2 / 2, rng.uniform(-90, 90, n_means))
