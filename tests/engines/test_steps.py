"""The two uses of NUTS on densities in NumPy leave the model's posterior invariant.

NUTS does so for whatever density it is given, and test_density.py shows that the whole one is the model's. Here that is
shown of the mean's conditional density, and the whitened chains are set against PyMC's own.
"""

import numpy as np
import pytest

from pymc_dpglm.density.log_posterior import graph_posterior
from pymc_dpglm.engines.mean_step import MeanNUTS, direct_mean
from pymc_dpglm.regression.specification import Problem, build
from tests.frames import short_fit, unsampled
from tests.kinds import KINDS, outcomes

pytestmark = pytest.mark.usefixtures("uncompiled")


@pytest.mark.parametrize("kind", ["smooths", "zeros, weighted"])
def test_the_means_step_has_the_models_conditional_density_and_moves_nothing_else(kind):
    (spec, matrices), rng = (
        unsampled(KINDS[kind][0], outcomes(), varying=False, **KINDS[kind][1]),
        np.random.default_rng(0),
    )
    joint = graph_posterior(Problem(spec, matrices, model := build(spec, matrices)))
    own = [var for var in model.value_vars if not var.name.startswith("y_")]
    point = joint.layout.point(joint.start + rng.normal(0, 0.3, len(joint.start)))
    with model:
        step = MeanNUTS(own, direct=direct_mean(spec, matrices), initial_point=point, rng=0)
    moved, [stats] = step.step(point)
    assert [name for name in point if not np.array_equal(moved[name], point[name])] == [var.name for var in own]
    again, [later] = step.step(moved)
    change = joint(joint.layout.vector(again)).value - joint(joint.layout.vector(moved)).value
    assert later["model_logp"] - stats["model_logp"] == pytest.approx(change, abs=1e-7)


@pytest.mark.slow
@pytest.mark.statistical(false_alarms=0.001)
def test_whitened_nuts_on_the_whole_default_model_agrees_with_the_baselines_own_step():
    """Limits that exclude nothing hand the same model to NUTS. Each mean has a Monte Carlo error near 0.07 sd."""
    fits = [
        short_fit("positive ~ x", outcomes(60), 300, link="log", **options)
        for options in ({}, {"truncation": (-1, None)})
    ]
    for answer in (lambda fit: fit.idata.posterior["beta"], lambda fit: fit.conditional({"x": [0]}).quantile(0.9)):
        ours, theirs = (answer(fit).values[0] for fit in fits)
        np.testing.assert_allclose((ours.mean(axis=0) - theirs.mean(axis=0)) / ours.std(axis=0), 0, atol=0.4)
        np.testing.assert_allclose(ours.std(axis=0), theirs.std(axis=0), rtol=0.3)
