"""The engine: its options, its chains' starts, and its trace."""

import contextlib
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_dpglm.checks.chains.identified import LIKELIHOOD_ROWS
from pymc_dpglm.checks.residuals.pit import some_rows
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.graphs import Point
from pymc_dpglm.core.progress import progress
from pymc_dpglm.density.laplace import MOST_PARAMETERS, laplace
from pymc_dpglm.density.log_posterior import LogPosterior, PointLayout, direct_posterior, has_numpy_form
from pymc_dpglm.density.start import initial_point
from pymc_dpglm.engines.hamiltonian.chains import Chains, PathLimits
from pymc_dpglm.engines.hamiltonian.metric import SplitMetric
from pymc_dpglm.engines.hamiltonian.transition import PathInfo
from pymc_dpglm.engines.nuts import target_acceptance
from pymc_dpglm.engines.options import is_quiet
from pymc_dpglm.engines.protocol import Result
from pymc_dpglm.engines.trace import as_trace, recorded_values, values_of
from pymc_dpglm.regression.specification import Problem, Specification

_POOLED_TUNE, _SHORTEST_TUNE = 400, 100
"""The warm-up's iterations over all chains, and its fewest. They start in the posterior, with a fair metric."""
_FIRST_DRAWS = 1400
"""Over all chains. They are nearly independent, so these are often enough."""
_DEEPEST = 10
"""As under NUTS, a path has at most 2^max_treedepth - 1 steps."""
_OPTIONS = {
    *("draws", "tune", "chains", "cores", "random_seed", "initvals", "nuts", "idata_kwargs", "progressbar", "quiet"),
    *("compute_convergence_checks", "blas_cores", "mp_ctx", "progressbar_theme"),  # These have nothing to act on.
}
_SETTINGS = {"target_accept", "max_treedepth"}


def can_run(problem: Problem, options: Mapping[str, Any]) -> bool:
    """Other options are PyMC's own, and the rarer priors have no gradient by hand."""
    return (
        options.keys() <= _OPTIONS
        and options.get("nuts", {}).keys() <= _SETTINGS
        and (options.get("idata_kwargs") or {}).keys() <= {"log_likelihood"}
        and has_numpy_form(problem)
    )


def _held(spec: Specification, layout: PointLayout) -> list[str]:
    """The variables that stay at the rough fit, where their coordinates are standard, while the mode is sought.

    Random effects would overfit at the joint mode, and make the curvature far too large. The longest of the others are
    held until the rest are few enough for a dense metric.
    """
    priors = [prior for predictor in spec.predictors for prior in predictor.effects]
    held = [f"{prior.prefix}_raw_{k}" for prior in priors for k in range(len(prior.sds))]
    for name in sorted(layout.places, key=lambda name: -layout.elements_of([name]).sum()):
        if (~layout.elements_of(held)).sum() > MOST_PARAMETERS:
            held.append(name)
    return held


def _start(posterior: LogPosterior, mode: Floats, metric: SplitMetric, rng: np.random.Generator) -> Floats:
    """A draw from the approximation, or a point on the way to its mode if the draw is far too unlikely."""
    step, floor = metric.times(rng.standard_normal(len(mode))), posterior(mode).value - 2 * len(mode) - 20
    points = (mode + share * step for share in (1.0, 0.5, 0.25))
    return next((point for point in points if posterior(point).value > floor), mode)


def _users_starts(problem: Problem, posterior: LogPosterior, starts: list[Floats], initvals: Any) -> list[Floats]:
    """Each chain's start, but for the variables that `initvals` name."""
    each = [initvals] * len(starts) if isinstance(initvals, Mapping) else list(initvals)
    if len(each) != len(starts):
        raise ValueError(f"initvals must be one dict, or one for each of {len(starts)} chains, but has {len(each)}.")
    values = values_of(problem.model, problem.model.free_RVs)(posterior.layout.point(np.array(starts)))
    moved = []
    for chain, own in enumerate(each):
        overrides = {name: draws[chain] for name, draws in values.items()}
        overrides |= {str(key): value for key, value in (own or {}).items()}
        moved.append(posterior.layout.vector(initial_point(problem.model, overrides)))
    return moved


def _chains(
    problem: Problem, posterior: LogPosterior, options: Mapping[str, Any], mapped: Callable[..., Any]
) -> Chains:
    """`mapped` shares the chains' positions among threads."""
    held, rng = _held(problem.spec, posterior.layout), np.random.default_rng(options.get("random_seed"))
    normal, joint = laplace(posterior.holding(held)), np.flatnonzero(~posterior.layout.elements_of(held))
    mode, metric = posterior.start.copy(), SplitMetric(joint, normal.root, np.ones(len(posterior.start)))
    mode[joint] = normal.mean
    starts = [_start(posterior, mode, metric, rng) for _ in range(options["chains"])]
    if "initvals" in options:
        starts = _users_starts(problem, posterior, starts, options["initvals"])
    if not all(math.isfinite(posterior(start).value) for start in starts):
        raise pm.exceptions.SamplingError(
            "A chain starts where some outcomes have zero density. Use a link that keeps the mean inside the support, "
            "or pass other initvals."
        )
    settings = {"target_accept": target_acceptance(problem), "max_treedepth": _DEEPEST} | options.get("nuts", {})
    limits = PathLimits(settings["target_accept"], 2 ** int(settings["max_treedepth"]) - 1)
    rows = some_rows(problem.spec.data.observations, LIKELIHOOD_ROWS)
    cheaper = None if normal.subsample is None else partial(normal.subsample.at_each, mapped=mapped)
    return Chains(partial(posterior.at_each, mapped=mapped, rows=rows), np.array(starts), metric, limits, rng, cheaper)


class Run:
    """Chains with the draws that they have made so far."""

    def __init__(self, problem: Problem, posterior: LogPosterior, options: dict[str, Any]) -> None:
        self._problem, self._posterior, self._options, self._began = problem, posterior, options, time.monotonic()
        self._tune = options.get("tune", max(_POOLED_TUNE // options["chains"], _SHORTEST_TUNE))
        self._map: Callable[..., Any] = map
        self._chains = _chains(problem, posterior, options, lambda *arguments: self._map(*arguments))
        self._draws: list[Floats] = []
        self._infos: list[PathInfo] = []
        with self._working("Tuning", self._tune) as advance:
            for _ in self._chains.warm_up(self._tune):
                advance()

    @contextlib.contextmanager
    def _working(self, description: str, iterations: int) -> Iterator[Callable[[], None]]:
        """With a pool of threads for the chains. Gives the function that advances the progress bar."""
        cores = min(self._options.get("cores") or os.cpu_count() or 1, self._options["chains"])
        with (
            ThreadPoolExecutor(cores) as pool,
            progress(description, iterations, quietly=is_quiet(self._options)) as advance,
        ):
            self._map = pool.map if cores > 1 else map
            yield advance

    def _statistics(self) -> dict[str, np.ndarray]:
        """Each is (chain, draw)."""
        found = dict(zip(PathInfo._fields, map(np.column_stack, zip(*self._infos, strict=True)), strict=True))
        depths = np.frexp(found["n_steps"])[1]  # Of a tree that would hold the path.
        deepest = self._options.get("nuts", {}).get("max_treedepth", _DEEPEST)
        return found | {"tree_depth": depths, "reached_max_treedepth": found["n_steps"] == 2**deepest - 1}

    def vectors(self, draws: int) -> Floats:
        """All the draws, (chain, draw, element), after so many more of each chain."""
        done = len(self._draws)
        with self._working(f"Draws {done + 1:,} to {done + draws:,}", draws) as advance:
            for _ in range(draws):
                self._infos.append(self._chains.advance())
                self._draws.append(self._chains.positions.vectors)
                advance()
        return np.swapaxes(self._draws, 0, 1)

    @cached_property
    def _recorded_values(self) -> Callable[[Point], Point]:
        return recorded_values(self._problem.model)

    def more(self, draws: int) -> Result:
        """The trace of all the draws, after so many more of each chain."""
        model, by_chain = self._problem.model, self.vectors(draws)
        values = self._recorded_values(self._posterior.layout.point(np.vstack(list(by_chain))))
        idata = as_trace(model, values, len(by_chain), self._statistics())
        idata["posterior"].attrs.update(tuning_steps=self._tune, sampling_time=time.monotonic() - self._began)
        if (self._options.get("idata_kwargs") or {}).get("log_likelihood"):
            pm.compute_log_likelihood(idata, model=model, progressbar=False)
        return Result(idata, [], self.more)


def run(problem: Problem, options: dict[str, Any]) -> Result:
    posterior = direct_posterior(problem)
    assert posterior is not None
    return Run(problem, posterior, options).more(options.get("draws") or math.ceil(_FIRST_DRAWS / options["chains"]))
