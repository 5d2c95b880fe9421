"""The likelihoods of the two examples that build on a DPGLM's CDF, against the same written with SciPy."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import pymc_dpglm as dp
from tests.models import trace_of

pytestmark = pytest.mark.usefixtures("uncompiled")


def example(name):
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / name))


def at_a_point(model):
    """The potential near the initial point, and a trace with that one draw."""
    point = model.initial_point(random_seed=0)
    point |= {name: value + 0.4 for name, value in point.items() if "slope" in name or "correlation" in name}
    outputs = model.replace_rvs_by_values([*model.potentials, *model.free_RVs])
    potential, *values = model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore")(point)
    return potential, trace_of(**{rv.name: value[None, None] for rv, value in zip(model.free_RVs, values, strict=True)})


def test_the_copula_turns_the_margins_into_a_bivariate_normal_of_their_scores():
    names = example("copula.py")
    dose, cost, quality = names["simulate"](np.random.default_rng(0))
    with names["build"](dose, cost, quality) as model:
        potential, trace = at_a_point(model)
        centiles = [
            dp.conditional(trace, var_name=name).centile(y) for name, y in [("cost", cost), ("quality", quality)]
        ]
    scores, rho = stats.norm.ppf(np.squeeze(centiles)).T, trace.posterior["correlation"].item()
    joint = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).logpdf(scores)
    np.testing.assert_allclose(potential, joint - stats.norm.logpdf(scores).sum(axis=1), atol=1e-5)


def test_the_corrected_density_of_a_sampled_outcome_integrates_to_one():
    names = example("biased_sample.py")
    exposure, marker = names["simulate"](np.random.default_rng(0))
    with names["build"](exposure[:50], marker[:50], corrected=True) as model:
        potential, trace = at_a_point(model)
        y = np.arange(0.005, 40, 0.01)
        density = dp.conditional(trace).pdf(y).values[0, 0]
    sampled = density * np.where(y > names["THRESHOLD"], 1, names["SHARE_OF_LOW"])
    np.testing.assert_allclose(0.01 * sampled.sum(axis=1) * np.exp(potential), 1, rtol=1e-3)
