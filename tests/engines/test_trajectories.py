import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_dpglm as dp
from pymc_dpglm.core.internals import DensityForNUTS
from pymc_dpglm.engines.metric import CorrectedPotential, corrected_root, corrected_variances
from pymc_dpglm.engines.trace import recording
from pymc_dpglm.engines.trajectories import LearnedPaths

pytestmark = pytest.mark.usefixtures("uncompiled")
SHAPES = np.array([0.7, 2.0, 20.0])


def step_for_log_gammas(**options):
    def density(x):
        return np.asarray(SHAPES @ x - np.exp(x).sum()), SHAPES - np.exp(x)

    with pm.Model():
        return LearnedPaths([pm.Flat("x", shape=3)], logp_dlogp_func=DensityForNUTS(density), rng=0, **options)


@pytest.mark.statistical(false_alarms=0.003)
def test_a_learned_path_keeps_its_target():
    """Exact draws stay exact. The steps are so long that many paths are rejected, so a wrong ratio would show."""
    step = step_for_log_gammas(step_scale=0.55, adapt_step_size=False, scaling=np.ones(3))
    step.tune, step.lengths = False, (1, 2, 5) * 40
    starts = np.log(np.random.default_rng(0).gamma(SHAPES, size=(4000, 3)))
    ends = np.array([step.step({"x": start})[0]["x"] for start in starts])
    assert 0.3 < (ends != starts).mean() < 0.8
    assert stats.kstest(special.gammainc(SHAPES, np.exp(ends)), "uniform").pvalue.min() > 0.001


def test_each_chain_learns_its_own_lengths_and_metric_and_keeps_them_after_the_warm_up():
    potential = CorrectedPotential(np.eye(2), np.array([True, False, True]), 100)
    step, point = step_for_log_gammas(potential=potential), {"x": np.zeros(3)}
    for _ in range(100):
        point, _ = step.step(point)
    step.stop_tuning()
    lengths, velocity = step.lengths, step.potential.velocity(np.ones(3))
    steps = {step.step(point)[1][0]["tree_size"] for _ in range(100)}
    assert steps <= set(lengths[-25:]) and step.lengths == lengths
    assert velocity[2] < 0.3 and np.array_equal(step.potential.velocity(np.ones(3)), velocity)
    step.reset_tuning()
    assert not step.lengths and np.array_equal(step.potential.velocity(np.ones(3)), np.ones(3))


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


def test_other_coordinates_get_their_variances_and_no_correlations_and_the_momenta_suit_the_metric():
    rng, covariance = np.random.default_rng(0), np.array([[1.0, 0.0, 0.8], [0.0, 4.0, 0.0], [0.8, 0.0, 2.0]])
    potential = CorrectedPotential(np.array([[1.0, 0.3], [-0.2, 1.0]]), np.array([True, False, True]), 800)
    potential.set_rng(rng)
    for draw in rng.multivariate_normal(np.zeros(3), covariance, 600):
        potential.update(draw, -np.linalg.solve(covariance, draw), True)
    metric = np.array([potential.velocity(unit) for unit in np.eye(3)])
    np.testing.assert_allclose(metric, covariance, rtol=0.08)  # The first guess keeps a weight of 10 in 460.
    momenta = np.array([potential.random() for _ in range(20_000)])
    np.testing.assert_allclose(np.cov(momenta.T) @ metric, np.eye(3), atol=0.06)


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


@pytest.mark.slow
def test_a_varying_fit_with_random_effects_gives_the_same_draws_in_spawned_processes():
    options = {"varying": True, "chains": 2, "tune": 80, "draws": 10, "random_seed": 0, "progressbar": False}
    rng = np.random.default_rng(0)
    data = {"y": rng.normal(size=40), "x": rng.normal(size=40), "g": np.arange(40) % 5}
    with pytest.warns(dp.SamplingWarning, match="The fit has problems"):
        fits = [dp.fit("y ~ x + (1 | g)", data, cores=cores, mp_ctx="spawn", **options) for cores in (1, 2)]
    np.testing.assert_allclose(*(fit.idata.posterior["beta"] for fit in fits))
