"""The picture of a quantile treatment effect (Doksum 1974, Annals of Statistics 2)."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_dpglm.answers.contrast import scenarios
from pymc_dpglm.fitting.result import Fit, formula_posterior
from pymc_dpglm.plots import figures
from pymc_dpglm.plots.plot_axes import label_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVELS = np.linspace(0.05, 0.95, 19)


def plot_contrast(
    fit: Fit,
    variable: str,
    values: Any = None,
    *,
    q: ArrayLike | None = None,
    data: Any = None,
    by: Any = None,
    weights: str | None = None,
    ratio: bool = False,
    prob: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """A variable's effect on each quantile of the outcome, against the quantile's level, with pointwise bands.

    A flat curve is an effect that moves the whole distribution alike, and a rising one an effect that also spreads it.
    The dashed line is the effect on the mean. `q` holds the levels, by default from 5% to 95%. The other arguments are
    those of `Fit.contrast`. The plot uses at most 1,000 draws, so it can differ a little from that table.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"plot_contrast takes a Fit, but got a {type(fit).__name__}.")
    levels = _LEVELS if q is None else np.unique(np.asarray(q, dtype=float))
    if len(levels) < 2:
        raise ValueError("q must hold at least two levels to draw a curve. For one, use Fit.contrast.")
    found = scenarios(formula_posterior(fit), variable, values, data, by, weights)
    if (n_curves := (len(found.values) - 1) * found.averages[0].draws.n_rows) > figures.MOST_LINES:
        raise ValueError(
            f"There would be {n_curves} curves, one for each later value in each group, but at most "
            f"{figures.MOST_LINES} can be drawn. Pass fewer values=, or a coarser by=."
        )
    found = found._replace(averages=[average.thinned(figures.DRAWS_FOR_CURVES) for average in found.averages])
    curves = found.compare("quantile", levels, ratio, prob)[["mean", "lower", "upper"]].to_numpy()
    means = found.compare("mean", None, ratio, prob)

    ax, handles, labels = figures.axes(ax), [], []
    ax.axhline(float(ratio), color="0.6", linewidth=0.6)
    for k, colour in enumerate(figures.colours(n_curves)):
        handles.append(figures.band(ax, levels, curves[k * len(levels) : (k + 1) * len(levels)].T, colour))
        ax.axhline(means["mean"][k], color=colour, linewidth=1, linestyle="--")
        value, reference, *group = (label_of(means[name][k]) for name in means.columns[: 2 + len(found.labels)])
        groups = (f"{name} {label}" for name, label in zip(found.labels, group, strict=True))
        labels.append(", ".join([f"{value} vs {reference}", *groups]))
    handles += ax.plot([], [], color="0.3", linewidth=1, linestyle="--")
    figures.legend(ax, handles, [*labels, "Effect on the mean"], f"{variable}\n({100 * prob:g}% band)")
    ax.set_xlim(0, 1)
    outcome = found.averages[0].draws.term.name
    figures.label_axes(ax, "Quantile level", f"{'Ratio of' if ratio else 'Difference in'} quantiles of {outcome}")
    return ax
