"""How a fit's model is sampled: the step for the coefficients, and the chains' starts."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_dpglm.core.graphs import depends_on
from pymc_dpglm.distributions.censoring import family_of
from pymc_dpglm.regression.predictor import Predictor
from pymc_dpglm.regression.specification import Specification, double_precision
from pymc_dpglm.sampling.crm_step import CRMStep
from pymc_dpglm.sampling.laplace_step import LaplaceStep

_MOST_FOR_LAPLACE, _ROWS_A_COEFFICIENT = 25, 500
_SHORT_RUN, _ROWS_IN_A_SHORT_RUN = 2000, 20
"""Under this many iterations compiling counts, and PyMC compiles NUTS anew for each replicate of a study."""
_DEFAULTED = ("chains", "draws", "tune", "initvals")
"""For these None means the default."""


def _can_have_zero_density(spec: Specification, model: pm.Model) -> bool:
    """Whether the link can leave the support, or the kernel can miss an outcome.

    The rough fit is then no safe start.
    """
    return family_of(model["y"]).kernel.compact or not spec.choices.link.stays_in(spec.data.observations.support)


def _at_rough_fit(predictors: list[Predictor], model: pm.Model) -> dict[str, Any]:
    return {name: value for predictor in predictors for name, value in predictor.initial_values(model).items()}


def _suits_laplace(spec: Specification, options: dict[str, Any]) -> bool:
    """It is the faster step for a few coefficients whose posterior is nearly Normal."""
    mean, observations = spec.predictors[0], spec.data.observations
    basis: Any = mean.fixed
    size, y = len(basis.matrix), observations.recorded
    # A binary outcome, or one that is mostly zero, says only as much as its rarer values do.
    rows = observations.size - np.bincount(np.unique(y, return_inverse=True)[1], observations.weights).max()
    normal = not basis.bounded and all(prior.family == "Normal" for prior in basis.unbounded)
    iterations = options["chains"] * sum(options.get(name) or 1000 for name in ("tune", "draws"))
    rows_each = _ROWS_IN_A_SHORT_RUN if iterations < _SHORT_RUN else _ROWS_A_COEFFICIENT
    return normal and not (mean.effects or mean.smooths) and size <= min(_MOST_FOR_LAPLACE, rows / rows_each)


def _scattered(values: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    """Coefficients move by up to two posterior standard deviations, raw effects by one, and a spread by a factor."""
    start = {}
    for name, value in values.items():
        noise = rng.uniform(-1, 1, np.shape(value))
        start[name] = (
            value + noise * (2 if name == "beta_rotated" else 1) if np.ndim(value) else value * np.exp(noise / 2)
        )
    return start


def _sample_by_nuts(spec: Specification, model: pm.Model, target_accept: float, options: dict[str, Any]) -> Any:
    """NUTS takes the whole model, and scatters the chains itself. One start for all lets PyMC choose nutpie."""
    start = _at_rough_fit(spec.predictors[1:] if _can_have_zero_density(spec, model) else spec.predictors, model)
    is_set = any("target_accept" in (options.get(name) or ()) for name in ("nuts", "nuts_sampler_kwargs"))
    defaults = {"initvals": start} | ({} if is_set else {"target_accept": target_accept})
    return pm.sample(model=model, **defaults | options)


@double_precision()
def sample(spec: Specification, model: pm.Model, options: dict[str, Any]) -> Any:
    options = {name: value for name, value in options.items() if value is not None or name not in _DEFAULTED}
    options = {"chains": 4, "compute_convergence_checks": False} | options
    if "nuts" in options:  # PyMC writes target_accept into this dict, which is the caller's.
        options["nuts"] = dict(options["nuts"])
    if target_accept := spec.choices.family.target_accept:
        return _sample_by_nuts(spec, model, target_accept, options)
    choice, asks_for_nuts = spec.choices.step, options.keys() & {"target_accept", "nuts"}
    if not _can_have_zero_density(spec, model) and "initvals" not in options:
        start, rng = _at_rough_fit(spec.predictors, model), np.random.default_rng(options.get("random_seed"))
        options["initvals"] = [_scattered(start, rng) for _ in range(options["chains"])]
    with model:
        compiling = {"compile_kwargs": options.get("compile_kwargs")}
        steps: list[Any] = [CRMStep(algorithm="paper", **compiling)] if spec.choices.algorithm == "paper" else []
        if choice == "laplace" or (choice is None and not asks_for_nuts and _suits_laplace(spec, options)):
            coefficients = [var for var in model.free_RVs if depends_on([model["beta"]], [var])]
            steps.insert(0, LaplaceStep(coefficients, **compiling))
        return pm.sample(step=steps or None, **options)
