"""The hanging rootogram (Tukey 1977; Kleiber and Zeileis 2016, The American Statistician 70)."""

import math
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from pymc_dpglm.answers.conditional import Conditional, prediction_of
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.core.records import just_below
from pymc_dpglm.kernels import Exact
from pymc_dpglm.plots import figures, plot_axes
from pymc_dpglm.plots.rows import Source, checked_fit, split_rows
from pymc_dpglm.posterior.formula.fitted_rows import survey_of
from pymc_dpglm.posterior.populations import Population
from pymc_dpglm.posterior.prediction import Prediction

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS, _MOST_TICKS, _CONTINUOUS_BINS = 40, 14, 8
_POOLED = 0.01
"""This share of the outcomes at each end may be pooled into one bin."""
_LIMIT = special.ndtri(0.975) / 2
"""The square root of a Poisson frequency has a standard deviation of about a half."""


class _Bins(NamedTuple):
    """Bin k holds the outcomes above `cuts[k - 1]` and up to `cuts[k]`. One more holds those above the last cut."""

    cuts: Floats
    labels: list[str]


def _bulk(y: Floats, weights: Floats) -> Floats:
    return np.quantile(y, [_POOLED, 1 - _POOLED], weights=weights, method="inverted_cdf")


def _of_counts(rows: Observations, most_bins: int, limit: float) -> _Bins:
    """Zero always has a bin of its own, if it is among the bulk."""
    low, high = _bulk(rows.recorded, rows.weights)
    width = math.ceil((high - low + 1) / most_bins)
    cuts = np.arange(0 if low <= 2 * width else low, high + width, width)
    cuts = np.append(cuts[cuts < limit - 1], limit - 1) if cuts[-1] >= limit - 1 else cuts
    labels = [f"{cut:.0f}" if cut == last + 1 else f"{last + 1:.0f}\u2013{cut:.0f}" for last, cut in pairwise(cuts)]
    return _Bins(cuts, [f"≤{cuts[0]:.0f}" if cuts[0] else "0", *labels, f"≥{cuts[-1] + 1:.0f}"])


def _of_levels(prediction: Prediction, limit: float) -> _Bins:
    levels = np.unique(prediction.draws.baseline_and_scale(0)[0][0])
    labels = prediction.draws.term.labels or [f"{level:.6g}" for level in levels]
    below = levels[:-1][levels[:-1] < limit]
    return _Bins(below, [*labels[: len(below)], "≥" * (len(below) < len(levels) - 1) + labels[len(below)]])


def _of_point_masses(rows: Observations, points: Floats, limit: float) -> _Bins:
    """A bin for each point, and bins of a round width for the outcomes between them."""
    from matplotlib.ticker import MaxNLocator

    others = ~np.isin(rows.recorded, points)
    low, high = np.quantile(rows.recorded[others], [0.05, 0.95]) if others.any() else points[[0, -1]]
    ticks = np.asarray(MaxNLocator(_CONTINUOUS_BINS).tick_values(low, high))
    ticks = ticks[(ticks > rows.support.lower) & (ticks < rows.support.upper)]
    ticks = ticks[np.abs(ticks[:, None] - points).min(axis=1) > 1e-9 * np.ptp(ticks)]
    cuts = np.unique([*ticks, *points, *just_below(points), just_below(np.array(limit))])
    cuts = cuts[cuts < min(limit, np.finfo(float).max)]
    ends = [f"{0.0 if abs(cut) < 1e-300 else cut:.4g}" for cut in cuts]
    labels = [
        end if cut in points else f"{start}\u2013{end}"
        for cut, (start, end) in zip(cuts[1:], pairwise(ends), strict=True)
    ]
    return _Bins(cuts, [f"<{ends[0]}", *labels, f">{ends[-1]}"])


def _bins(prediction: Prediction, rows: Observations, most_bins: int) -> _Bins:
    kernel, name = prediction.draws.kernel, prediction.draws.term.name
    if not (kernel.discrete or kernel.points):
        raise ValueError(
            f"A rootogram shows the frequencies of counts, scores or point masses, but {name} is continuous. Use "
            "plot_calibration, or plot_density."
        )
    limit = rows.lower[rows.censored].min(initial=np.inf)
    if np.isfinite(rows.upper[rows.censored]).any() or (rows.lower > limit).any():
        raise ValueError(
            f"The frequencies of {name} are not known, as it is censored, and not just above one limit. Use "
            "plot_calibration."
        )
    if isinstance(kernel, Exact):
        return _of_levels(prediction, limit)
    if kernel.discrete:
        return _of_counts(rows, most_bins, math.ceil(limit) if np.isfinite(limit) else limit)
    return _of_point_masses(rows, np.sort(kernel.points), limit)


def _frequencies(
    prediction: Prediction, fitted: Observations, codes: np.ndarray, cuts: Floats
) -> tuple[Floats, Floats]:
    """The observed and the posterior mean frequencies, each (groups, bins)."""
    weights, present = fitted.weights * fitted.informative, fitted.informative
    observed, bins = np.zeros((codes.max() + 1, len(cuts) + 1)), np.searchsorted(cuts, fitted.lower)
    if (survey := survey_of(prediction)) is not None:
        for code in range(len(observed)):
            rows = np.flatnonzero(present & (codes == code))
            weights[rows] = survey.effective_weights(rows, np.eye(len(cuts) + 1)[bins[rows]])[rows]
    np.add.at(observed, (codes[present], bins[present]), weights[present])
    average = prediction.average(codes, Population(weights)).thinned(figures.DRAWS_FOR_HEATMAPS)
    cdfs = average.values(average.question("cdf", cuts)).mean(axis=0)
    return observed, observed.sum(axis=1, keepdims=True) * np.diff(cdfs, prepend=0, append=1).clip(min=0)


def plot_rootogram(fit: Source, by: Any = None, *, ax: "Axes | None" = None) -> "Axes":
    """Observed against fitted frequencies of counts, scores, successes or point masses, on the square root scale.

    A dot is a fitted frequency, and the bar that hangs from it is the observed one. So a bar that ends below zero is an
    outcome seen more often than the model expects. At least 95% of the bars of a good fit end inside the grey band.
    Large counts are pooled into bins, and so are the continuous outcomes beside a point mass. A survey's rows count by
    their weights, which are scaled to their effective number.

    Parameters
    ----------
    fit : Fit or Conditional
        A `Conditional` must be at the fitted rows.
    by : str or array_like, optional
        A covariate's name, or one label a row. Each of up to six levels gets its own bars, and otherwise each third of
        the rows does. The baseline is learned from all the rows, so a misfit seldom shows until they are split.
    ax : matplotlib Axes, optional
    """
    prediction = prediction_of(fit if isinstance(fit, Conditional) else checked_fit(fit).conditional())
    if (fitted := prediction.observations) is None or (fitted.trials is not None and not prediction.is_of_probability):
        raise ValueError("A rootogram is of the fitted rows. Give it conditional(idata), with no mu, data or trials.")
    if fitted.truncation:
        raise ValueError("A rootogram cannot show truncated outcomes. Check them with plot_calibration.")
    if (survey := survey_of(prediction)) is not None:
        fitted = fitted._replace(weights=survey.weights)
    prediction, present = prediction.as_recorded(), np.flatnonzero(fitted.informative)
    title, groups, codes = "", {"Observed": np.ones(len(present), bool)}, np.zeros(fitted.n_rows, np.intp)
    if by is not None:
        name, values = plot_axes.named_values(prediction, by, "by")
        title, groups = f"Observed, by {name}", split_rows(name, values[present], fitted.weights[present])
        codes[present] = np.argmax(list(groups.values()), axis=0)
    bins = _bins(prediction, fitted.take(present), max(_MOST_BARS // len(groups), 10))
    observed, expected = _frequencies(prediction, fitted, codes, bins.cuts)
    possible = np.flatnonzero((observed + expected).sum(axis=0) > 1e-9 * observed.sum())

    ax, handles, width = figures.axes(ax), [], 0.85 / len(groups)
    ax.use_sticky_edges = False
    band = ax.axhspan(-_LIMIT, _LIMIT, color="0.92", linewidth=0, zorder=0)
    for k, colour in enumerate(figures.GROUP_COLOURS[: len(groups)]):
        x = np.arange(len(possible)) + width * (k - (len(groups) - 1) / 2)
        lengths, tops = np.sqrt(observed[k, possible]), np.sqrt(expected[k, possible])
        handles.append(ax.bar(x, lengths, width, tops - lengths, color=colour, alpha=0.8))
        [dots] = ax.plot(x, tops, "o", color="black", markersize=3.5)
    ax.axhline(0, color="0.2", linewidth=0.8)
    shown = np.arange(0, len(possible), math.ceil(len(possible) / _MOST_TICKS))
    labels = [figures.plain(bins.labels[k]) for k in possible[shown]]
    ax.set_xticks(shown, labels)
    if len(labels) * max(map(len, labels)) > 45:
        ax.set_xticks(shown, labels, rotation=45, ha="right", rotation_mode="anchor")
    figures.legend(ax, [*handles, dots, band], [*groups, "Fitted", "95% band"], title)
    figures.label_axes(ax, plot_axes.outcome_name(prediction), "√frequency")
    return ax
