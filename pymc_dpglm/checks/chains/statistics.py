"""Rank-normalised split R-hat and the bulk effective sample size (Vehtari et al. 2021, Bayesian Analysis 16).

These are ArviZ's, for many quantities at once. Every array is (quantities, chains, draws).
"""

import numpy as np
from scipy import fft, special, stats

from pymc_dpglm.core.arrays import Floats

FEWEST_DRAWS = 4


def halves(values: Floats) -> Floats:
    """The first half of each chain, and then the second half of each, as chains of their own."""
    half = values.shape[2] // 2
    return np.concatenate([values[..., :half], values[..., -half:]], axis=1)


def normal_scores(values: Floats) -> Floats:
    """Of each quantity's ranks among all its draws."""
    flat = values.reshape(len(values), -1)
    size, order = flat.shape[1], flat.argsort(axis=1)
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, special.ndtri((np.arange(size) + 5 / 8) / (size + 1 / 4)), axis=1)
    if (tied := ~(np.diff(np.take_along_axis(flat, order, axis=1)) > 0).all(axis=1)).any():
        scores[tied] = special.ndtri((stats.rankdata(flat[tied], axis=1) - 3 / 8) / (size + 1 / 4))
    return scores.reshape(values.shape)


@np.errstate(divide="ignore", invalid="ignore")
def scale_reduction(values: Floats) -> Floats:
    """Gelman and Rubin's (1992) R-hat, of the chains as they are given."""
    between, within = values.mean(axis=2).var(axis=1, ddof=1), values.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + 1 - 1 / values.shape[2])


@np.errstate(divide="ignore", invalid="ignore")
def effective_size(values: Floats) -> Floats:
    """Of two or more chains as they are given, by Geyer's (1992) initial monotone sequence."""
    n_quantities, n_chains, n_draws = values.shape
    length, means = fft.next_fast_len(2 * n_draws), values.mean(axis=2, keepdims=True)
    power = (np.abs(fft.rfft(values - means, length)) ** 2).mean(axis=1)
    autocovariances = fft.irfft(power, length)[:, :n_draws] / n_draws
    within, total = autocovariances[:, :1] * n_draws / (n_draws - 1), autocovariances[:, :1] + means.var(axis=1, ddof=1)
    correlations = 1 - (within - autocovariances) / total
    correlations[:, 0] = 1
    pairs = correlations[:, : 2 * max((n_draws - 1) // 2, 1)].reshape(n_quantities, -1, 2).sum(axis=2)
    # The sum stops before the first pair that is not positive, or the last, and takes that pair's even lag alone.
    counted = np.logical_and.accumulate(pairs[:, :-1] > 0, axis=1)
    each, stop = np.arange(n_quantities), counted.sum(axis=1)
    last = np.where(pairs[each, stop] >= 0, correlations[each, 2 * stop], correlations[each, 2 * stop].clip(min=0))
    time = 2 * (np.minimum.accumulate(pairs[:, :-1], axis=1) * counted).sum(axis=1) - 1 + last
    return n_chains * n_draws / np.maximum(time, 1 / np.log10(n_chains * n_draws))


def r_hat_and_ess(values: Floats) -> tuple[Floats, Floats]:
    """R-hat is the larger of that of the draws and that of their distances from the median. One chain has none."""
    missing = np.full(len(values), np.nan)
    if values.shape[2] < FEWEST_DRAWS:
        return missing, missing
    scores = normal_scores(split := halves(values))
    if values.shape[1] == 1:
        return missing, effective_size(scores)
    folded = normal_scores(np.abs(split - np.median(split, axis=(1, 2), keepdims=True)))
    return np.fmax(scale_reduction(scores), scale_reduction(folded)), effective_size(scores)
