"""The options that `fit` passes on to `pm.sample`: refusing early what would fail late, and who gets which."""

import importlib.util
import inspect
from collections.abc import Mapping
from typing import Any

import pymc as pm
from pymc.step_methods.compound import Competence
from pymc.step_methods.hmc.base_hmc import BaseHMC

from pymc_dpglm.core import checks
from pymc_dpglm.core.graphs import depends_on
from pymc_dpglm.core.shims import PYMC_5
from pymc_dpglm.inference.arguments import sample_arguments, unknown_argument
from pymc_dpglm.regression.specification import Specification
from pymc_dpglm.sampling.crm_step import CRMStep

_OF_PYMC_NUTS = {*inspect.signature(pm.NUTS.__init__).parameters, *inspect.signature(BaseHMC.__init__).parameters}
_OF_BOTH_NUTS = {"target_accept", "max_treedepth"}
"""The settings that nutpie shares with PyMC's own NUTS. It calls the second maxdepth."""
_TUNE = 1000
"""PyMC's own default. Left to itself nutpie takes 400 steps."""


def _has_nutpie() -> bool:
    return importlib.util.find_spec("nutpie") is not None


def check_sampler(sampler: Any, *, is_all_nuts: bool) -> None:
    """`is_all_nuts` says that NUTS samples the whole of a model that is to be fitted."""
    if sampler not in (None, "pymc") and not is_all_nuts:
        raise ValueError(
            f"nuts_sampler={sampler!r} needs a model with sigma= or varying=, which NUTS samples whole. "
            "The tilted model's baseline has a step of its own, so leave nuts_sampler out."
        )
    if sampler not in (None, "pymc", "nutpie"):
        raise ValueError(f'nuts_sampler must be "pymc" or "nutpie", as JAX cannot run the model, but is {sampler!r}.')
    if sampler == "nutpie" and not _has_nutpie():
        raise ImportError('nuts_sampler="nutpie" needs nutpie. Install it, or leave nuts_sampler out.')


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
    may_be_nutpie = sampler == "nutpie" or (sampler is None and not PYMC_5 and _has_nutpie())
    if not may_be_nutpie:
        _check_for_pymc(settings)
    return options | ({"nuts": settings} if settings else {})


def asks_for_nutpie(options: Mapping[str, Any]) -> bool:
    """By its name, or by a setting that it alone has."""
    return options.get("nuts_sampler") == "nutpie" or not options.get("nuts", {}).keys() <= _OF_PYMC_NUTS


def _check_for_pymc(settings: Mapping[str, Any]) -> None:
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
            checks.whole(name, options[name], least)
    return _with_nuts_settings(options)


def check_steps(spec: Specification, model: pm.Model, options: dict[str, Any]) -> None:
    """Refuse, before anything is compiled, the settings of a step that this model does not use."""
    choices = spec.choices
    if CRMStep.name in options and (spec.target_accept or choices.algorithm == "paper"):
        raise TypeError("crm= has settings for the tilted model's step, whose only one is algorithm=. Leave crm= out.")
    if spec.target_accept or "nuts" not in options:
        return
    _check_for_pymc(options["nuts"])
    with model:
        others = [var for var in model.free_RVs if CRMStep.competence(var, True) is not Competence.IDEAL]
    if choices.step == "laplace" and all(depends_on([model["beta"]], [var]) for var in others):
        raise ValueError(
            f'With step="laplace" no part of this model is sampled by NUTS, so {min(options["nuts"])} has no use. '
            "Leave one of the two out."
        )


def for_tilting(step: str | None, options: dict[str, Any]) -> dict[str, Any]:
    """Of options that are meant for both models, those that the tilted one can take."""
    kept = {name: value for name, value in options.items() if name not in ("nuts_sampler", "nuts")}
    settings = {name: value for name, value in options.get("nuts", {}).items() if name in _OF_PYMC_NUTS}
    return kept | ({"nuts": settings} if settings and step != "laplace" else {})


def for_shifting(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name != CRMStep.name}


def sample_by_any_nuts(model: pm.Model, options: dict[str, Any]) -> Any:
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
