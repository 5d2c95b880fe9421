"""The options that `fit` passes on to `pm.sample`: refusing early what would fail late, and who gets which."""

import importlib.util
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.hmc.base_hmc import BaseHMC

from pymc_dpglm.core import validation
from pymc_dpglm.core.shims import PYMC_5
from pymc_dpglm.engines.unknown_arguments import sample_arguments, unknown_argument
from pymc_dpglm.steps.crm_step import CRMStep

_OF_PYMC_NUTS = {*inspect.signature(pm.NUTS.__init__).parameters, *inspect.signature(BaseHMC.__init__).parameters}
_OF_BOTH_NUTS = {"target_accept", "max_treedepth"}
"""The settings that nutpie shares with PyMC's own NUTS. It calls the second maxdepth."""
_DEFAULTED = ("chains", "draws", "tune", "initvals")
"""For these None means the default."""


NO_CRM_SETTINGS = "crm= has settings for the tilted model's step, whose only one is algorithm=. Leave crm= out."


def has_nutpie() -> bool:
    return importlib.util.find_spec("nutpie") is not None


def _with_nuts_settings(options: dict[str, Any]) -> dict[str, Any]:
    """With the settings of NUTS under `nuts` alone, and by PyMC's names. They may also decide the sampler."""
    options, settings = dict(options), dict[str, Any]()
    for name in ("nuts_sampler_kwargs", "nuts"):
        if not isinstance(given := options.pop(name, None), Mapping | None):
            raise TypeError(f'{name} must be a dict, such as {{"max_treedepth": 12}}, but is {given!r}.')
        settings |= {"max_treedepth" if key == "maxdepth" else key: value for key, value in (given or {}).items()}
    if (rate := options.pop("target_accept", None)) is not None and settings.setdefault("target_accept", rate) != rate:
        raise ValueError("target_accept is given twice, by itself and in nuts=. Leave one out.")
    if not 0 < settings.get("target_accept", 0.8) < 1:
        raise ValueError(f"target_accept must lie between 0 and 1, but is {settings['target_accept']}.")

    sampler, only_pymcs = options.get("nuts_sampler"), settings.keys() & _OF_PYMC_NUTS - _OF_BOTH_NUTS
    if sampler == "nutpie" and only_pymcs:
        raise TypeError(f"nutpie has no setting {min(only_pymcs)!r}. Leave out that, or nuts_sampler.")
    if only_pymcs:
        options["nuts_sampler"] = sampler = "pymc"
    may_be_nutpie = sampler == "nutpie" or (sampler is None and not PYMC_5 and has_nutpie())
    if not may_be_nutpie:
        check_for_pymc(settings)
    return options | ({"nuts": settings} if settings else {})


def check_for_pymc(settings: Mapping[str, Any]) -> None:
    if unknown := settings.keys() - _OF_PYMC_NUTS:
        raise TypeError(f"PyMC's NUTS has no setting {min(unknown)!r}. Those of pm.NUTS may be given in nuts=.")


def checked_options(step: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Refuse, before any work, what `pm.sample` would refuse late or take for the settings of a step."""
    if step not in (None, "laplace", "nuts"):
        raise ValueError(f'step must be "laplace" or "nuts", but is {step!r}. For other steps, sample Fit.model.')
    if refused := options.keys() & {"model", "return_inferencedata", "var_names"}:
        raise TypeError(f"{refused.pop()} cannot be passed on to pm.sample, since a Fit needs its whole trace.")
    for name in options.keys() - sample_arguments():
        raise unknown_argument(name, options[name])
    for name, least in [("chains", 1), ("cores", 1), ("draws", 1), ("tune", 0)]:
        if options.get(name) is not None:
            validation.whole(name, options[name], least)
    passed = {name: value for name, value in options.items() if value is not None or name not in _DEFAULTED}
    if isinstance(seed := passed.get("random_seed"), np.random.RandomState):
        passed["random_seed"] = int(seed.randint(2**31))
    return _with_nuts_settings({"chains": 4, "compute_convergence_checks": False} | passed)


def for_tilting(step: str | None, options: dict[str, Any]) -> dict[str, Any]:
    """Of options that are meant for both models, those that the tilted one can take."""
    kept = {name: value for name, value in options.items() if name not in ("nuts_sampler", "nuts")}
    settings = {name: value for name, value in options.get("nuts", {}).items() if name in _OF_PYMC_NUTS}
    return kept | ({"nuts": settings} if settings and step != "laplace" else {})


def for_shifting(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name != CRMStep.name}


def is_quiet(options: Mapping[str, Any]) -> bool:
    return options.get("progressbar") is False or bool(options.get("quiet"))
