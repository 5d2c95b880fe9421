"""Pictures of a `Conditional` or a `Fit`. Each takes `ax=`, returns the axes, and never calls `show`."""

import copy
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.posterior import figures
from pymc_dpglm.posterior.conditional import Conditional

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _summary(
    conditional: Conditional, kind: str, at: Floats, prob: float, most_draws: int = figures.DRAWS_FOR_CURVES
) -> Floats:
    """The posterior mean and the interval's ends, each (rows, at)."""
    thinned = copy.copy(conditional)
    thinned._draws = conditional._draws.thinned(most_draws)
    return thinned.table(kind, at, prob=prob)[["mean", "lower", "upper"]].to_numpy().T.reshape(3, -1, len(at))


def _band(ax: "Axes", x: Floats, summary: Floats, colour: Any, width: float = 1.5) -> Any:
    mean, lower, upper = summary
    fill = ax.fill_between(x, lower, upper, color=colour, alpha=0.22, linewidth=0)
    return fill, ax.plot(x, mean, color=colour, linewidth=width)[0]


def _axis_label(conditional: Conditional, kind: str, value: str = "value") -> str:
    name = conditional._draws.term.name
    return {"pdf": "Density", "cdf": f"P({name} ≤ {value})", "exceedance": f"P({name} > {value})"}[kind]


def plot_quantiles(
    source: figures.Source,
    x: Any = None,
    *,
    q: ArrayLike = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95),
    prob: float = 0.95,
    observed: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Quantile curves against a covariate, with pointwise bands.

    Parameters
    ----------
    source : Conditional or Fit
        A `Conditional` at rows that differ in one covariate. A `Fit` is drawn over the fitted range of `x`, with
        other covariates at their median or commonest value, and averaged over any random effects.
    x : str or array_like, optional
        A covariate's name, as in `Conditional.table`, or one value a row. A Series names the axis. By default,
        the only covariate that varies.
    q : array_like
        The quantiles' probabilities.
    prob : float, default 0.95
        The bands' probability.
    observed : (array_like, array_like) or False, optional
        The covariate and the outcome of the points to overlay. By default the fitted data, where `x` is known
        for them.
    ax : matplotlib Axes, optional
    """
    conditional, x = figures.rows_to_plot(source, x)
    along, levels = figures.covariate(conditional, x, observed), np.unique(np.asarray(q, dtype=float))
    summary = _summary(conditional, "quantile", levels, prob)[:, along.rows]
    ax = figures.axes(ax)
    figures.overlay(ax, along.observed)
    handles = [
        _band(ax, along.values, summary[..., k], colour, 2.2 if levels[k] == 0.5 else 1.3)
        for k, colour in enumerate(figures.colours(len(levels)))
    ]
    figures.legend(
        ax, handles[::-1], [f"{100 * level:g}%" for level in levels[::-1]], f"Quantile\n({100 * prob:g}% band)"
    )
    figures.label_axes(ax, along.name, conditional._draws.term.name)
    return ax


def _heatmap(source: figures.Source, kind: str, x: Any, y: Any, observed: Any, ax: "Axes | None") -> "Axes":
    conditional, x = figures.rows_to_plot(source, x)
    along = figures.covariate(conditional, x, observed)
    grid = figures.outcome_grid(conditional, y, 120, () if along.observed is None else along.observed[1])
    values = _summary(conditional, kind, grid, 0.95, figures.DRAWS_FOR_HEATMAPS)[0, along.rows].T
    ax = figures.axes(ax)
    from matplotlib.colors import Normalize, PowerNorm

    # On a linear scale the narrowest distribution would leave all the others blank.
    norm = PowerNorm(0.5, 0.0, values.max()) if kind == "pdf" else Normalize(0.0, 1.0)
    mesh = ax.pcolormesh(along.values, grid, values, shading="gouraud", cmap="YlGnBu", norm=norm, rasterized=True)
    figures.overlay(ax, along.observed, color="black", edgecolors="white", linewidths=0.4, s=11, alpha=0.7)
    ax.set(xlim=along.values[[0, -1]], ylim=grid[[0, -1]])
    ax.figure.colorbar(mesh, ax=ax, label=figures.plain(_axis_label(conditional, kind)))
    figures.label_axes(ax, along.name, conditional._draws.term.name)
    return ax


def plot_density_heatmap(
    source: figures.Source,
    x: Any = None,
    *,
    y: ArrayLike | None = None,
    observed: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The posterior mean density, to be read vertically, against a covariate.

    `y` holds the outcome values to draw at, by default a grid over the distributions. The other arguments are
    those of `plot_quantiles`.
    """
    return _heatmap(source, "pdf", x, y, observed, ax)


def plot_exceedance_heatmap(
    source: figures.Source,
    x: Any = None,
    *,
    y: ArrayLike | None = None,
    observed: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The posterior mean probability of exceeding each value, against a covariate. See `plot_density_heatmap`."""
    return _heatmap(source, "exceedance", x, y, observed, ax)


def _row_labels(conditional: Conditional, x: Any) -> tuple[str, list[str]]:
    try:
        name, values = figures.named_values(conditional, x)
    except ValueError:
        if x is not None:
            raise
        name, values = "Row", conditional._coords["obs"]
    return name, [f"{value:.6g}" if isinstance(value, float) else str(value) for value in values]


def _curves(source: figures.Source, kind: str, x: Any, y: Any, prob: float, ax: "Axes | None") -> "Axes":
    conditional, x = figures.rows_to_plot(source, x, few=True)
    if (n_rows := conditional._draws.n_rows) > figures.MOST_LINES:
        raise ValueError(
            f"This plot draws one curve a row, and {n_rows} are too many. Choose at most {figures.MOST_LINES} "
            "with conditional(idata, data=...) or conditional(idata, mu=...)."
        )
    title, labels = _row_labels(conditional, x)
    grid = figures.outcome_grid(conditional, y, 150)
    summary = _summary(conditional, kind, grid, prob)
    ax = figures.axes(ax)
    handles = [_band(ax, grid, summary[:, row], colour) for row, colour in enumerate(figures.colours(n_rows))]
    ax.set_ylim(0, None if kind == "pdf" else 1.02)
    figures.legend(ax, handles, labels, f"{title}\n({100 * prob:g}% band)")
    figures.label_axes(ax, conditional._draws.term.name, _axis_label(conditional, kind))
    return ax


def plot_exceedance(
    source: figures.Source, x: Any = None, *, y: ArrayLike | None = None, prob: float = 0.95, ax: "Axes | None" = None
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
    source: figures.Source, x: Any = None, *, y: ArrayLike | None = None, prob: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """The density of each row, with its band. For the baseline with mean m0, give ``conditional(idata, mu=m0)``.

    The arguments are those of `plot_exceedance`.
    """
    return _curves(source, "pdf", x, y, prob, ax)


def plot_cdf(
    source: figures.Source, x: Any = None, *, y: ArrayLike | None = None, prob: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """The CDF of each row, with its band. The arguments are those of `plot_exceedance`."""
    return _curves(source, "cdf", x, y, prob, ax)
