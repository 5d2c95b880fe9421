"""Building a specification's model and drawing from its posterior, once or for each imputed copy of the data."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_dpglm.core.arrays import machine_memory
from pymc_dpglm.core.shims import trace_from, trace_group, trace_groups
from pymc_dpglm.engines.choice import ENGINES, choose_engines
from pymc_dpglm.engines.interrupts import interruptible
from pymc_dpglm.engines.normal import ApproximationError
from pymc_dpglm.engines.options import is_quiet
from pymc_dpglm.engines.protocol import Result
from pymc_dpglm.engines.stopping import further_draws, may_go_on
from pymc_dpglm.formula.expressions import Namespace
from pymc_dpglm.posterior.formula.from_formula import FormulaPosterior
from pymc_dpglm.regression.refit import refitted
from pymc_dpglm.regression.resampling import row_weights
from pymc_dpglm.regression.specification import Problem, Specification, build, double_precision, matrices_of, problem_of

_VALUES_A_DRAW = 100


def along_chains(groups: list[xr.Dataset]) -> xr.Dataset:
    joined = xr.concat(groups, "chain", combine_attrs="override")
    return joined.assign_coords(chain=np.arange(joined.sizes["chain"]))


def as_densities(spec: Specification, log_likelihood: xr.Dataset) -> xr.Dataset:
    """As `Fit.score` has them, where the model itself has the probabilities of heaps."""
    if (ties := spec.choices.options.ties) is None:
        return log_likelihood
    rows = spec.pooled.observations
    by_copy = (rows.weights * ties.log_widths(rows.lower, rows.upper)).reshape(spec.n_copies, 1, -1)
    return log_likelihood.assign(
        y=log_likelihood["y"] - by_copy.repeat(log_likelihood.sizes["chain"] // spec.n_copies, axis=0)
    )


def _later_copies(first: Problem, namespace: Namespace) -> list[Problem]:
    """The other imputed copies. All are checked before any is sampled."""
    spec, problems = first.spec, []
    for number, data in enumerate(spec.imputations, 1):
        data.observations.checked(spec.outcome.text)
        matrices = matrices_of(spec.designs, data, namespace)
        for parameter, design in spec.designs.items():
            matrices[parameter].check(design, data)
            groupings = zip(design.effects, first.matrices[parameter].grouped, matrices[parameter].grouped, strict=True)
            for effects, of_first, of_this in groupings:
                if not of_first.groups.categories.equals(of_this.groups.categories):
                    raise ValueError(f"The imputed copies have different groups of {effects.name}.")
        own = spec.of_copy(number)
        problems.append(Problem(own, matrices, build(own, matrices)))
    return problems


def _pooled(results: list[Result]) -> Result:
    """Each copy's chains follow the last one's (Gelman et al. 2013, Bayesian Data Analysis, section 18.2)."""
    if len(results) == 1:
        return results[0]
    groups = {
        name: along_chains([trace_group(each.idata, name) for each in results]) if "chain" in first.dims else first
        for name, first in trace_groups(results[0].idata).items()
    }
    return Result(trace_from(groups), list(dict.fromkeys(finding for each in results for finding in each.findings)))


def _with_refit(problem: Problem, result: Result, namespace: Namespace) -> Result:
    """Beside a lack of fit, the trace's "beta" becomes the formula's own coefficients."""
    spec = problem.spec
    if spec.predictors[0].is_refitted:
        posterior, weights = trace_group(result.idata, "posterior"), row_weights(spec, namespace)
        beta = posterior["beta"]
        beta = beta.copy(data=refitted(spec, problem.matrices["mu"], posterior, weights).reshape(beta.shape))
        result.idata["posterior"]["beta"] = beta
    return result


def _run_engine(name: str, copies: list[Problem], namespace: Namespace, options: dict[str, Any]) -> Result:
    """Unless `draws` were given, chains that can go on do so until every imputed copy has enough."""
    seeds = [options.get("random_seed")]
    if len(copies) > 1:
        seeds = list(np.random.default_rng(seeds[0]).spawn(len(copies)))
    results = [ENGINES[name](copy, options | {"random_seed": seed}) for copy, seed in zip(copies, seeds, strict=True)]
    while True:
        results = [_with_refit(copy, result, namespace) for copy, result in zip(copies, results, strict=True)]
        if "draws" in options or results[0].more is None:
            return _pooled(results)
        fits = [
            FormulaPosterior(copy.spec.of_copy(0), copy.model, result.idata, namespace, matrices=copy.matrices)
            for copy, result in zip(copies, results, strict=True)
        ]
        if not may_go_on(fits):
            return _pooled(results)
        if not (wanted := further_draws(fits)):
            return _pooled(results)._replace(has_mixed=True)
        results = [result.more(wanted) for result in results if result.more]


def _seeded(spec: Specification, random_seed: Any) -> Specification:
    """With the seed of the rows' weights in each draw, which all imputed copies share."""
    if spec.survey is None and not spec.choices.lack_of_fit:
        return spec
    seed = int(np.random.default_rng(random_seed).integers(2**31))
    return spec._replace(bootstrap_seed=seed, survey=spec.survey and spec.survey._replace(seed=seed))


def _check_memory(problem: Problem, options: dict[str, Any]) -> None:
    """A draw has at least a value for each coefficient and some for each atom, and a trace is copied once."""
    n_draws = options["chains"] * options.get("draws", 0) * problem.spec.n_copies
    if (needed := 16 * n_draws * (_VALUES_A_DRAW + problem.matrices["mu"].X.shape[1])) > machine_memory():
        raise MemoryError(
            f"{n_draws:,} draws need over {needed / 1e9:,.0f} GB, more than this machine has. Ask for fewer."
        )


@double_precision()
def run(
    spec: Specification, namespace: Namespace, options: dict[str, Any], *, approximate: bool | None
) -> FormulaPosterior:
    """With imputed copies the draws are pooled. The model, and the trace's data, are the first copy's."""
    problem = problem_of(_seeded(spec, options.get("random_seed")), namespace)
    _check_memory(problem, options)
    names = choose_engines(problem, options, approximate=approximate)
    copies = [problem, *_later_copies(problem, namespace)]
    with interruptible():
        for name in names:
            try:
                result = _run_engine(name, copies, namespace, options)
            except ApproximationError:
                if name == names[-1]:
                    raise
                continue
            if not result.findings:
                break
    if (group := trace_group(result.idata, "log_likelihood")) is not None:
        result.idata["log_likelihood"]["y"] = as_densities(problem.spec, group)["y"]
    spec = problem.spec._replace(engine=name, findings=result.findings)
    matrices = problem.matrices if len(copies) == 1 else None
    return FormulaPosterior(spec, problem.model, result.idata, namespace, is_quiet(options), result.has_mixed, matrices)
