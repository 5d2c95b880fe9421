"""Chains that have failed, and not merely mixed slowly: those that are stuck, and those in different modes."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_dpglm.checks.chains.mixing import divergences, scalars
from pymc_dpglm.checks.chains.statistics import effective_size, halves, normal_scores, scale_reduction
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.findings import Finding, SamplingWarning
from pymc_dpglm.core.graphs import depends_on
from pymc_dpglm.core.shims import trace_group
from pymc_dpglm.posterior.terms import ModelTerm

_FEWEST_DRAWS = 20
"""Of a chain that can be judged."""
_FEWEST_MOVES = 0.02
"""The share of its draws in which a chain must move, and of its proposals that a step must accept."""
_PARTS, _SHORTEST_PART = 4, 100
"""A chain may freeze half way, so a long one is judged in parts."""
_NARROWEST = 0.02
"""Steps under this share of the median chain's are too small to count. A spread would mislead beside a drifting one."""
_SETTLED_ESS = 25
"""A chain with this many effective draws of its own has settled where it is."""
_CLEAR_GAP = 8.0
"""Chains that are this many of their own standard deviations apart are in different places, settled or not."""
_MOST_DIVERGENT = 0.1
_MOST_JUDGED = 50
"""Elements of a variable."""


class _Step(NamedTuple):
    """The names under which samplers record its acceptance, what to call it, and what to do if it accepts nothing."""

    statistics: tuple[str, ...]
    name: str
    way_out: str


_STEPS = (
    _Step(("accept_laplace",), "LaplaceStep", "Leave out step=, so that NUTS samples its block."),
    _Step(
        ("acceptance_rate", "mean_tree_accept"),
        "the Hamiltonian sampler",
        "Its steps are too long for where the chain is. Raise tune, pass target_accept=0.98, and use a link that keeps "
        "the mean inside the support.",
    ),
    _Step(
        ("accept_hamiltonian",),
        "the baseline's step",
        "It was tuned far from where the chain is. Raise tune, or start from initvals near the fit.",
    ),
    _Step(("accept_conjugate",), "the paper's step for the baseline", 'Use algorithm="exact".'),
    _Step(("accepted",), "a Metropolis step", "Leave out step=, so that NUTS samples the continuous variables."),
)
"""A mean that is stuck far off also stops the baseline, so the mean's own steps come first."""


def _far_above_one(n_draws: int) -> float:
    """An R-hat that leaves no doubt. That of short chains is noisy."""
    return 1.1 + 20 / n_draws


def _chains(chosen: np.ndarray) -> str:
    """They are numbered as in the trace, from 0."""
    if chosen.all():
        return "The chain is" if len(chosen) == 1 else "Every chain is"
    numbers = ", ".join(map(str, np.flatnonzero(chosen)))
    return f"Chain {numbers} is" if chosen.sum() == 1 else f"Chains {numbers} are"


def _is_rare(shares: np.ndarray) -> np.ndarray:
    """Whether these average next to nothing, in any part of the last axis. A NaN is a draw that does not count."""
    parts = np.array_split(shares, np.clip(shares.shape[-1] // _SHORTEST_PART, 1, _PARTS), axis=-1)
    return np.any([np.nansum(part, -1) < _FEWEST_MOVES * np.isfinite(part).sum(-1) for part in parts], axis=0)


def _refusing(idata: Any, is_still: np.ndarray) -> tuple[np.ndarray, _Step] | None:
    """The first step that accepts next to nothing, and the chains in which it does."""
    stats = trace_group(idata, "sample_stats") or xr.Dataset()
    is_exact = "accept_hamiltonian" in stats and stats["accept_hamiltonian"].notnull().any()
    for step in _STEPS:
        for name in stats.keys() & step.statistics:
            if name == "accept_conjugate" and is_exact:  # The exact sweep does not need that move.
                continue
            # A model may have several steps of one kind, which lie along a further axis.
            is_refused = _is_rare(stats[name].transpose("chain", ..., "draw").values.astype(float))
            chains = is_refused.reshape(len(is_refused), -1).any(axis=1)
            if name == "accepted":  # A discrete parameter may rightly keep one value.
                chains &= is_still
            if chains.any():
                return np.asarray(chains), step
    return None


def _stuck(series: dict[str, Floats], values: Floats, idata: Any) -> tuple[str, str] | None:
    """Which chains are stuck and why, and the way out."""
    names, is_continuous = list(series), np.array([[each.dtype.kind == "f"] for each in series.values()])
    steps = np.abs(np.diff(values))
    sizes = steps.mean(axis=2)
    still = is_continuous & (_is_rare(steps > 0) | (sizes < _NARROWEST * np.median(sizes, axis=1, keepdims=True)))
    if refusing := _refusing(idata, still.any(axis=0)):
        chains, step = refusing
        return f"{_chains(chains)} stuck: {step.name} accepts next to none of its proposals", step.way_out
    if not still.any():
        return None
    return (
        f"{_chains(still.any(axis=0))} stuck: {names[still.any(axis=1).argmax()]} hardly moves",
        "The density has an edge or a spike there. Look for gross outliers in the data, use a link that keeps the mean "
        "inside the support, or sample again from other initvals.",
    )


def _in_other_modes(names: list[str], values: Floats) -> str | None:
    if values.shape[1] == 1:
        return None
    r_hats = np.nan_to_num(scale_reduction(values))
    for index in np.argsort(-r_hats)[: (r_hats > _far_above_one(values.shape[2])).sum()]:
        chains = values[index]
        means, own_sizes = chains.mean(axis=1), effective_size(halves(chains[:, None]))
        if own_sizes.min() >= _SETTLED_ESS or np.ptp(means) > _CLEAR_GAP * chains.std(axis=1).max():
            odd = int(np.abs(means - np.median(means)).argmax())
            return (
                f"Chain {odd} is in another mode: {names[index]} stays near {means[odd]:.4g} there, and averages "
                f"{np.delete(means, odd).mean():.4g} in the rest"
            )
    return None


def _stacked(series: dict[str, Floats]) -> Floats | None:
    values = np.array(list(series.values()), dtype=float)
    return values if series and values.shape[2] >= _FEWEST_DRAWS else None


def of_laplace_block(series: dict[str, Floats], idata: Any) -> Iterator[Finding]:
    """For chains that mix badly. The block is known by the draws that repeat, as those of NUTS seldom do."""
    stats = trace_group(idata, "sample_stats")
    if stats is None or "accept_laplace" not in stats:
        return
    rate = float(stats["accept_laplace"].mean())
    repeats = {name: (np.diff(values) == 0).mean() for name, values in series.items() if values.dtype.kind == "f"}
    block = dict.fromkeys(
        name.partition("[")[0] for name, share in repeats.items() if abs(share - (1 - rate)) < (1 - rate) / 3
    )
    yield Finding(
        SamplingWarning,
        f"LaplaceStep updates {', '.join(block) or 'a block'} and accepts {rate:.1%} of its proposals. It mixes badly "
        "if the block holds a standard deviation, or leaves out effects that its coefficients trade off with.",
        "Leave out step=, so that NUTS samples them.",
    )


def trapped(series: dict[str, Floats], idata: Any) -> Iterator[Finding]:
    """Whether some chain of these (chain, draw) arrays is stuck or in another mode."""
    if (values := _stacked(series)) is None:
        return
    if stuck := _stuck(series, values, idata):
        cause, way_out = stuck
        yield Finding(SamplingWarning, f"{cause}. A longer run will not mend that.", way_out)
    elif found := _in_other_modes(list(series), values):
        yield Finding(
            SamplingWarning,
            f"{found}. A longer run will not mend that.",
            "A wrong formula for the mean is a common cause, so read the advice of diagnose. Otherwise compare the "
            "chains' log likelihoods, and set initvals to the best.",
        )


def _failure(series: dict[str, Floats], idata: Any) -> str | None:
    """What has gone so wrong with the chains that no summary of them can be trusted, if anything has."""
    if (values := _stacked(series)) is None:
        return None
    names, (_, n_chains, n_draws) = list(series), values.shape
    if stuck := _stuck(series, values, idata):
        return stuck[0]
    if found := _in_other_modes(names, values):
        return found
    r_hats = np.nan_to_num(scale_reduction(normal_scores(halves(values))))
    if r_hats.max() > _far_above_one(n_draws):
        return f"They are far from converged: R-hat is {r_hats.max():.2f} for {names[r_hats.argmax()]}"
    if (share := divergences(idata) / (n_chains * n_draws)) > _MOST_DIVERGENT:
        return f"The sampler diverged in {share:.0%} of the draws"
    return None


def of_failed_chains(series: dict[str, Floats], idata: Any) -> Iterator[Finding]:
    """For any answer that is made from these chains."""
    if found := _failure(series, idata):
        cause = f"This answer cannot be trusted, as the chains failed. {found}."
        yield Finding(SamplingWarning, cause, "diagnose() says what to do.")


def of_failed_model(idata: Any, model: pm.Model, term: ModelTerm) -> Iterator[Finding]:
    """The chains are judged by the small variables on which the mean depends, and by the sampler's statistics."""
    posterior = trace_group(idata, "posterior") or xr.Dataset()  # Draws from the prior are no chains.
    parents = [var.name for var in model.free_RVs if var.name in posterior and depends_on([term.mu], [var])]
    small = [name for name in parents if math.prod(posterior[name].shape[2:]) <= _MOST_JUDGED]
    return of_failed_chains(scalars(posterior, small), idata)
