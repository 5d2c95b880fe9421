"""The posterior predictive distribution, which is the average of the draws': its scores and its quantiles."""

import numpy as np

from pymc_dpglm.baselines.distributions import ROUNDING
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.posterior.prediction import Prediction

_KINDS = ("log", "crps", "z_score")
_DRAWS_FOR_QUANTILES = 512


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


def _quantile(thin: Prediction, level: float, candidates: Floats) -> Floats:
    """By bisection among the draws' own ascending quantiles, which surround it and respect any point mass."""
    rows, kernel = np.arange(thin.draws.n_rows), thin.draws.kernel
    places, centiles = np.tile([[-1], [len(candidates) - 1]], len(rows)), np.full((2, len(rows)), np.nan)
    while (np.diff(places, axis=0) > 1).any():
        middle = (places.sum(axis=0) + 1) // 2
        found = thin.values(thin.question("centile", candidates[middle, rows])).mean(axis=0)[:, 0]
        side = (found >= level * (1 - ROUNDING)).astype(int)
        places[side, rows], centiles[side, rows] = middle, found
    low, high = candidates[places.clip(min=0), rows]
    with np.errstate(invalid="ignore"):
        between = low + (high - low) * (level - centiles[0]) / (centiles[1] - centiles[0])
    return np.where(np.isnan(between) | np.isin(high, kernel.points) | kernel.discrete, high, between)


def predictive_quantiles(prediction: Prediction, levels: Floats) -> Floats:
    """(rows, levels)."""
    thin = prediction.thinned(_DRAWS_FOR_QUANTILES)
    candidates = np.sort(thin.values(thin.question("quantile", levels)), axis=0)
    return np.column_stack([_quantile(thin, level, candidates[..., k]) for k, level in enumerate(levels)])
