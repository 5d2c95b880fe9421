"""Which engine draws from a fit's posterior. docs/sampler.md describes each."""

from collections.abc import Mapping
from typing import Any

from pymc_dpglm.engines import gibbs, normal, nuts, sandwich
from pymc_dpglm.engines.hamiltonian import engine as hamiltonian
from pymc_dpglm.engines.protocol import Engine
from pymc_dpglm.regression.specification import Problem, Specification

ENGINES: dict[str, Engine] = {
    "gibbs": gibbs.run,
    "hamiltonian": hamiltonian.run,
    "nuts": nuts.run,
    "normal": normal.run,
    "sandwich": sandwich.run,
}


def has_baseline_step(spec: Specification) -> bool:
    """Whether `CRMStep` samples the baseline. Its moves cannot steer by truncated rows, so a grid then does without."""
    choices = spec.choices
    is_truncated_grid = spec.data.observations.truncation is not None and choices.options.baseline is None
    return not (choices.formulas or is_truncated_grid)


def choose_engine(problem: Problem, options: Mapping[str, Any], *, approximate: bool) -> str:
    """The engine's name, unless the options do not suit it."""
    if problem.spec.survey is not None:
        return "sandwich"
    if approximate:
        return "normal"
    if has_baseline_step(problem.spec):
        gibbs.check_options(problem, options)
        return "gibbs"
    nuts.check_options(options)
    return "hamiltonian" if hamiltonian.can_run(problem, options) else "nuts"
