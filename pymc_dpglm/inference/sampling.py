"""How a fit's model is sampled: the step for the coefficients, and the chains' starts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor

from pymc_dpglm.core.graphs import UNCOMPILED, depends_on, uncompiled
from pymc_dpglm.distributions.censoring import family_of, parameters_of
from pymc_dpglm.inference.direct.density import direct_posterior
from pymc_dpglm.inference.mean_step import MeanNUTS, direct_mean
from pymc_dpglm.inference.normal import MOST_PARAMETERS
from pymc_dpglm.inference.options import asks_for_nutpie, sample_by_any_nuts
from pymc_dpglm.inference.trace import recording
from pymc_dpglm.inference.whitened import sample_whitened
from pymc_dpglm.regression.predictor import Predictor
from pymc_dpglm.regression.rows.matrices import Matrices
from pymc_dpglm.regression.specification import Specification, double_precision
from pymc_dpglm.sampling.crm_step import CRMStep
from pymc_dpglm.sampling.laplace_step import LaplaceStep

_MOST_FOR_LAPLACE, _ROWS_A_COEFFICIENT = 25, 500
_SHORT_RUN, _ROWS_IN_A_SHORT_RUN = 2000, 20
"""Under this many iterations compiling counts, and PyMC compiles NUTS anew for each replicate of a study."""
_ROWS_WORTH_COMPILING = 20_000
"""With more, the passes over the rows that a compiled mean saves repay its compiling."""

_SHORT_TUNE = 250
"""The rough fit starts and whitens the coefficients, and the baseline's step learns its metric in a few windows."""

_ACCEPTANCE_WITH_MASSES = 0.95
"""The jump of a value that many rows share trades off against the center, along a ridge whose curvature changes."""

_DEFAULTED = ("chains", "draws", "tune", "initvals")
"""For these None means the default."""


_OF_PYMCS_OWN_START = {"init", "n_init", "initvals", "start", "compile_kwargs", "backend"}
"""Whoever passes one of these gets PyMC's own start, compiling and adaptation."""


def _can_have_zero_density(spec: Specification, model: pm.Model) -> bool:
    """Whether the link can leave the support, or the kernel can miss an outcome.

    The rough fit is then no safe start.
    """
    return family_of(model["y"]).kernel.compact or not spec.choices.link.stays_in(spec.data.observations.support)


def _at_rough_fit(predictors: list[Predictor], model: pm.Model) -> dict[str, Any]:
    return {name: value for predictor in predictors for name, value in predictor.initial_values(model).items()}


def _suits_laplace(spec: Specification, options: dict[str, Any], is_direct: bool) -> bool:
    """It is the faster step for a few coefficients whose posterior is nearly Normal."""
    mean, observations = spec.predictors[0], spec.data.observations
    basis: Any = mean.fixed
    size, y = len(basis.matrix), observations.recorded
    # A binary outcome, or one that is mostly zero, says only as much as its rarer values do.
    rows = observations.size - np.bincount(np.unique(y, return_inverse=True)[1], observations.weights).max()
    normal = not basis.bounded and all(prior.family == "Normal" for prior in basis.unbounded)
    iterations = options["chains"] * sum(options.get(name) or 1000 for name in ("tune", "draws"))
    rows_each = _ROWS_IN_A_SHORT_RUN if iterations < _SHORT_RUN and not is_direct else _ROWS_A_COEFFICIENT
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


def rough_start(spec: Specification, model: pm.Model) -> dict[str, Any]:
    """One start for all chains."""
    return _at_rough_fit(spec.predictors[1:] if _can_have_zero_density(spec, model) else spec.predictors, model)


def _sample_by_nuts(
    spec: Specification, model: pm.Model, matrices: Mapping[str, Matrices], options: dict[str, Any]
) -> Any:
    """NUTS takes the whole model. Where it can, it is started and whitened by the Normal approximation."""
    start = rough_start(spec, model)
    kernel = family_of(model["y"]).kernel
    rate = _ACCEPTANCE_WITH_MASSES if kernel.discrete or kernel.points else spec.target_accept
    options = options | {"nuts": {"target_accept": rate} | options.get("nuts", {})}
    is_pymcs = not (asks_for_nutpie(options) or options.keys() & _OF_PYMCS_OWN_START)
    posterior = direct_posterior(spec, model, matrices, start) if is_pymcs else None
    priors = [prior for predictor in spec.predictors for prior in predictor.effects]
    effects = [f"{prior.prefix}_raw_{k}" for prior in priors for k in range(len(prior.sds))]
    if posterior and len(posterior.holding(effects).start) <= MOST_PARAMETERS:
        return sample_whitened(posterior, effects, model, options)
    return sample_by_any_nuts(model, {"initvals": start} | options)  # With one start, PyMC may choose nutpie.


@double_precision()
def sample(spec: Specification, model: pm.Model, matrices: Mapping[str, Matrices], options: dict[str, Any]) -> Any:
    options = {name: value for name, value in options.items() if value is not None or name not in _DEFAULTED}
    options = {"chains": 4, "compute_convergence_checks": False} | options
    if "nuts" in options:  # PyMC writes target_accept into this dict, which is the caller's.
        options["nuts"] = dict(options["nuts"])
    if spec.target_accept:
        return _sample_by_nuts(spec, model, matrices, options)
    choice, asks_for_nuts = spec.choices.step, "nuts" in options
    if not _can_have_zero_density(spec, model) and "initvals" not in options:
        start, rng = _at_rough_fit(spec.predictors, model), np.random.default_rng(options.get("random_seed"))
        options["initvals"] = [_scattered(start, rng) for _ in range(options["chains"])]
    baseline, compiling = parameters_of(model["y"]).baseline, {"compile_kwargs": options.get("compile_kwargs")}
    parents = [var for var in model.free_RVs if not depends_on([baseline], [var])]
    is_plain = (
        not spec.data.observations.truncation
        and spec.choices.algorithm == "exact"
        and not options.keys() & {"compile_kwargs", "backend"}
    )
    direct = direct_mean(spec, matrices) if is_plain else None
    by_laplace = choice == "laplace" or (
        choice is None and not asks_for_nuts and _suits_laplace(spec, options, bool(direct))
    )
    if direct:
        mode = pytensor.config.mode if spec.data.observations.n_rows > _ROWS_WORTH_COMPILING else UNCOMPILED
        with model, uncompiled():
            if by_laplace:
                step: Any = LaplaceStep(parents, compile_kwargs={"mode": mode})
            else:
                values, start = [model.rvs_to_values[var] for var in parents], model.initial_point(0)
                step = MeanNUTS(values, direct=direct, initial_point=start, **options.pop("nuts", {}))
            steps = [step, CRMStep(compile_kwargs={"mode": mode}, **options.pop("crm", {}))]
            return pm.sample(step=steps, **{"tune": _SHORT_TUNE} | recording(model, options))
    with model:
        steps = [CRMStep(algorithm="paper", **compiling)] if spec.choices.algorithm == "paper" else []
        if by_laplace:
            steps.insert(0, LaplaceStep([var for var in parents if depends_on([model["beta"]], [var])], **compiling))
        return pm.sample(step=steps or None, **options)
