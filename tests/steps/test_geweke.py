"""Geweke's joint-distribution test of whole PyMC models, through the real step methods.

Alternating a sweep with a fresh draw of the data must keep the joint distribution of parameters and data.
"""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_dpglm as dp
from pymc_dpglm.baselines.crm import is_baseline
from pymc_dpglm.baselines.grid.prior import is_grid
from pymc_dpglm.core.graphs import PointFunction
from pymc_dpglm.steps import laplace_step, reading
from tests.steps.world import Z_LIMIT, small_grid

pytestmark = [pytest.mark.slow, pytest.mark.statistical(false_alarms=0.001)]
X = np.array([-1.0, -0.3, 0.4, 1.0])


def observed(name, values=(0.2, 0.4, 0.5, 0.7)):
    return pm.Data(f"{name}_data", np.array(values))


def laplace_with_random_scale():
    beta, scale = pm.Normal("beta", [0, 1], 0.4), pm.LogNormal("scale", -1.5, 0.3)
    alpha, center = pm.Gamma("alpha", 3, 1), dp.kernels.Beta(0.6)
    baseline = dp.TiltedGammaCRM("baseline", alpha, base=pm.Beta.dist(3, 3), n_atoms=6, theta=1.0, center=center)
    mu = pm.math.invlogit(beta[0] + beta[1] * X)
    dp.DPGLM("y", mu, baseline=baseline, kernel=dp.kernels.Beta(scale), observed=observed("y"))
    return [dp.LaplaceStep([beta]), pm.Slice([scale]), dp.CRMStep()]


def nuts_with_a_shared_baseline_that_has_another_use():
    beta, middle = pm.Normal("beta", [0, 1], 0.4), pm.Normal("middle", 0, 0.3)
    baseline = dp.TiltedGammaCRM("baseline", 2.0, base=pm.Normal.dist(middle, 1), n_atoms=5)
    dp.DPGLM("y", beta[0] + beta[1] * X, baseline=baseline, kernel=dp.kernels.Normal(0.6), observed=observed("y"))
    dp.DPGLM("z", beta[0], baseline=baseline, kernel=dp.kernels.Normal(0.9), observed=observed("z"))
    pm.Normal("first_atom", baseline[0, 0], 0.7, observed=observed("first_atom", [0.0]))
    return [pm.NUTS([beta, middle], adapt_step_size=False), dp.CRMStep()]


def a_grid_that_has_another_use():
    beta = pm.Normal("beta", [0, 1], 0.4)
    baseline = small_grid(np.linspace(-2.5, 2.5, 7)).build("y")
    dp.DPGLM("y", beta[0] + beta[1] * X, baseline=baseline, kernel=dp.kernels.Normal(0.6), observed=observed("y"))
    pm.Normal("level", pt.tanh(baseline[1].max() / 2), 0.3, observed=observed("level", [0.0]))
    return [dp.LaplaceStep([beta]), dp.CRMStep()]


def largest_z(build, iterations):
    with pm.Model() as model:
        steps = build()
    baseline, data = next(filter(is_baseline, model.free_RVs)), model.observed_RVs
    scalars = [pt.arcsinh(var.ravel()) for var in model.free_RVs if var is not baseline]
    residual = (model["y"] - model["y"].owner.inputs[2]).std()
    moving = [] if is_grid(baseline) else [baseline[0].std(), baseline[0].min(), baseline[0, 0]]
    shape = [
        *moving,
        pt.logsumexp(baseline[1]),
        pt.tanh(baseline[1].std() / 3),
    ]
    products = [(baseline[1].max() if is_grid(baseline) else baseline[0, 0]) * var.mean() for var in data] + [
        model["y"][-1] * model["beta"].sum()
    ]
    statistics = pt.concatenate([*scalars, (model["beta"] - [0, 1]) ** 2, pt.stack([residual, *shape, *products])])
    prior = pm.draw(statistics, 10_000, random_seed=0)

    redraw = pm.compile(model.free_RVs, data, random_seed=1, on_unused_input="ignore")
    measure = pm.compile([*model.free_RVs, *data], statistics, on_unused_input="ignore")
    natural = PointFunction(model, model.replace_rvs_by_values(model.free_RVs))
    point, chain = model.initial_point(0), []
    for step, rng in zip(steps, np.random.default_rng(2).spawn(len(steps)), strict=True):
        step.rng = rng
        step.stop_tuning()
        if isinstance(step, pm.NUTS):
            step.potential.set_rng(rng)
    for _ in range(iterations):
        outcomes = redraw(*natural(point))
        for variable, outcome in zip(data, outcomes, strict=True):
            model[f"{variable.name}_data"].set_value(outcome)
        for step in steps:
            point, _ = step.step(point)
        chain.append(measure(*natural(point), *outcomes))
    chain = np.array(chain[50:])
    ess = np.array([float(az.ess(column[None], method="mean")) for column in chain.T])
    return np.abs((chain.mean(0) - prior.mean(0)) / np.sqrt(chain.var(0) / ess + prior.var(0) / len(prior))).max()


@pytest.mark.parametrize(
    "build", [laplace_with_random_scale, nuts_with_a_shared_baseline_that_has_another_use, a_grid_that_has_another_use]
)
def test_the_sampler_keeps_the_joint_distribution(build):
    assert largest_z(build, 2000) < Z_LIMIT


def test_dropping_the_laplace_proposal_from_its_ratio_is_noticed(monkeypatch):
    monkeypatch.setattr(laplace_step.Proposal, "log_density", lambda self, value: 0.0)
    assert largest_z(laplace_with_random_scale, 700) > Z_LIMIT


def test_ignoring_another_use_of_the_baseline_is_noticed(monkeypatch):
    log_factors = reading.log_factors
    monkeypatch.setattr(reading, "log_factors", lambda *args: dict([*log_factors(*args).items()][:1]))
    assert largest_z(nuts_with_a_shared_baseline_that_has_another_use, 700) > Z_LIMIT
