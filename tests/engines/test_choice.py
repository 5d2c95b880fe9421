"""Which engine runs, and for how long."""

import numpy as np
import pymc as pm
import pytest

import pymc_dpglm as dp
from pymc_dpglm.checks import approximation
from pymc_dpglm.engines import choice, stopping
from pymc_dpglm.engines.hamiltonian import engine
from pymc_dpglm.engines.options import checked_options
from pymc_dpglm.regression.specification import Problem, build
from tests.frames import children, unsampled

pytestmark = [pytest.mark.usefixtures("uncompiled"), pytest.mark.filterwarnings("ignore::pymc_dpglm.SamplingWarning")]
DATA = children()
QUIET = {"chains": 2, "random_seed": 0, "progressbar": False}


@pytest.mark.parametrize(
    ("arguments", "options", "engines"),
    [
        ({}, {}, ["normal", "hamiltonian"]),
        ({}, {"tune": 50}, ["hamiltonian"]),
        ({}, {"initvals": {}}, ["hamiltonian"]),
        ({}, {"nuts_sampler": "pymc"}, ["nuts"]),
        ({"priors": {"age": pm.Laplace.dist(0, 1)}}, {"tune": 50}, ["nuts"]),
        ({"varying": False}, {}, ["normal", "gibbs"]),
        ({"clusters": "child"}, {}, ["sandwich", "sampled sandwich"]),
    ],
)
@pytest.mark.filterwarnings("ignore::pymc_dpglm.DataWarning")
def test_with_many_rows_the_approximation_comes_first_unless_a_sampler_is_asked_for(
    arguments, options, engines, monkeypatch
):
    monkeypatch.setattr(choice, "_MANY_ROWS", 50)
    spec, matrices = unsampled("score ~ age", DATA, **arguments)
    problem = Problem(spec, matrices, build(spec, matrices))
    assert choice.choose_engines(problem, checked_options(None, options), approximate=None) == engines


@pytest.mark.parametrize(("largest_shift", "name"), [(np.inf, "normal"), (0.0, "hamiltonian")])
def test_an_approximation_that_fails_its_check_gives_way_to_sampling(largest_shift, name, monkeypatch):
    monkeypatch.setattr(choice, "_MANY_ROWS", 50)
    monkeypatch.setattr(approximation, "_LARGEST_SHIFT", largest_shift)
    fit = dp.fit("score ~ age", DATA, draws=5, **QUIET)
    assert fit.engine == name
    assert f"{name} engine" in " ".join(repr(fit).split())


def test_chains_go_on_until_they_have_enough_and_their_draws_are_those_of_one_long_run(monkeypatch):
    monkeypatch.setattr(engine, "_FIRST_DRAWS", 100)
    monkeypatch.setattr(stopping, "WANTED_ESS", 150)
    monkeypatch.setattr(stopping, "has_mixed", lambda table: True)
    fit = dp.fit("score ~ age", DATA, tune=60, **QUIET)
    beta = fit.idata.posterior["beta"]
    assert 50 < beta.sizes["draw"] < 400
    assert fit.diagnose().mixing["ess_bulk"].min() >= 150
    at_once = dp.fit("score ~ age", DATA, tune=60, draws=beta.sizes["draw"], cores=2, **QUIET)
    np.testing.assert_array_equal(at_once.idata.posterior["beta"], beta)


def test_they_stop_at_the_cap(monkeypatch):
    monkeypatch.setattr(engine, "_FIRST_DRAWS", 40)
    monkeypatch.setattr(stopping, "MOST_DRAWS", 60)
    assert dp.fit("score ~ age", DATA, tune=30, **QUIET).idata.posterior.sizes["draw"] == 30
