"""Building a specification's model and drawing from its posterior, once or for each imputed copy of the data."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_dpglm.core.shims import trace_from, trace_group, trace_groups
from pymc_dpglm.engines.choice import ENGINES, choose_engine
from pymc_dpglm.engines.interrupts import interruptible
from pymc_dpglm.engines.options import is_quiet
from pymc_dpglm.engines.protocol import Result
from pymc_dpglm.formula.expressions import Namespace
from pymc_dpglm.posterior.from_formula import FormulaPosterior
from pymc_dpglm.regression.specification import Problem, Specification, build, double_precision, matrices_of, problem_of


def along_chains(groups: list[xr.Dataset]) -> xr.Dataset:
    joined = xr.concat(groups, "chain", combine_attrs="override")
    return joined.assign_coords(chain=np.arange(joined.sizes["chain"]))


def _later_copies(first: Problem, namespace: Namespace) -> list[Problem]:
    """The other imputed copies. All are checked before any is sampled."""
    spec, problems = first.spec, []
    for data in spec.imputations:
        data.observations.checked(spec.outcome.text)
        matrices = matrices_of(spec.designs, data, namespace)
        for parameter, design in spec.designs.items():
            matrices[parameter].check(design, data)
            groupings = zip(design.effects, first.matrices[parameter].grouped, matrices[parameter].grouped, strict=True)
            for effects, of_first, of_this in groupings:
                if not of_first.groups.categories.equals(of_this.groups.categories):
                    raise ValueError(f"The imputed copies have different groups of {effects.name}.")
        own = spec._replace(data=data)
        problems.append(Problem(own, matrices, build(own, matrices)))
    return problems


def _pooled(results: list[Result]) -> Result:
    """Each copy's chains follow the last one's (Gelman et al. 2013, Bayesian Data Analysis, section 18.2)."""
    groups = {
        name: along_chains([trace_group(each.idata, name) for each in results]) if "chain" in first.dims else first
        for name, first in trace_groups(results[0].idata).items()
    }
    return Result(trace_from(groups), list(dict.fromkeys(finding for each in results for finding in each.findings)))


@double_precision()
def run(spec: Specification, namespace: Namespace, options: dict[str, Any], *, approximate: bool) -> FormulaPosterior:
    """With imputed copies the draws are pooled. The model, and the trace's data, are the first copy's."""
    if spec.survey is not None:  # All copies share its replicates.
        seed = int(np.random.default_rng(options.get("random_seed")).integers(2**31))
        spec = spec._replace(survey=spec.survey._replace(seed=seed))
    problem = problem_of(spec, namespace)
    name = choose_engine(problem, options, approximate=approximate)
    with interruptible():
        if spec.imputations:
            copies = [problem, *_later_copies(problem, namespace)]
            seeded = zip(copies, np.random.default_rng(options.get("random_seed")).spawn(len(copies)), strict=True)
            result = _pooled([ENGINES[name](copy, options | {"random_seed": rng}) for copy, rng in seeded])
        else:
            result = ENGINES[name](problem, options)
    spec = spec._replace(engine=name, findings=result.findings)
    return FormulaPosterior(spec, problem.model, result.idata, namespace, is_quiet(options))
