"""How a prediction or an interval is scored. A log score is the log of a row's density, averaged over draws."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special, stats

import pymc_dpglm as dp


class Prediction(NamedTuple):
    """At each held-out outcome: the log predictive density, and the predictive CDF just below it and at it."""

    scores: np.ndarray
    below: np.ndarray
    at: np.ndarray


def log_scores(log_densities: ArrayLike) -> np.ndarray:
    """From (draw, row) log densities to one score a row, as `Fit.score` gives for a model that has a formula."""
    values = np.asarray(log_densities)
    return special.logsumexp(values, axis=0, b=1 / len(values))


def covers(lower: Any, upper: Any, truth: Any) -> Any:
    """The ends count, as they must for a quantile of whole numbers."""
    return (lower <= truth) & (truth <= upper)


def draws_cover(draws: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Whether the equal-tailed 95% interval over the first axis holds the truth."""
    return covers(*np.quantile(draws, [0.025, 0.975], axis=0), truth)


def uniformity(ranks: Any, n_draws: int, n_bins: int) -> list[float]:
    """For each column of the truth's ranks among `n_draws` draws, the p-value of a chi-squared test on equal bins."""
    counts = (np.bincount(column * n_bins // (n_draws + 1), minlength=n_bins) for column in np.transpose(ranks))
    return [stats.chisquare(each).pvalue for each in counts]


def held_out_score(fit: dp.Fit, test: pd.DataFrame) -> float:
    """The mean log score. One row that the fit cannot give makes it minus infinity."""
    return float(fit.score(test).mean(skipna=False))


def convergence(fit: dp.Fit) -> dict[str, float]:
    """The worst R-hat, the least bulk ESS and the divergences. R-hat is NaN for one chain."""
    mixing, stats = fit.diagnose().mixing, getattr(fit.idata, "sample_stats", {})
    divergences = int(stats["diverging"].sum()) if "diverging" in stats else 0
    return {"r_hat": mixing["r_hat"].max(), "ess": mixing["ess_bulk"].min(), "divergences": divergences}
