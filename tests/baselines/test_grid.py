"""The default prior as a PyMC distribution, and the two samplers that can take it."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.model.transform.conditioning import remove_value_transforms
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.sampling.mcmc import assign_step_methods
from scipy import stats

import pymc_dpglm as dp
from pymc_dpglm.baselines.grid.normalising import log_slope
from pymc_dpglm.core.graphs import UNCOMPILED, PointFunction
from tests.models import flat, linear, sample
from tests.steps.world import small_grid

GRID = small_grid([0, 0.1, 0.2, 0.35, 0.6, 1], point_mass=True)
RNG = np.random.default_rng(0)
X = RNG.uniform(-1, 1, 80)
SDS = 0.5 * np.exp(0.8 * X)
Y = RNG.normal(1 + 2 * X, SDS)


def line_model():
    with pm.Model() as model:
        dp.DPGLM("y", linear(pm.Data("x", X)), observed=Y)
    return model


@pytest.mark.statistical(false_alarms=0.003)
def test_prior_draws_are_gamma_jumps_times_the_center():
    with pm.Model() as model:
        baseline = GRID.build("y")
    noise = baseline.owner.op.noise(baseline, model["y_phi"])
    noise, alpha, atoms = pm.draw([noise, model["y_alpha"], baseline[0]], 1500, random_seed=0, mode=UNCOMPILED)
    shapes = GRID.shapes(alpha[:, None])
    assert stats.kstest(stats.loggamma.cdf(noise + np.log(shapes), shapes).ravel(), "uniform").pvalue > 1e-3
    assert stats.kstest(alpha, stats.invgamma(1, scale=GRID.alpha_scale).cdf).pvalue > 1e-3
    assert stats.chisquare(np.unique(atoms[:, 0], return_counts=True)[1]).pvalue > 1e-3


@pytest.mark.parametrize("transformed", [True, False])
def test_the_step_and_the_model_agree_on_the_density_and_on_the_baseline(transformed):
    model = line_model() if transformed else remove_value_transforms(line_model())
    reader = dp.CRMStep(model=model, compile_kwargs={"mode": UNCOMPILED})._sweeps[0]
    value = PointFunction(model, model.replace_rvs_by_values([model["y_baseline"]]), mode=UNCOMPILED)
    logp, point = (
        model.compile_logp(mode=UNCOMPILED),
        model.initial_point(0) | {"beta": np.array([1.0, 2])},
    )
    (start, target), differences = reader.read(point), []
    for alpha in (3.0, 50.0, 1e7) if transformed else [start.alpha] * 3:
        noise = RNG.normal(0, (target.grid.shapes(alpha) + 1) ** -0.5)
        baseline = target.baseline_of(noise, alpha, RNG.normal(0, 0.3, 3))
        state, there = target.evaluate(baseline), reader.write(point, baseline, target, RNG)
        # The transformed model has the noises normalised, and a last standard Normal element. The step has neither.
        last = there[reader.value.name][-1]
        further = log_slope(noise, target.grid.posterior_shapes(alpha)).sum() + stats.norm.logpdf(last)
        differences.append(logp(there) - further * transformed - state.log_rest - state.log_likelihood)
        atoms, log_weights = value(there)[0]
        np.testing.assert_allclose(log_weights[atoms.argsort()], target.measure(baseline)[1], atol=1e-9)
        np.testing.assert_allclose(reader.read(there)[0].fixed, baseline.fixed, atol=1e-9)
    assert np.ptp(differences) < 1e-6


@pytest.mark.statistical(false_alarms=0.002)
@pytest.mark.slow
def test_nuts_alone_and_the_default_steps_give_the_same_posterior():
    """Eight means and eight spreads agree, each within four Monte Carlo errors."""
    found = []
    with line_model():
        for options in ({"draws": 2500}, {"draws": 1000, "step": pm.NUTS(target_accept=0.9)}):
            idata = sample(tune=400, **options)
            cdfs = dp.conditional(idata, mu=[0.0, 2.0]).centile([0.2, 1.7]).values[0]
            found.append(
                np.column_stack([flat(idata, "beta"), np.log(flat(idata, "y_alpha")), flat(idata, "y_phi"), cdfs])
            )
    assert "occupied_atoms" not in idata.sample_stats
    for statistic in (lambda draws: draws, lambda draws: np.abs(draws - found[0].mean(axis=0))):
        values = [statistic(draws) for draws in found]
        errors = [[column.var() / float(az.ess(column[None], method="mean")) for column in each.T] for each in values]
        np.testing.assert_array_less(np.abs(values[0].mean(0) - values[1].mean(0)), 4 * np.sqrt(np.sum(errors, axis=0)))
    assert np.quantile(found[0][:, 4], 0.05) > 0  # The spread rises with the mean.


def test_a_default_sweep_calls_pytensor_only_for_the_means(monkeypatch):
    model, calls = line_model(), []
    step, point = dp.CRMStep(model=model, compile_kwargs={"mode": UNCOMPILED}), model.initial_point(0)
    step.stop_tuning()
    function = type(pytensor.function([], [], mode=UNCOMPILED))
    call = function.__call__
    monkeypatch.setattr(function, "__call__", lambda *args: calls.append(1) or call(*args))
    step.step(point)
    assert len(calls) == 1


def test_a_frozen_model_gets_the_same_steps():
    with pm.Model() as own:
        baseline = dp.TiltedGammaCRM("y_baseline", pm.Gamma("y_alpha", 2, 1), base=pm.Normal.dist(1, 3), n_atoms=9)
        dp.DPGLM("y", linear(pm.Data("x", X)), baseline=baseline, kernel=dp.kernels.Normal(0.3), observed=Y)
    for model in (line_model(), own):
        with freeze_dims_and_data(model) as frozen:
            _, chosen = assign_step_methods(frozen)
        assert [var.name for var in chosen.pop(pm.NUTS)] == ["beta"]
        assert list(chosen) == [dp.CRMStep]


@pytest.mark.statistical(false_alarms=0.005)
@pytest.mark.slow
def test_the_printed_sampler_runs_on_the_default_baseline():
    """The slope differs from that of weighted least squares by about 0.05."""
    with line_model():
        beta = flat(sample(200, step=dp.CRMStep(algorithm="paper")), "beta")
    np.testing.assert_allclose(beta.mean(axis=0), np.polyfit(X, Y, 1, w=1 / SDS)[::-1], atol=0.15)
