"""Options for the sampler work, or are refused before any sampling."""

import numpy as np
import pymc as pm
import pytest

from pymc_dpglm.engines import nuts, options
from tests.frames import children, short_fit

DATA = children()
pytestmark = pytest.mark.usefixtures("uncompiled")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"laplace": {}}, 'Pass step="laplace"'),
        ({"start": {}}, "Pass initvals="),
        ({"step": "laplace", "target_accept": 0.9}, "target_accept has no use"),
        ({"step": "laplace", "nuts": {"max_treedepth": 5}}, "max_treedepth has no use"),
        ({"nuts": {"depth": 5}, "nuts_sampler": "pymc"}, "no setting 'depth'"),
        ({"nuts": 5}, "must be a dict"),
        ({"target_accept": 95}, "between 0 and 1"),
        ({"target_accept": 0.9, "nuts": {"target_accept": 0.8}}, "given twice"),
        ({"sigma": "1", "crm": {}}, "Leave crm= out"),
        ({"sigma": "auto", "nuts_sampler": "numpyro"}, "JAX cannot"),
    ],
)
def test_what_would_fail_late_is_refused_before_sampling(given, message, monkeypatch):
    monkeypatch.setattr(pm, "sample", None)
    with pytest.raises((TypeError, ValueError), match=message):
        short_fit("score ~ age", DATA, **given)


def test_each_of_two_models_gets_the_settings_that_its_nuts_has(monkeypatch):
    monkeypatch.setattr(options, "has_nutpie", lambda: True)
    given = {"nuts_sampler": "nutpie", "nuts": {"maxdepth": 5, "store_gradient": True}, "target_accept": 0.95}
    checked, shared = options.checked_options(None, given), {"max_treedepth": 5, "target_accept": 0.95}
    shared_by_all = {"chains": 4, "compute_convergence_checks": False}
    assert options.for_tilting(None, checked) == shared_by_all | {"nuts": shared}
    assert options.for_tilting("laplace", checked) == shared_by_all
    of_nutpie = {"nuts_sampler": "nutpie", "nuts": shared | {"store_gradient": True}}
    assert options.for_shifting(checked) == shared_by_all | of_nutpie


@pytest.mark.slow
def test_nutpie_gets_the_start_the_tuning_and_the_settings():
    """The two modes are too far apart for a chain to cross, and the default start is in the lower one."""
    pytest.importorskip("nutpie")
    with pm.Model() as model:
        x = pm.Flat("x")
        pm.Potential("modes", pm.math.logaddexp(-(x**2), -((x - 100) ** 2)))
    given = {"nuts_sampler": "nutpie", "nuts": {"maxdepth": 1}, "initvals": {"x": 100.0}, "progressbar": False}
    given |= {"draws": 50, "chains": 1, "random_seed": 0, "compile_kwargs": {"mode": "NUMBA"}}
    idata = nuts._sample_by_any_nuts(model, options.checked_options(None, given))
    assert np.abs(idata.posterior["x"] - 100).max() < 10
    assert idata.sample_stats["depth"].max() == 1
    assert idata.posterior.attrs["tuning_steps"] == 1000
    assert model.rvs_to_initial_values[x] is None
