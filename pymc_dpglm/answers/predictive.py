"""The posterior predictive distribution, which is the average of the draws': its scores and its quantiles."""

import math

import numpy as np

from pymc_dpglm.baselines.distributions import ROUNDING, Distributions
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.core.progress import progress
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.posterior.prediction import Prediction

_KINDS = ("log", "crps", "z_score")
_DRAWS_FOR_QUANTILES, _SMALLER_BLOCKS = 512, 32
"""The distributions of all these draws are held at once, so a block has fewer rows than usual, by that factor."""


def check_kind(kind: str) -> None:
    if kind not in _KINDS:
        raise ValueError(f"kind must be one of {', '.join(_KINDS)}, but is {kind!r}.")


def score_name(kind: str) -> str:
    return "score" if kind == "log" else kind


def predictive_scores(prediction: Prediction, kind: str, rows: Observations) -> Floats:
    """Of one copy of each row (Gneiting and Raftery 2007, JASA 102)."""
    if kind == "z_score":
        return prediction.predictive_z_scores(rows.lower)
    if kind == "crps":
        return prediction.predictive_crps(rows.recorded, rows.limits)
    return prediction.log_predictive(rows.lower, rows.upper, rows.truncation)


def _quantile(by_draw: list[Distributions], kernel: Kernel, level: float, candidates: Floats) -> Floats:
    """By bisection among the draws' own ascending quantiles, which surround it and respect any point mass."""
    rows = np.arange(candidates.shape[1])
    places, centiles = np.tile([[-1], [len(candidates) - 1]], len(rows)), np.full((2, len(rows)), np.nan)
    while (np.diff(places, axis=0) > 1).any():
        middle = (places.sum(axis=0) + 1) // 2
        y = candidates[middle, rows]
        found = np.mean([each.centile(y) for each in by_draw], axis=0)
        side = (found >= level * (1 - ROUNDING)).astype(int)
        places[side, rows], centiles[side, rows] = middle, found
    low, high = candidates[places.clip(min=0), rows]
    with np.errstate(invalid="ignore"):
        between = low + (high - low) * (level - centiles[0]) / (centiles[1] - centiles[0])
    return np.where(np.isnan(between) | np.isin(high, kernel.points) | kernel.discrete, high, between)


def predictive_quantiles(prediction: Prediction, levels: Floats) -> Floats:
    """(rows, levels)."""
    draws, question = prediction.draws.thinned(_DRAWS_FOR_QUANTILES), prediction.question("quantile", levels)
    size, found = max(draws.block_rows // _SMALLER_BLOCKS, 1), np.empty((draws.n_rows, len(levels)))
    with progress("Computing the interval", math.ceil(draws.n_rows / size), quietly=prediction.quietly) as advance:
        for start in range(0, draws.n_rows, size):
            by_draw = list(draws.each(rows := slice(start, min(start + size, draws.n_rows))))
            candidates = np.sort([question.answer(each, rows) for each in by_draw], axis=0)
            for k, level in enumerate(levels):
                found[rows, k] = _quantile(by_draw, draws.kernel, level, candidates[..., k])
            advance()
    return found
