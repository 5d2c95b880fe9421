"""NUTS on the compiled PyMC model, by `pm.sample`. It serves any prior, and every option of `pm.sample`."""

from collections.abc import Mapping
from typing import Any

import pymc as pm

from pymc_dpglm.core.shims import PYMC_5
from pymc_dpglm.density.start import rough_start
from pymc_dpglm.engines.options import NO_CRM_SETTINGS, has_nutpie
from pymc_dpglm.engines.protocol import Result
from pymc_dpglm.regression.specification import Problem
from pymc_dpglm.variable.censoring import family_of

_TUNE = 1000
"""PyMC's own default. Left to itself nutpie takes 400 steps."""
_ACCEPTANCE = 0.9
"""At 0.85, a third of real data sets give a divergence or two."""
_ACCEPTANCE_OF_ONE_GRID = 0.85
_ACCEPTANCE_WITH_MASSES = 0.95
"""The jump of a value that many rows share trades off against the center, along a ridge whose curvature changes."""


def target_acceptance(problem: Problem) -> float:
    """The default, for any Hamiltonian sampler of the whole model."""
    kernel = family_of(problem.model["y"]).kernel
    if kernel.discrete or kernel.points:
        return _ACCEPTANCE_WITH_MASSES
    return _ACCEPTANCE if problem.spec.choices.formulas else _ACCEPTANCE_OF_ONE_GRID


def check_options(options: Mapping[str, Any]) -> None:
    sampler = options.get("nuts_sampler")
    if "crm" in options:
        raise TypeError(NO_CRM_SETTINGS)
    if sampler not in (None, "pymc", "nutpie"):
        raise ValueError(f'nuts_sampler must be "pymc" or "nutpie", as JAX cannot run the model, but is {sampler!r}.')
    if sampler == "nutpie" and not has_nutpie():
        raise ImportError('nuts_sampler="nutpie" needs nutpie. Install it, or leave nuts_sampler out.')


def _sample_by_any_nuts(model: pm.Model, options: dict[str, Any]) -> Any:
    """`pm.sample`, with the same tuning, start and settings whichever NUTS it uses."""
    options = {"tune": _TUNE} | options
    if not (PYMC_5 and options.get("nuts_sampler") == "nutpie"):
        return pm.sample(model=model, **options)
    # PyMC 5 hands nutpie neither `nuts` nor `initvals`, but nutpie reads the model's own initial values.
    settings, start = options.pop("nuts", {}), options.pop("initvals", {})
    if not isinstance(start, Mapping):
        raise TypeError("nutpie takes one dict as initvals, for all the chains.")
    settings = {"maxdepth" if name == "max_treedepth" else name: value for name, value in settings.items()}
    options |= {"target_accept": settings.pop("target_accept")} if "target_accept" in settings else {}
    before = dict(model.rvs_to_initial_values)
    model.rvs_to_initial_values.update({model[getattr(key, "name", key)]: value for key, value in start.items()})
    try:
        return pm.sample(model=model, nuts_sampler_kwargs=settings, **options)
    finally:
        model.rvs_to_initial_values.update(before)


def run(problem: Problem, options: dict[str, Any]) -> Result:
    settings = {"target_accept": target_acceptance(problem)} | options.get("nuts", {})
    start = {"initvals": rough_start(problem.spec, problem.model)}  # With one start, PyMC may choose nutpie.
    return Result(_sample_by_any_nuts(problem.model, start | options | {"nuts": settings}))
