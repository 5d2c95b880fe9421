"""How a fit's model is sampled: the step for the coefficients, and the chains' starts."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_dpglm import checks, kernels
from pymc_dpglm.formula.arguments import sample_arguments, unknown_argument
from pymc_dpglm.formula.specification import Specification, double_precision
from pymc_dpglm.sampling.crm_step import CRMStep
from pymc_dpglm.sampling.laplace_step import LaplaceStep

_MOST_FOR_LAPLACE, _ROWS_A_COEFFICIENT = 25, 500
_SHORT_RUN, _ROWS_IN_A_SHORT_RUN = 2000, 20
"""Under this many iterations compiling counts, and PyMC compiles NUTS anew for each replicate of a study."""
_DEFAULTED = ("chains", "draws", "tune", "initvals")
"""For these None means the default."""


def _is_walled(spec: Specification) -> bool:
    """Whether some coefficients give the data zero density."""
    link, support = spec.choices.link.name, spec.choices.support
    lower, upper = (0, np.inf) if support == "count" else support
    compact = spec.kernel is not None and issubclass(
        getattr(kernels, spec.kernel.family, object), kernels._CompactKernel
    )
    return compact or (link == "identity" and lower > -np.inf) or (link in ("identity", "log") and upper < np.inf)


def _suits_laplace(spec: Specification, options: dict[str, Any]) -> bool:
    """It is the faster step for a few coefficients whose posterior is nearly Normal."""
    size, basis, y = len(spec.basis.matrix), spec.basis, spec.data.y
    # A binary outcome, or one that is mostly zero, says only as much as its rarer values do.
    rows = spec.data.copies.sum() - np.bincount(np.unique(y, return_inverse=True)[1], spec.data.copies).max()
    normal = not basis.bounded and all(prior.family == "Normal" for prior in basis.unbounded)
    iterations = options["chains"] * sum(options.get(name) or 1000 for name in ("tune", "draws"))
    rows_each = _ROWS_IN_A_SHORT_RUN if iterations < _SHORT_RUN else _ROWS_A_COEFFICIENT
    return normal and not spec.effects and size <= min(_MOST_FOR_LAPLACE, rows / rows_each)


def _starts(spec: Specification, model: pm.Model, chains: int, rng: np.random.Generator) -> list[dict[str, Any]]:
    """Scattered about the rough fit, by up to two posterior standard deviations."""
    starts = []
    spreads = [f"{prior.prefix}_spread_{k}" for prior in spec.effects for k in range(len(prior.sds))]
    families = [sd.family for prior in spec.effects for sd in prior.sds]
    for _ in range(chains):
        start = {}
        if len(spec.basis.start):
            start["beta_rotated"] = spec.basis.start + rng.uniform(-2, 2, len(spec.basis.start))
        for name, family, spread in zip(spreads, families, spec.rough.spreads, strict=True):
            if family not in ("Uniform", "TruncatedNormal", "Beta"):
                start[name] = spread * np.exp(rng.uniform(-0.5, 0.5))
            raw = "_raw_".join(name.rsplit("_spread_", 1))
            start[raw] = rng.uniform(-1, 1, model[raw].type.shape)
        starts.append(start)
    return starts


def check_options(step: Any, options: dict[str, Any]) -> None:
    """Refuse, before any work, what `pm.sample` would refuse late or take for the settings of a step."""
    if step not in (None, "laplace", "nuts"):
        raise ValueError(f'step must be "laplace" or "nuts", but is {step!r}. For other steps, sample Fit.model.')
    if refused := options.keys() & {"model", "return_inferencedata", "var_names"}:
        raise TypeError(f"{refused.pop()} cannot be passed on to pm.sample, since a Fit needs its whole trace.")
    for name in options.keys() - sample_arguments():
        raise unknown_argument(name, options[name])
    for name, least in [("chains", 1), ("draws", 1), ("tune", 0)]:
        if options.get(name) is not None:
            checks.whole(name, options[name], least)


@double_precision()
def sample(spec: Specification, model: pm.Model, options: dict[str, Any]) -> Any:
    given = {name: value for name, value in options.items() if value is not None or name not in _DEFAULTED}
    options = {"chains": 4, "compute_convergence_checks": False} | given
    choice, asks_for_nuts = spec.choices.step, options.keys() & {"target_accept", "nuts"}
    if not _is_walled(spec) and "initvals" not in options:
        options["initvals"] = _starts(spec, model, options["chains"], np.random.default_rng(options.get("random_seed")))
    with model:
        given = {"compile_kwargs": options.get("compile_kwargs")}
        steps: list[Any] = [CRMStep(algorithm="paper", **given)] if spec.choices.algorithm == "paper" else []
        if choice == "laplace" or (choice is None and not asks_for_nuts and _suits_laplace(spec, options)):
            names = ["beta_rotated", "beta_given", *(f"beta_bounded_{k}" for k in range(len(spec.basis.bounded)))]
            steps.insert(0, LaplaceStep([model[name] for name in names if name in model], **given))
        return pm.sample(step=steps or None, **options)
