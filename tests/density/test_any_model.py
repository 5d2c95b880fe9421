"""Each engine's own log density and gradient are those of `fit.model`, over kinds of term and of outcome."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from pymc_dpglm.density.curvature import with_row_scores
from pymc_dpglm.density.log_posterior import direct_posterior, graph_posterior
from pymc_dpglm.engines.mean_step import MeanNUTS, direct_mean
from pymc_dpglm.regression.specification import Problem, build
from tests.frames import unsampled
from tests.kinds import KINDS, outcomes

pytestmark = pytest.mark.usefixtures("uncompiled")
DATA = outcomes().assign(z=np.random.default_rng(1).normal(size=120), h=np.arange(120) % 5)
TERMS = ["z", "z:x", "C(h)", "s(z, k=4)", "(1 | g)", "(1 + z | h)", "offset(z / 20)"]
CONTINUOUS = ("line", "interval", "censored")


@st.composite
def problems(draw):
    kind = draw(st.sampled_from([kind for kind in KINDS if kind != "strong signal"]))
    formula, options = KINDS[kind]
    formula = " + ".join([formula, *draw(st.lists(st.sampled_from(TERMS), max_size=2, unique=True))])
    families = [{"varying": False}, {"varying": True}, {"varying": "arm + (1 | g)"}]
    if kind in CONTINUOUS:
        families.append({"sigma": "arm + (1 | g)"})
    spec, matrices = unsampled(formula, DATA, **options | draw(st.sampled_from(families)))
    return Problem(spec, matrices, build(spec, matrices))


def assert_same_but_for_a_constant(found, expected):
    """Each is the log density and its gradient at two points."""
    assert np.isfinite([value for value, _ in expected]).all()
    assert found[1][0] - found[0][0] == pytest.approx(expected[1][0] - expected[0][0], rel=1e-6, abs=1e-6)
    for (_, ours), (_, models) in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, models, rtol=1e-6, atol=1e-6)


def check_every_engine(problem, seed):
    rng, model = np.random.default_rng(seed), graph_posterior(problem)
    points = model.start + rng.normal(0, 0.2, (2, len(model.start)))

    # The Hamiltonian and the Normal engine.
    direct = direct_posterior(problem)
    assert_same_but_for_a_constant([direct(each)[:2] for each in points], [model(each)[:2] for each in points])

    assert_same_but_for_a_constant(
        list(zip(*direct.at_each(points)[:2], strict=True)), [model(each)[:2] for each in points]
    )

    # The sandwich, whose rows have weights of any size.
    weights = rng.gamma(2, size=len(DATA)) * problem.spec.data.observations.weights
    direct, weighted = direct_posterior(problem, weights), graph_posterior(problem, weights)
    assert_same_but_for_a_constant([direct(each)[:2] for each in points], [weighted(each)[:2] for each in points])

    # The Gibbs engine's density of the mean, given the baseline.
    if not problem.spec.choices.formulas:
        own = [var for var in problem.model.value_vars if not var.name.startswith("y_")]
        moving = model.layout.elements_of([var.name for var in own])
        points[1, ~moving] = points[0, ~moving]
        start = model.layout.point(points[0])
        with problem.model:
            step = MeanNUTS(own, direct=direct_mean(problem.spec, problem.matrices), initial_point=start, rng=0)
        step.step(start)
        expected = [(found.value, found.gradient[moving]) for found in map(model, points)]
        assert_same_but_for_a_constant([step._density(each[moving]) for each in points], expected)


@settings(suppress_health_check=list(HealthCheck), max_examples=6, deadline=None, derandomize=True)
@given(problems(), st.integers(0, 1000))
def test_on_a_few_models(problem, seed):
    check_every_engine(problem, seed)


@pytest.mark.slow
@settings(suppress_health_check=list(HealthCheck), max_examples=40, deadline=None, derandomize=True)
@given(problems(), st.integers(0, 1000))
def test_on_many_models(problem, seed):
    check_every_engine(problem, seed)


@pytest.mark.parametrize("kind", ["line", "counts", "heap"])
def test_the_quadratic_expansion_has_the_gradient_and_the_rows_slopes_of_the_exact_density(kind):
    formula, options = KINDS[kind]
    spec, matrices = unsampled(formula, DATA, **options | {"varying": True})
    posterior, rng = direct_posterior(Problem(spec, matrices, build(spec, matrices))), np.random.default_rng(0)
    position, rows = posterior.start + rng.normal(0, 0.2, len(posterior.start)), np.arange(0, 120, 2)
    exact, near = (posterior.of_rows(rows, 1 + rows / 50, about) for about in (None, position))
    for ours, expected in zip(near(position), exact(position), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-9, atol=1e-9)
    ours, expected = (with_row_scores(each, position, 0.01 * np.eye(len(position)))[1] for each in (near, exact))
    np.testing.assert_allclose(ours, expected, rtol=1e-3, atol=1e-6)
