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


def predictive_quantiles(prediction: Prediction, levels: Floats) -> Floats:
    """(rows, levels), by bisection among the draws' own quantiles, which surround them and respect any point mass."""
    thin = prediction.thinned(_DRAWS_FOR_QUANTILES)
    candidates, rows = np.sort(thin.values(thin.question("quantile", levels)), axis=0), np.arange(thin.draws.n_rows)
    found = np.empty(candidates.shape[1:])
    for k, level in enumerate(levels):
        low, high = np.full(len(rows), -1), np.full(len(rows), len(candidates) - 1)
        while (high - low > 1).any():
            middle = (low + high + 1) // 2
            centiles = thin.values(thin.question("centile", candidates[middle, rows, k])).mean(axis=0)[:, 0]
            is_reached = centiles >= level * (1 - ROUNDING)
            low, high = np.where(is_reached, low, middle), np.where(is_reached, middle, high)
        found[:, k] = candidates[high, rows, k]
    return found
