"""Metropolis within Gibbs for the paper's model: one step for the mean's coefficients, and `CRMStep`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.step_methods.compound import Competence
from pytensor.tensor import TensorVariable

from pymc_dpglm.core.graphs import UNCOMPILED, depends_on, uncompiled
from pymc_dpglm.density.start import at_rough_fit, can_have_zero_density
from pymc_dpglm.engines.mean_step import DirectMean, MeanNUTS, direct_mean
from pymc_dpglm.engines.options import NO_CRM_SETTINGS, check_for_pymc
from pymc_dpglm.engines.protocol import Result
from pymc_dpglm.engines.trace import recording
from pymc_dpglm.regression.specification import Problem, Specification
from pymc_dpglm.steps.crm_step import CRMStep
from pymc_dpglm.steps.laplace_step import LaplaceStep
from pymc_dpglm.variable.censoring import parameters_of

_MOST_FOR_LAPLACE, _ROWS_A_COEFFICIENT = 25, 500
_SHORT_RUN, _ROWS_IN_A_SHORT_RUN = 2000, 20
"""Under this many iterations compiling counts, and PyMC compiles NUTS anew for each replicate of a study."""
_ROWS_WORTH_COMPILING = 20_000
"""With more, the passes over the rows that a compiled mean saves repay its compiling."""

_SHORT_TUNE = 250
"""The rough fit starts and whitens the coefficients, and the baseline's step learns its metric in a few windows."""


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


def check_options(problem: Problem, options: Mapping[str, Any]) -> None:
    """Refuse, before anything is compiled, the settings of a step that this model does not use."""
    choices, model = problem.spec.choices, problem.model
    if options.get("nuts_sampler") not in (None, "pymc"):
        raise ValueError(
            f"nuts_sampler={options['nuts_sampler']!r} needs a model with sigma= or varying=, which NUTS samples "
            "whole. The tilted model's baseline has a step of its own, so leave nuts_sampler out."
        )
    if "crm" in options and choices.algorithm == "paper":
        raise TypeError(NO_CRM_SETTINGS)
    if "nuts" not in options:
        return
    check_for_pymc(options["nuts"])
    with model:
        others = [var for var in model.free_RVs if CRMStep.competence(var, True) is not Competence.IDEAL]
    if choices.step == "laplace" and all(depends_on([model["beta"]], [var]) for var in others):
        raise ValueError(
            f'With step="laplace" no part of this model is sampled by NUTS, so {min(options["nuts"])} has no use. '
            "Leave one of the two out."
        )


def _parents_of_the_mean(model: pm.Model) -> list[TensorVariable]:
    baseline = parameters_of(model["y"]).baseline
    return [var for var in model.free_RVs if not depends_on([baseline], [var])]


def _sample_in_numpy(problem: Problem, direct: DirectMean, options: dict[str, Any], *, by_laplace: bool) -> Any:
    """With a default baseline, PyTensor need compile nothing."""
    model, parents = problem.model, _parents_of_the_mean(problem.model)
    mode = pytensor.config.mode if problem.spec.data.observations.n_rows > _ROWS_WORTH_COMPILING else UNCOMPILED
    with model, uncompiled():
        if by_laplace:
            step: Any = LaplaceStep(parents, compile_kwargs={"mode": mode})
        else:
            values = [model.rvs_to_values[var] for var in parents]
            step = MeanNUTS(values, direct=direct, initial_point=model.initial_point(0), **options.pop("nuts", {}))
        steps = [step, CRMStep(compile_kwargs={"mode": mode}, **options.pop("crm", {}))]
        return pm.sample(step=steps, **{"tune": _SHORT_TUNE} | recording(model, options))


def _sample_compiled(problem: Problem, options: dict[str, Any], *, by_laplace: bool) -> Any:
    model, compiling = problem.model, {"compile_kwargs": options.get("compile_kwargs")}
    with model:
        steps = [CRMStep(algorithm="paper", **compiling)] if problem.spec.choices.algorithm == "paper" else []
        if by_laplace:
            coefficients = [var for var in _parents_of_the_mean(model) if depends_on([model["beta"]], [var])]
            steps.insert(0, LaplaceStep(coefficients, **compiling))
        return pm.sample(step=steps or None, **options)


def run(problem: Problem, options: dict[str, Any]) -> Result:
    spec, model, options = problem.spec, problem.model, dict(options)
    if "nuts" in options:  # PyMC writes target_accept into this dict, which is the caller's.
        options["nuts"] = dict(options["nuts"])
    if not can_have_zero_density(spec, model) and "initvals" not in options:
        start, rng = at_rough_fit(spec.predictors, model), np.random.default_rng(options.get("random_seed"))
        options["initvals"] = [_scattered(start, rng) for _ in range(options["chains"])]
    is_plain = (
        not spec.data.observations.truncation
        and spec.choices.algorithm == "exact"
        and not options.keys() & {"compile_kwargs", "backend"}
    )
    direct = direct_mean(spec, problem.matrices) if is_plain else None
    by_laplace = spec.choices.step == "laplace" or (
        spec.choices.step is None and "nuts" not in options and _suits_laplace(spec, options, direct is not None)
    )
    if direct is None:
        return Result(_sample_compiled(problem, options, by_laplace=by_laplace))
    return Result(_sample_in_numpy(problem, direct, options, by_laplace=by_laplace))
