"""Pictures of the outcome's distribution, from a `Conditional` or a `Fit`."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_dpglm.checks.answers import of_means_beyond_atoms
from pymc_dpglm.checks.warning import warn
from pymc_dpglm.core import validation
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.records import just_below
from pymc_dpglm.plots import figures, plot_axes
from pymc_dpglm.plots.rows import Source, rows_to_plot
from pymc_dpglm.posterior.prediction import Prediction

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CRAMPED = 0.5
"""Probabilities that span less than this get an axis of their own size, and not one from 0 to 1."""


def _summary(
    prediction: Prediction, kind: str, at: Floats, prob: float, most_draws: int = figures.DRAWS_FOR_CURVES
) -> Floats:
    """The posterior mean and the interval's ends, each (rows, at)."""
    validation.probability(prob)
    warn(of_means_beyond_atoms(prediction.draws))
    blocks = (thin := prediction.thinned(most_draws)).blocks(thin.question(kind, at))
    return np.concatenate([thin.summary(kind, values, prob) for _, values in blocks], axis=1)


def _probability_limits(summary: Floats) -> tuple[float, float]:
    """For the axis of CDFs or exceedance curves. Past a large point mass, these stay near 0 or near 1."""
    uncertain = summary[:, (summary[0] > 1e-9) & (summary[0] < 1 - 1e-9)]
    if uncertain.size and uncertain.max() < _CRAMPED:
        return 0.0, 1.05 * uncertain.max()
    if uncertain.size and uncertain.min() > 1 - _CRAMPED:
        return max(1 - 1.05 * (1 - uncertain.min()), 0), 1 + 0.02 * (1 - uncertain.min())
    return 0.0, 1.02


def _axis_label(prediction: Prediction, kind: str, discrete: bool) -> str:
    relation = {"pdf": "=", "cdf": "≤", "exceedance": ">"}[kind]
    return "Density" if kind == "pdf" and not discrete else f"P({plot_axes.outcome_name(prediction)} {relation} value)"


def plot_quantiles(
    source: Source,
    x: Any = None,
    *,
    q: ArrayLike = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95),
    prob: float = 0.95,
    observed: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Quantile curves against a covariate, with pointwise bands. A factor gets points with intervals.

    Parameters
    ----------
    source : Conditional or Fit
        A `Conditional` at rows that differ in one covariate. A `Fit` is drawn over the fitted range of `x`, with
        other numbers at their median, and averaged over the factors and any random effects.
    x : str or array_like, optional
        A covariate's name, as in `Conditional.table`, or one value a row. A Series names the axis. By default,
        the only covariate that varies.
    q : array_like
        The quantiles' probabilities.
    prob : float, default 0.95
        The bands' probability.
    observed : (array_like, array_like) or False, optional
        The covariate and the outcome of the points to overlay. By default the fitted data, where `x` is known
        for them, in any level or group that all the rows share. An outcome that is censored on one side is a triangle,
        and an interval is a line.
    ax : matplotlib Axes, optional
    """
    prediction, x = rows_to_plot(source, x)
    along, levels = plot_axes.covariate(prediction, x, observed), np.unique(np.asarray(q, dtype=float))
    summary = _summary(prediction, "quantile", levels, prob)[:, along.rows]
    ax = figures.axes(ax)
    figures.overlay(ax, along)
    handles = [
        figures.band(ax, along.values, summary[..., k], colour, 2.2 if levels[k] == 0.5 else 1.3)
        if along.labels is None
        else figures.bars(ax, along.values, summary[..., k], colour, (k + 0.5) / len(levels))
        for k, colour in enumerate(figures.colours(len(levels)))
    ]
    figures.legend(
        ax, handles[::-1], [f"{100 * level:g}%" for level in levels[::-1]], f"Quantile\n({100 * prob:g}% band)"
    )
    figures.label_axes(ax, along.name, plot_axes.outcome_name(prediction))
    figures.name_levels(ax.yaxis, prediction.draws.term.labels)
    return ax


def _named(masses: Floats) -> dict[str, list[int]]:
    """The places of the point masses under each entry of a legend. Over three would crowd it, and share one."""
    if len(masses) > 3:
        return {f"one of {len(masses)} tied values": list(range(len(masses)))}
    return {f"{point:.6g}": [k] for k, point in enumerate(masses)}


def _mass_strips(
    ax: "Axes", prediction: Prediction, along: plot_axes.PlottedCovariate, grid: plot_axes.OutcomeGrid
) -> None:
    """A strip along each point mass, as thick as it is probable."""
    shares, height = _summary(prediction, "pdf", grid.masses, 0.95)[0, along.rows].T, 0.1 * np.ptp(grid.values)
    limits, handles, labels = ax.get_xlim(), [], []
    x = (
        along.values
        if along.labels is None
        else np.repeat(along.values, 2) + np.resize([-0.5, 0.5], 2 * len(along.rows))
    )
    for (text, places), colour in zip(_named(grid.masses).items(), ["#D55E00", "#CC79A7", "#E69F00"], strict=False):
        for point, share in zip(grid.masses[places], shares[places], strict=True):
            thickness = height * np.repeat(share, len(x) // len(share)) * (1 if point > grid.values.mean() else -1)
            strip = ax.fill_between(x, point, point + thickness, color=colour, linewidth=0.8)
        first, last = shares[places].sum(axis=0)[[0, -1]]
        handles.append(strip)
        labels.append(figures.plain(f"P({prediction.draws.term.name} = {text}), from {first:.2f} to {last:.2f}"))
    ax.legend(handles, labels, loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    reach = [*ax.get_ylim(), *(grid.masses + height * shares.max(axis=1) * np.sign(grid.masses - grid.values.mean()))]
    ax.set(xlim=limits, ylim=(min(reach), max(reach)))


def _heatmap(source: Source, kind: str, x: Any, y: Any, observed: Any, ax: "Axes | None") -> "Axes":
    prediction, x = rows_to_plot(source, x)
    along = plot_axes.covariate(prediction, x, observed)
    grid = plot_axes.outcome_grid(prediction, y, 120, () if along.observed is None else along.observed.y)
    values = _summary(prediction, kind, grid.values, 0.95, figures.DRAWS_FOR_HEATMAPS)[0, along.rows].T
    ax = figures.axes(ax)
    from matplotlib.colors import Normalize, PowerNorm

    # On a linear scale the narrowest distribution would leave all the others blank.
    norm = PowerNorm(0.5, 0.0, values.max()) if kind == "pdf" else Normalize(0.0, 1.0)
    shading: Any = "nearest" if grid.discrete or along.labels else "gouraud"
    mesh = ax.pcolormesh(along.values, grid.values, values, shading=shading, cmap="YlGnBu", norm=norm, rasterized=True)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    figures.overlay(ax, along, color="black", edgecolors="white", linewidths=0.4, s=11, alpha=0.7)
    if kind == "pdf" and len(grid.masses):
        _mass_strips(ax, prediction, along, grid)
    ax.figure.colorbar(mesh, ax=ax, label=figures.plain(_axis_label(prediction, kind, grid.discrete)))
    figures.label_axes(ax, along.name, plot_axes.outcome_name(prediction))
    figures.name_levels(ax.yaxis, prediction.draws.term.labels)
    return ax


def plot_density_heatmap(
    source: Source,
    x: Any = None,
    *,
    y: ArrayLike | None = None,
    observed: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The posterior mean density, to be read vertically, against a covariate.

    `y` holds the outcome values to draw at, by default a grid over the distributions. The other arguments are
    those of `plot_quantiles`. A discrete outcome shows probabilities, and a point mass is a strip as thick as it is
    probable.
    """
    return _heatmap(source, "pdf", x, y, observed, ax)


def plot_exceedance_heatmap(
    source: Source,
    x: Any = None,
    *,
    y: ArrayLike | None = None,
    observed: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The posterior mean probability of exceeding each value, against a covariate. See `plot_density_heatmap`."""
    return _heatmap(source, "exceedance", x, y, observed, ax)


def _row_labels(prediction: Prediction, x: Any) -> tuple[str, list[str]]:
    try:
        name, values = plot_axes.named_values(prediction, x)
    except ValueError:
        if x is not None:
            raise
        name, values = "Row", prediction.coords["obs"]
    return name, list(map(plot_axes.label_of, values))


def _curves(source: Source, kind: str, x: Any, y: Any, prob: float, ax: "Axes | None") -> "Axes":
    prediction, x = rows_to_plot(source, x, few=True)
    if (n_rows := prediction.draws.n_rows) > figures.MOST_LINES:
        raise ValueError(
            f"This plot draws one curve a row, and {n_rows} are too many. Choose at most {figures.MOST_LINES} "
            "with conditional(idata, data=...) or conditional(idata, mu=...)."
        )
    title, labels = _row_labels(prediction, x)
    grid, discrete, masses = plot_axes.outcome_grid(prediction, y, 150)
    if kind != "pdf":
        grid = np.union1d(grid, [just_below(masses), masses])
    elif len(masses):
        for row, shares in enumerate(_summary(prediction, kind, masses, prob)[0]):
            labels[row] += "".join(
                f"\nP({text}) = {shares[places].sum():.2f}" for text, places in _named(masses).items()
            )
    summary = _summary(prediction, kind, grid, prob)
    ax = figures.axes(ax)
    handles = [
        figures.bars(ax, grid, summary[:, row], colour, (row + 0.5) / n_rows)
        if discrete and kind == "pdf"
        else figures.band(ax, grid, summary[:, row], colour, steps=discrete and kind != "pdf")
        for row, colour in enumerate(figures.colours(n_rows))
    ]
    ax.set(ylim=(0, None) if kind == "pdf" else _probability_limits(summary))
    if discrete and (grid == grid.round()).all():
        ax.locator_params(axis="x", integer=True)
    figures.legend(ax, handles, labels, f"{title}\n({100 * prob:g}% band)")
    figures.label_axes(ax, plot_axes.outcome_name(prediction), _axis_label(prediction, kind, discrete))
    figures.name_levels(ax.xaxis, prediction.draws.term.labels)
    return ax


def plot_exceedance(
    source: Source, x: Any = None, *, y: ArrayLike | None = None, prob: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """The probability of exceeding each outcome value: one curve a row, with pointwise bands.

    Parameters
    ----------
    source : Conditional or Fit
        A `Conditional` at a few chosen rows or means. A `Fit` is drawn at the levels of `x`, or at its 10th, 50th
        and 90th centiles.
    x : str or array_like, optional
        What labels the curves: a covariate's name, or one label a row.
    y : array_like, optional
        The outcome values to draw at. By default a grid over the distributions.
    prob : float, default 0.95
        The bands' probability.
    ax : matplotlib Axes, optional
    """
    return _curves(source, "exceedance", x, y, prob, ax)


def plot_density(
    source: Source, x: Any = None, *, y: ArrayLike | None = None, prob: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """The density of each row, with its band. For the baseline with mean m0, give ``conditional(idata, mu=m0)``.

    A discrete outcome shows probabilities, and the legend gives those of point masses. The arguments are those of
    `plot_exceedance`.
    """
    return _curves(source, "pdf", x, y, prob, ax)


def plot_cdf(
    source: Source, x: Any = None, *, y: ArrayLike | None = None, prob: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """The CDF of each row, with its band. The arguments are those of `plot_exceedance`."""
    return _curves(source, "cdf", x, y, prob, ax)
