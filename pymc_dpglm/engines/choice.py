"""Which engine draws from a fit's posterior. docs/sampler.md describes each."""

from collections.abc import Mapping
from functools import partial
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
    "sampled sandwich": partial(sandwich.run, is_sampled=True),
}


_MANY_ROWS = 10_000
"""From here the Normal approximation is mostly as good as sampling."""


def has_baseline_step(spec: Specification) -> bool:
    """Whether `CRMStep` samples the baseline. Its moves cannot steer by truncated rows, so a grid then does without."""
    choices = spec.choices
    is_truncated_grid = spec.data.observations.truncation is not None and choices.options.baseline is None
    return not (choices.formulas or is_truncated_grid)


def _sampler(problem: Problem, options: Mapping[str, Any]) -> str:
    if has_baseline_step(problem.spec):
        gibbs.check_options(problem, options)
        return "gibbs"
    nuts.check_options(options)
    return "hamiltonian" if hamiltonian.can_run(problem, options) else "nuts"


def choose_engines(problem: Problem, options: Mapping[str, Any], *, approximate: bool | None) -> list[str]:
    """The engine's name, unless the options do not suit it. A second runs if the first cannot, or fails its check."""
    spec = problem.spec
    if spec.survey is not None:
        both = ["sandwich", "sampled sandwich"]
        return both if approximate is None else both[:1] if approximate else both[1:]
    if approximate:
        return ["normal"]
    asks_to_sample = approximate is not None or "tune" in options or normal.sampler_options(options, spec.choices.step)
    ties = spec.choices.options.ties
    is_biased = spec.groupings and ties and ties.has_masses  # As for random effects of any discrete outcome.
    if asks_to_sample or is_biased or spec.data.observations.size < _MANY_ROWS:
        return [_sampler(problem, options)]
    return ["normal", _sampler(problem, options)]
