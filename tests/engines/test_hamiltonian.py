from functools import partial
from unittest import mock

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from pymc_dpglm.engines.hamiltonian.chains import Chains, PathLimits
from pymc_dpglm.engines.hamiltonian.metric import SplitMetric, corrected_root, corrected_variances
from pymc_dpglm.engines.hamiltonian.transition import Positions, second_stage, time_to_turn, transition
from pymc_dpglm.engines.trace import recording
from tests.frames import short_fit
from tests.kinds import outcomes

pytestmark = pytest.mark.usefixtures("uncompiled")
SHAPES = np.array([0.7, 2.0, 20.0])


def log_gammas(x):
    return x @ SHAPES - np.exp(x).sum(axis=1), SHAPES - np.exp(x), x @ SHAPES


def unit_metric():
    return SplitMetric(np.array([0, 2]), np.eye(2), np.ones(3))


@pytest.mark.statistical(false_alarms=0.003)
@pytest.mark.parametrize("is_judged", [True, False])
def test_a_transition_keeps_its_target_and_would_not_without_the_acceptance(is_judged, monkeypatch):
    """Exact draws stay exact. The steps are so long that many paths are rejected, so a wrong ratio would show."""
    if not is_judged:
        monkeypatch.setattr("pymc_dpglm.engines.hamiltonian.transition.acceptance_probability", lambda _: 1.0)
    rng, metric = (
        np.random.default_rng(0),
        SplitMetric(np.array([0, 2]), np.array([[1.0, 0.3], [-0.1, 0.4]]), np.ones(3)),
    )
    starts = np.log(rng.gamma(SHAPES, size=(4000, 3)))
    move = partial(transition, density=log_gammas, metric=metric, step_size=0.85, n_steps=3)
    ends = move(Positions.at(log_gammas, starts), rng)[0].vectors
    assert not is_judged or 0.3 < (ends != starts).mean() < 0.8
    p_values = stats.kstest(special.gammainc(SHAPES, np.exp(ends.clip(max=50))), "uniform", nan_policy="omit").pvalue
    assert (p_values.min() > 0.001) == is_judged


def tilted_by(size):
    def density(x):
        value, gradient, _ = log_gammas(x)
        return value + size * x.sum(axis=1), gradient + size, value

    return density


@pytest.mark.statistical(false_alarms=0.003)
def test_the_second_stage_keeps_the_exact_target_where_the_first_does_not():
    rng, cheaper = np.random.default_rng(0), tilted_by(0.5)
    starts = np.log(rng.gamma(SHAPES, size=(4000, 3)))
    start, exact = Positions.at(cheaper, starts), Positions.at(log_gammas, starts)
    first, _ = transition(start, rng, density=cheaper, metric=unit_metric(), step_size=0.25, n_steps=5)
    second, exact, _ = second_stage(start, first, exact, log_gammas, rng)
    np.testing.assert_array_equal(second.vectors, exact.vectors)
    assert (second.vectors != starts).mean() > 0.5
    before, after = (
        stats.kstest(special.gammainc(SHAPES, np.exp(each.vectors)), "uniform") for each in (first, second)
    )
    assert before.pvalue.min() < 0.001 < after.pvalue.min()


@pytest.mark.parametrize(("size", "is_kept"), [(0.1, True), (3.0, False)])
def test_the_warm_up_gives_up_a_cheaper_density_that_is_far_from_the_exact_one(size, is_kept):
    cheaper, rng = tilted_by(size), np.random.default_rng(0)
    chains = Chains(log_gammas, np.log([SHAPES] * 4), unit_metric(), PathLimits(0.85, 100), rng, cheaper)
    list(chains.warm_up(100))
    assert (chains.density is cheaper) == is_kept
    np.testing.assert_allclose(chains.advance().lp, log_gammas(chains.positions.vectors)[0])


@pytest.mark.statistical(false_alarms=0.001)
def test_paths_that_leave_the_support_are_rejected_and_the_others_go_on():
    def half_normal(x):
        return np.where(x[:, 0] > 0, -(x[:, 0] ** 2) / 2, -np.inf), -x, x[:, 0]

    rng, metric = np.random.default_rng(0), SplitMetric(np.arange(0), np.empty((0, 0)), np.ones(1))
    starts = Positions.at(half_normal, np.abs(rng.normal(size=(4000, 1))))
    ends, info = transition(starts, rng, density=half_normal, metric=metric, step_size=0.4, n_steps=3)
    assert 0.2 < info.diverging.mean() < 0.8
    assert stats.kstest(ends.vectors[:, 0], "halfnorm").pvalue > 0.001


def test_a_path_on_a_standard_normal_turns_after_half_a_period():
    def density(x):
        return -(x**2).sum(axis=1) / 2, -x, x[:, 0]

    rng, metric = np.random.default_rng(0), SplitMetric(np.arange(0), np.empty((0, 0)), np.ones(40_000))
    start = Positions.at(density, rng.normal(size=(1, 40_000)))
    time = time_to_turn(start, rng, density=density, metric=metric, step_size=0.05, most_steps=500)
    assert time == pytest.approx(np.pi, abs=0.1)


@pytest.mark.statistical(false_alarms=0.001)
def test_the_chains_learn_in_the_warm_up_and_change_nothing_after_it():
    """The variance of a log gamma is the trigamma function. The acceptance has a standard error of about 0.02."""
    chains = Chains(log_gammas, np.zeros((4, 3)), unit_metric(), PathLimits(0.85, 100), np.random.default_rng(0))
    list(chains.warm_up(300))
    learned = chains.metric, chains.step_size, list(chains.turns)
    rates = [chains.advance().acceptance_rate for _ in range(300)]
    assert chains.metric is learned[0] and (chains.step_size, list(chains.turns)) == learned[1:]
    assert np.mean(rates) == pytest.approx(0.85, abs=0.08)
    assert chains.metric.sds[1] ** 2 == pytest.approx(special.polygamma(1, 2.0), rel=0.35)


def test_the_corrected_metric_of_a_normal_is_its_covariance():
    rng = np.random.default_rng(0)
    root, guess = rng.normal(size=(2, 4, 4)) / 3 + np.eye(4)
    draws = rng.normal(size=(20_000, 4)) * [1, 1, 2, 3]  # They need not come from that Normal.
    found = corrected_root(guess, draws, -draws @ np.linalg.inv(root @ root.T))
    np.testing.assert_allclose(found @ found.T, root @ root.T, atol=0.01)


def test_the_corrected_variances_of_independent_normals_are_their_own():
    variances = np.array([0.25, 1.0, 9.0])
    draws = np.random.default_rng(0).normal(size=(20_000, 3)) * np.sqrt(variances)
    np.testing.assert_allclose(corrected_variances(draws, -draws / variances), variances, rtol=0.01)


def test_other_coordinates_get_their_variances_and_no_correlations():
    rng, covariance = np.random.default_rng(0), np.array([[1.0, 0.0, 0.8], [0.0, 4.0, 0.0], [0.8, 0.0, 2.0]])
    draws = rng.multivariate_normal(np.zeros(3), covariance, 450)
    metric = unit_metric().corrected(draws, -draws @ np.linalg.inv(covariance))
    found = [metric.times(metric.transposed_times(unit)) for unit in np.eye(3)]
    np.testing.assert_allclose(found, covariance, rtol=0.08)  # The first guess keeps a weight of 10 in 460.


@pytest.mark.parametrize("cores", [1, 2])
def test_variables_found_at_the_end_of_a_chain_are_those_that_pymc_records(cores):
    options = {"draws": 5, "tune": 5, "chains": 2, "cores": cores, "random_seed": 0, "progressbar": False}
    options |= {"compute_convergence_checks": False, "discard_tuned_samples": False}
    with pm.Model() as model:
        pm.Deterministic("product", pm.HalfNormal("scale") * pm.Normal("x", shape=2))
        expected = pm.sample(step=pm.Slice(), **options)
        found = pm.sample(step=pm.Slice(), **recording(model, options))
    for group in ("posterior", "warmup_posterior"):
        assert set(found[group].data_vars) == {"scale", "x", "product"}
        np.testing.assert_allclose(found[group]["product"], expected[group]["product"])


def test_a_seed_gives_the_same_draws_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr("pymc_dpglm.density.log_posterior.MANY_ROWS", 0)
    fits = [short_fit("real ~ x + (1 | g)", outcomes(), 10, varying=True, chains=3, cores=cores) for cores in (1, 2)]
    np.testing.assert_array_equal(*(fit.idata.posterior["beta"] for fit in fits))


def test_the_recorded_log_likelihood_is_that_of_the_draws():
    fit = short_fit("real ~ x", outcomes().assign(w=lambda rows: 1 + rows.index % 3), 20, varying=True, weights="w")
    by_pymc = fit.compute_log_likelihood().log_likelihood["y"].values.sum(axis=-1)
    np.testing.assert_allclose(fit.idata.sample_stats["log_likelihood_of_some_rows"], by_pymc)


def test_the_greatest_depth_is_honoured_and_reported():
    statistics = short_fit("real ~ x", outcomes(), varying=True, nuts={"max_treedepth": 2}).idata.sample_stats
    assert statistics["n_steps"].max() == 3
    np.testing.assert_array_equal(statistics["reached_max_treedepth"], statistics["n_steps"] == 3)


def test_chains_start_at_the_users_values():
    options = {"varying": True, "tune": 0, "chains": 2, "nuts": {"max_treedepth": 1}}
    fit = short_fit("real ~ x", outcomes(), 1, initvals=[{"y_alpha": 1e5}, {"y_alpha": 3.0}], **options)
    np.testing.assert_allclose(np.log(fit.idata.posterior["y_alpha"][:, 0]), np.log([1e5, 3.0]), atol=2.5)


@pytest.mark.slow
@pytest.mark.statistical(false_alarms=0.003)
def test_paths_on_a_subsample_of_many_rows_agree_with_the_normal_approximation():
    """800 draws give the means to 0.04 sd. Their squares are worth a third as many, which gives the sds to 4.5%."""
    rng = np.random.default_rng(0)
    data = {"x": (x := rng.normal(size=8000)), "y": x / 2 + rng.normal(size=8000)}
    options = {"varying": True, "lack_of_fit": False, "chains": 4}
    with mock.patch("pymc_dpglm.engines.hamiltonian.chains.second_stage", wraps=second_stage) as judged:
        sampled = short_fit("y ~ x", data, 200, tune=60, **options).summary()
    assert judged.call_count == 260
    normal = short_fit("y ~ x", data, 1000, approximate=True, **options).summary()
    np.testing.assert_array_less(abs(sampled["mean"] - normal["mean"]), 0.25 * normal["sd"])
    np.testing.assert_allclose(sampled["sd"], normal["sd"], rtol=0.18)
