"""Building a specification's model and drawing from its posterior, once or for each imputed copy of the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_dpglm.core.shims import trace_from, trace_group, trace_groups
from pymc_dpglm.formula.expressions import Namespace
from pymc_dpglm.inference import approximating, sampling
from pymc_dpglm.inference.options import check_steps
from pymc_dpglm.regression.rows.matrices import Matrices
from pymc_dpglm.regression.specification import Specification, build, matrices_of


def _once(
    spec: Specification, matrices: Mapping[str, Matrices], options: dict[str, Any]
) -> tuple[Specification, pm.Model, Any]:
    model = build(spec, matrices)
    if spec.approximation is None:
        check_steps(spec, model, options)
        return spec, model, sampling.sample(spec, model, matrices, options)
    spec, idata = approximating.approximate(spec, model, matrices, options)
    return spec, model, idata


def along_chains(groups: list[xr.Dataset]) -> xr.Dataset:
    joined = xr.concat(groups, "chain", combine_attrs="override")
    return joined.assign_coords(chain=np.arange(joined.sizes["chain"]))


def run(
    spec: Specification, matrices: Mapping[str, Matrices], namespace: Namespace, options: dict[str, Any]
) -> tuple[Specification, pm.Model, Any]:
    """The specification with any record of its approximation, the model and the trace.

    The draws of imputed copies are pooled (Gelman et al. 2013, Bayesian Data Analysis, section 18.2), with each copy's
    chains after the last one's. The model, and the trace's data, are the first copy's.
    """
    if spec.survey is not None:  # All copies share its replicates.
        seed = int(np.random.default_rng(options.get("random_seed")).integers(2**31))
        spec = spec._replace(survey=spec.survey._replace(seed=seed))
    if not spec.imputations:
        return _once(spec, matrices, options)
    copies, name = [spec._replace(data=data) for data in (spec.data, *spec.imputations)], spec.outcome.text
    all_matrices = [matrices, *(matrices_of(spec.designs, data, namespace) for data in spec.imputations)]
    for each, own in zip(copies, all_matrices, strict=True):  # All are checked before any is sampled.
        each.data.observations.checked(name)
        for parameter, design in spec.designs.items():
            own[parameter].check(design, each.data)
            for effects, first, other in zip(
                design.effects, matrices[parameter].grouped, own[parameter].grouped, strict=True
            ):
                if not first.groups.categories.equals(other.groups.categories):
                    raise ValueError(f"The imputed copies have different groups of {effects.name}.")
    rngs = np.random.default_rng(options.get("random_seed")).spawn(len(copies))
    specs, models, traces = zip(
        *(
            _once(each, own, options | {"random_seed": rng})
            for each, own, rng in zip(copies, all_matrices, rngs, strict=True)
        ),
        strict=True,
    )
    groups = {
        group: along_chains([trace_group(trace, group) for trace in traces]) if "chain" in first.dims else first
        for group, first in trace_groups(traces[0]).items()
    }
    problems = (
        None
        if spec.approximation is None
        else list(dict.fromkeys(text for each in specs for text in each.approximation))
    )
    return specs[0]._replace(approximation=problems), models[0], trace_from(groups)
