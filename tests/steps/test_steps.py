import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.step_methods.state import equal_dataclass_values
from scipy import stats

import pymc_dpglm as dp
from pymc_dpglm.steps import laplace_step
from pymc_dpglm.steps.adaptation import InitialWarmUp
from tests.models import flat, line, linear, sample, shares

X, Y = shares()


def paper_model():
    with pm.Model() as model:
        baseline = dp.TiltedGammaCRM("baseline", 1.0, base=pm.Uniform.dist(0, 1), n_atoms=50)
        dp.DPGLM("y", pm.math.invlogit(linear(X)), baseline=baseline, kernel=dp.kernels.Uniform(0.04), observed=Y)
    return model


@pytest.mark.statistical(false_alarms=0.002)
@pytest.mark.slow
def test_the_papers_model_gives_like_coefficients_by_nuts_and_by_the_papers_steps():
    """With 30 effective draws in each fit, one posterior sd is four Monte Carlo errors of their difference."""
    with paper_model() as model:
        by_nuts = flat(sample(300), "beta")
        idata = sample(300, step=[dp.LaplaceStep([model["beta"]]), dp.CRMStep([model["baseline"]], algorithm="paper")])
    assert idata.sample_stats["accept_laplace"].mean() > 0.6
    assert np.isnan(idata.sample_stats["accept_hamiltonian"]).all()
    np.testing.assert_array_less(np.abs(flat(idata, "beta").mean(axis=0) - by_nuts.mean(axis=0)), by_nuts.std(axis=0))
    np.testing.assert_array_less(np.abs(by_nuts.mean(axis=0) - [0.3, 1]), 3.5 * by_nuts.std(axis=0))


@pytest.mark.statistical(false_alarms=0.001)
def test_laplace_step_matches_least_squares_under_a_normal_baseline_from_a_far_start():
    x, y = line()
    atoms = np.linspace(-6, 8, 141)
    with pm.Model() as model:
        dp.DPGLM(
            "y", linear(x), baseline=np.stack([atoms, -(atoms**2) / 0.32]), kernel=dp.kernels.Normal(0.3), observed=y
        )
        beta = flat(
            sample(1500, tune=5, step=dp.LaplaceStep([model["beta"]]), initvals={"beta": [30.0, -20.0]}), "beta"
        )
    design = np.column_stack([np.ones_like(x), x])
    covariance = np.linalg.inv(design.T @ design / 0.25 + np.eye(2) / 9)
    standard = np.linalg.solve(np.linalg.cholesky(covariance), (beta - covariance @ design.T @ y / 0.25).T)
    assert stats.kstest(standard[:, ::3].ravel(), "norm").pvalue > 1e-3


def newton_moves():
    """Exact draws of the log of a Gamma(3) variable, each moved five times."""
    rng = np.random.default_rng(0)
    values = np.log(rng.gamma(3, size=(2000, 1)))
    for row in np.tile(np.arange(2000), 5):
        move = laplace_step.newton_move(
            values[row], lambda v: (3 * v[0] - np.exp(v[0]), 3 - np.exp(v)), np.eye(1) / 2, rng
        )
        values[row] = move[0] if rng.random() < move[1] else values[row]
    return stats.kstest(values.ravel(), stats.loggamma(3).cdf).pvalue


@pytest.mark.statistical(false_alarms=0.001)
def test_the_newton_move_keeps_its_target_and_dropping_its_proposal_is_noticed(monkeypatch):
    assert newton_moves() > 1e-3
    monkeypatch.setattr(laplace_step.Proposal, "log_density", lambda self, value: 0.0)
    assert newton_moves() < 1e-6


def test_a_kept_information_is_used_at_any_coefficients_but_not_once_the_spread_has_changed(monkeypatch):
    x, y = line()
    atoms, moves = np.linspace(-6, 8, 141), []
    with pm.Model() as model:
        baseline = pt.stack([atoms, -(atoms**2) / pm.Flat("width", initval=0.32)])
        dp.DPGLM("y", linear(x), baseline=baseline, kernel=dp.kernels.Normal(0.3), observed=y)
        step, point = dp.LaplaceStep([model["beta"]], rng=0), model.initial_point()
    for _ in range(25):
        point, _ = step.step(point)
    step.stop_tuning()
    monkeypatch.setattr(laplace_step, "newton_move", lambda current, *_: (moves.append(1) or current, 0.0))
    for changed, kept in [({}, True), ({"beta": np.array([7.9, 0.0])}, True), ({"width": np.array(1.0)}, False)]:
        moves.clear()
        for _ in range(5):
            step.step(point | changed)
        assert bool(moves) == kept


@pytest.mark.statistical(false_alarms=0.002)
def test_a_baseline_with_no_likelihood_keeps_its_prior():
    with pm.Model():
        dp.TiltedGammaCRM("baseline", 2.0, base=pm.Truncated.dist(pm.Gamma.dist(2, 1), upper=3), n_atoms=20)
        draws = flat(sample(2000), "baseline")[::5]
    assert stats.kstest(np.exp(draws[:, 1]).sum(axis=1), stats.gamma(2).cdf).pvalue > 1e-3
    assert stats.kstest(stats.gamma(2).cdf(draws[:, 0, 0]) / stats.gamma(2).cdf(3), "uniform").pvalue > 1e-3


def test_a_restored_sampling_state_repeats_the_step():
    with paper_model() as model:
        step, point = dp.CRMStep(rng=0), model.initial_point()
    for _ in range(20):
        point, _ = step.step(point)
    state = step.sampling_state
    first, after = step.step(point)[0], step.sampling_state
    step.sampling_state = state
    np.testing.assert_array_equal(step.step(point)[0]["baseline"], first["baseline"])
    assert equal_dataclass_values(step.sampling_state, after)
    assert not equal_dataclass_values(state, after)


def test_the_baseline_is_held_for_as_long_as_the_fit_improves():
    hold = InitialWarmUp()
    for log_likelihood in [*range(-5000, 0, 100), *[-100] * 9]:
        hold = hold.after(log_likelihood)
        assert not hold.over
    assert hold.after(-100).over


def test_steps_refuse_what_they_cannot_sample():
    with paper_model() as model:
        other = pm.Normal("other")
        with pytest.raises(ValueError, match="was given beta"):
            dp.CRMStep([model["beta"]])
        with pytest.raises(ValueError, match="algorithm must be"):
            dp.CRMStep(algorithm="fast")
        with pytest.raises(ValueError, match="other is not one"):
            dp.LaplaceStep([other])
        pm.Potential("penalty", -model["baseline"][0].var())
        with pytest.raises(ValueError, match="by nothing else"):
            dp.CRMStep(algorithm="paper")
    with pm.Model(), pytest.raises(ValueError, match="the model has none"):
        dp.CRMStep()


def test_a_likelihood_inside_a_potential_warns_of_slow_mixing():
    with pm.Model():
        baseline = dp.TiltedGammaCRM("baseline", 1.0, base=pm.Uniform.dist(0, 1), n_atoms=10)
        pm.Potential("y", pm.logp(dp.DPGLM.dist(0.5, baseline=baseline, kernel=dp.kernels.Beta(0.2)), Y))
        with pytest.warns(dp.SamplingWarning, match="may mix very slowly"):
            dp.CRMStep()


@pytest.mark.statistical(false_alarms=0.005)
def test_a_start_outside_the_support_is_explained():
    """The slope has a standard error of 0.02."""
    with pm.Model():
        dp.DPGLM("y", linear(X), support=(0, 1), observed=Y)
        with pytest.raises(pm.exceptions.SamplingError, match="Use a link, or pass initvals"):
            sample()
        assert flat(sample(50, tune=50, initvals={"beta": [0.5, 0.0]}), "beta")[:, 1].mean() == pytest.approx(
            0.23, abs=0.06
        )
