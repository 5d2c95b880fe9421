"""How a fit's model is sampled: the step for the coefficients, and the chains' starts."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_dpglm import kernels
from pymc_dpglm.formula.recipe import Recipe
from pymc_dpglm.sampling.crm_step import CRMStep
from pymc_dpglm.sampling.laplace_step import LaplaceStep

_MOST_FOR_LAPLACE, _ROWS_A_COEFFICIENT = 25, 500
_SHORT_RUN, _ROWS_IN_A_SHORT_RUN = 2000, 20
"""Under this many iterations compiling counts, and PyMC compiles NUTS anew for each replicate of a study."""


def _is_walled(recipe: Recipe) -> bool:
    """Whether some coefficients give the data zero density."""
    link, support = recipe.choices.link.name, recipe.choices.support
    lower, upper = (0, np.inf) if support == "count" else support
    compact = recipe.kernel is not None and issubclass(
        getattr(kernels, recipe.kernel.family, object), kernels._CompactKernel
    )
    return compact or (link == "identity" and lower > -np.inf) or (link in ("identity", "log") and upper < np.inf)


def _suits_laplace(recipe: Recipe, options: dict[str, Any]) -> bool:
    """It is the faster step for a few coefficients whose posterior is nearly Normal."""
    size, basis, y = len(recipe.basis.matrix), recipe.basis, recipe.data.y
    # A binary outcome, or one that is mostly zero, says only as much as its rarer values do.
    rows = recipe.data.copies.sum() - np.bincount(np.unique(y, return_inverse=True)[1], recipe.data.copies).max()
    normal = not basis.bounded and all(prior.family == "Normal" for prior in basis.unbounded)
    iterations = options["chains"] * sum(options.get(name) or 1000 for name in ("tune", "draws"))
    rows_each = _ROWS_IN_A_SHORT_RUN if iterations < _SHORT_RUN else _ROWS_A_COEFFICIENT
    return normal and not recipe.effects and size <= min(_MOST_FOR_LAPLACE, rows / rows_each)


def _starts(recipe: Recipe, model: pm.Model, chains: int, rng: np.random.Generator) -> list[dict[str, Any]]:
    """Scattered about the rough fit, by up to two posterior standard deviations."""
    starts = []
    spreads = [f"{prior.prefix}_spread_{k}" for prior in recipe.effects for k in range(len(prior.sds))]
    families = [sd.family for prior in recipe.effects for sd in prior.sds]
    for _ in range(chains):
        start = {}
        if len(recipe.basis.start):
            start["beta_rotated"] = recipe.basis.start + rng.uniform(-2, 2, len(recipe.basis.start))
        for name, family, spread in zip(spreads, families, recipe.rough[2], strict=True):
            if family not in ("Uniform", "TruncatedNormal", "Beta"):
                start[name] = spread * np.exp(rng.uniform(-0.5, 0.5))
            raw = "_raw_".join(name.rsplit("_spread_", 1))
            start[raw] = rng.uniform(-1, 1, model[raw].type.shape)
        starts.append(start)
    return starts


def check_options(step: Any, options: dict[str, Any]) -> None:
    if step not in (None, "laplace", "nuts"):
        raise ValueError(f'step must be "laplace" or "nuts", but is {step!r}. For other steps, sample Fit.model.')
    if refused := options.keys() & {"model", "return_inferencedata", "var_names"}:
        raise TypeError(f"{refused.pop()} cannot be passed on to pm.sample, since a Fit needs its whole trace.")


def sample(recipe: Recipe, model: pm.Model, options: dict[str, Any]) -> Any:
    options = {"chains": 4, "compute_convergence_checks": False} | options
    choice, asks_for_nuts = recipe.choices.step, options.keys() & {"target_accept", "nuts"}
    if not _is_walled(recipe) and "initvals" not in options:
        options["initvals"] = _starts(
            recipe, model, options["chains"], np.random.default_rng(options.get("random_seed"))
        )
    with model:
        given = {"compile_kwargs": options.get("compile_kwargs")}
        steps: list[Any] = [CRMStep(algorithm="paper", **given)] if recipe.choices.algorithm == "paper" else []
        if choice == "laplace" or (choice is None and not asks_for_nuts and _suits_laplace(recipe, options)):
            names = ["beta_rotated", "beta_given", *(f"beta_bounded_{k}" for k in range(len(recipe.basis.bounded)))]
            steps.insert(0, LaplaceStep([model[name] for name in names if name in model], **given))
        return pm.sample(step=steps or None, **options)
