"""Where the search for the mode and the chains start: at the rough fit."""

from typing import Any

import pymc as pm
from pymc.initial_point import make_initial_point_fn

from pymc_dpglm.core.graphs import Point
from pymc_dpglm.regression.predictor import Predictor
from pymc_dpglm.regression.specification import Specification
from pymc_dpglm.variable.censoring import family_of


def can_have_zero_density(spec: Specification, model: pm.Model) -> bool:
    """Whether the link can leave the support, or the kernel can miss an outcome.

    The rough fit is then no safe start.
    """
    return family_of(model["y"]).kernel.compact or not spec.choices.link.stays_in(spec.data.observations.support)


def at_rough_fit(predictors: list[Predictor], model: pm.Model) -> dict[str, Any]:
    return {name: value for predictor in predictors for name, value in predictor.initial_values(model).items()}


def rough_start(spec: Specification, model: pm.Model) -> dict[str, Any]:
    """One start for all chains."""
    return at_rough_fit(spec.predictors[1:] if can_have_zero_density(spec, model) else spec.predictors, model)


def initial_point(model: pm.Model, overrides: dict[str, Any]) -> Point:
    """The value variables, with some of the model's variables as given."""
    return make_initial_point_fn(model=model, overrides=overrides, jitter_rvs=set(), return_transformed=True)(0)
