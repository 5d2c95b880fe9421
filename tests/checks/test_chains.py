"""R-hat and the effective sample size are ArviZ's, and a chain that has failed is called what it is."""

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import signal

from pymc_dpglm.checks.chains.failures import of_failed_chains, of_laplace_block, trapped
from pymc_dpglm.checks.chains.mixing import mixing_table
from pymc_dpglm.core.shims import trace_from


def words(check, series, idata):
    return " ".join(map(str, check(series, idata))) or None


def autoregression(correlation, shape=(4, 1000), seed=0):
    """Stationary, with variance 1."""
    noise = np.random.default_rng(seed).normal(size=shape)
    noise[:, 1:] *= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], noise)


def with_stats(**stats):
    return trace_from({"sample_stats": xr.Dataset({name: (("chain", "draw"), each) for name, each in stats.items()})})


@pytest.mark.parametrize("shape", [(4, 1000), (2, 101), (3, 12), (2, 5), (1, 200)])
def test_the_table_is_arvizs(shape):
    series = {f"{each}": autoregression(each, shape) for each in (-0.6, 0.0, 0.5, 0.9, 0.999)}
    series["ties"] = (3 * series["0.5"]).round()
    for name, row in mixing_table(series).iterrows():
        assert row.ess_bulk == pytest.approx(float(az.ess(series[name])))
        assert np.isnan(row.r_hat) if shape[0] == 1 else row.r_hat == pytest.approx(float(az.rhat(series[name])))


@pytest.mark.parametrize("size", [0.0, 1e-4])
def test_a_chain_that_hardly_moves_is_stuck(size):
    values = autoregression(0.5)
    values[2] = 0.3 + size * values[2]
    assert words(trapped, {"a": autoregression(0), "b": values}, None).startswith("Chain 2 is stuck: b")


def test_a_sound_chain_beside_one_that_drifts_far_is_not_called_stuck():
    values = autoregression(0.5)[:2]
    values[1] += np.linspace(0, 1000, values.shape[1])
    assert "stuck" not in (words(trapped, {"a": values}, None) or "")


@pytest.mark.parametrize(
    ("statistic", "step", "way_out"),
    [
        ("acceptance_rate", "the Hamiltonian sampler", "Raise tune, pass target_accept"),
        ("mean_tree_accept", "the Hamiltonian sampler", "Raise tune, pass target_accept"),
        ("accept_laplace", "LaplaceStep", "Leave out step="),
        ("accepted", "a Metropolis step", "Leave out step="),
        ("accept_hamiltonian", "the baseline's step", "initvals near the fit"),
        ("accept_conjugate", "the paper's step", 'algorithm="exact"'),
    ],
)
def test_a_chain_that_freezes_half_way_is_blamed_on_the_step_that_accepts_nothing(statistic, step, way_out):
    values, rates = autoregression(0.5), np.full((4, 1000), 0.8)
    values[1, 500:], rates[1, 500:] = 30.0, 1e-9
    found = words(trapped, {"b": values}, with_stats(**{statistic: rates}))
    assert found.startswith(f"Chain 1 is stuck: {step}")
    assert way_out in found


def test_a_move_that_is_not_used_or_not_needed_is_not_blamed():
    series, rates = {"b": autoregression(0.5)}, np.zeros((4, 1000))
    assert words(trapped, series, with_stats(accept_hamiltonian=rates)).startswith("Every chain is stuck")
    assert words(trapped, series, with_stats(accept_hamiltonian=rates * np.nan, accepted=rates)) is None
    assert words(trapped, series, with_stats(accept_hamiltonian=rates + 0.8, accept_conjugate=rates)) is None


def test_a_chain_that_has_settled_elsewhere_is_in_another_mode():
    values = autoregression(0.5) + np.array([[0], [3], [0], [0]])
    assert words(trapped, {"b": values}, None).startswith("Chain 1 is in another mode: b")


@pytest.mark.statistical(false_alarms=0.01)
def test_chains_that_are_only_slow_fail_but_are_not_trapped():
    series = {"b": autoregression(0.998)}
    assert words(trapped, series, None) is None
    assert "far from converged" in words(of_failed_chains, series, None)


def test_good_chains_and_a_settled_discrete_parameter_have_not_failed():
    series = {"b": autoregression(0.9), "switch": np.ones((4, 1000), int)}
    assert words(of_failed_chains, series, with_stats(diverging=np.eye(4, 1000, dtype=bool))) is None
    assert "diverged in 50%" in words(
        of_failed_chains, series, with_stats(diverging=np.resize([True, False], (4, 1000)))
    )


def test_a_laplace_step_that_is_seldom_accepted_is_named_with_its_block():
    rng = np.random.default_rng(0)
    series = {"sd": rng.normal(size=(2, 10)).repeat(50, axis=1), "u[0]": rng.normal(size=(2, 500))}
    idata = trace_from({"sample_stats": xr.Dataset({"accept_laplace": (("chain", "draw"), np.full((2, 500), 0.02))})})
    [finding] = of_laplace_block(series, idata)
    assert finding.cause.startswith("LaplaceStep updates sd and accepts 2.0%")
