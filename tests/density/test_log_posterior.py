"""The log posterior in NumPy is that of the PyMC model."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

from pymc_dpglm.density.log_posterior import direct_posterior, graph_posterior
from pymc_dpglm.regression.specification import Problem, build
from tests.frames import unsampled
from tests.kinds import KINDS, outcomes

pytestmark = pytest.mark.usefixtures("uncompiled")
QUICK = ("smooths", "zeros, weighted", "binary")


@pytest.mark.parametrize("varying", [None, True])
@pytest.mark.parametrize(
    "kind",
    [
        *QUICK,
        *(
            pytest.param(kind, marks=pytest.mark.slow)
            for kind in ("upper bound", "interval", "counts", "trials", "censored")
        ),
    ],
)
def test_it_has_the_models_gradient_and_differs_from_its_density_by_a_constant(kind, varying):
    formula, options = KINDS[kind]
    assert_twins(*unsampled(formula, outcomes(), varying=varying, **options))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("real ~ x + (1 | g)", {"sigma": "arm + s(x, k=4) + offset(log(end))"}),
        ("Surv(time, event) ~ x", {"sigma": "x", "link": "log", "weights": "copies"}),
        ("I(-positive) ~ 1", {"sigma": "1", "support": (None, 0)}),
        ("share ~ x", {"sigma": "x + (1 | g)", "link": "logit", "truncation": (0.01, None)}),
    ],
)
def test_so_it_does_with_sigma_on_each_support(formula, options):
    assert_twins(*unsampled(formula, outcomes(), **options))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ s(x) + (1 + x + z | g) + (1 | h)", {}),
        ("y ~ x + (1 + x || h)", {"varying": "z + (1 | g)"}),
        ("y ~ x + z + (1 | g)", {"priors": {"x": pm.Normal.dist(1, 0.5), "sd(Intercept | g)": pm.HalfNormal.dist(2)}}),
        ("y ~ 0 + x + z", {"priors": {"x": pm.Normal.dist(1, 0.5), "z": pm.Normal.dist(0, 3)}}),
    ],
)
def test_so_it_does_with_random_effects_and_the_users_priors(formula, options):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(1, 1, (90, 3)), columns=["x", "z", "y"])
    data = data.assign(g=rng.integers(9, size=90), h=rng.integers(5, size=90))
    assert_twins(*unsampled(formula, data.assign(y=data.eval("y + x + g / 4")), **options))


def test_holding_some_variables_leaves_the_density_and_the_gradient_in_the_others():
    spec, matrices = unsampled("real ~ x + (1 | g)", outcomes(), sigma="1")
    whole = direct_posterior(Problem(spec, matrices, build(spec, matrices)))
    rest, moving = whole.holding(["g_raw_0"]), ~whole.layout.elements_of(["g_raw_0"])
    found, expected = rest(rest.start + 0.1), whole(whole.start + 0.1 * moving)
    assert (found.value, (~moving).sum()) == (expected.value, 12)
    np.testing.assert_array_equal(found.gradient, expected.gradient[moving])


def assert_twins(spec, matrices):
    rng = np.random.default_rng(0)
    problem = Problem(spec, matrices, build(spec, matrices))
    direct, graph = direct_posterior(problem), graph_posterior(problem)
    point, step = direct.start + rng.normal(0, 0.3, len(direct.start)), rng.normal(0, 1e-5, len(direct.start))
    found, expected = direct(point), graph(point)
    np.testing.assert_allclose(found.gradient, expected.gradient, atol=1e-8)
    assert found.value - direct(direct.start).value == pytest.approx(expected.value - graph(direct.start).value)
    assert found.gradient @ step == pytest.approx(
        (direct(point + step).value - direct(point - step).value) / 2, rel=1e-4
    )
