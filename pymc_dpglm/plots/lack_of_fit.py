"""The picture of a mean's departure from its formula."""

from typing import TYPE_CHECKING

import numpy as np

from pymc_dpglm.core import validation
from pymc_dpglm.fitting.result import Fit, formula_posterior
from pymc_dpglm.formula.expressions import columns_of
from pymc_dpglm.plots import figures
from pymc_dpglm.plots.plot_axes import label_of
from pymc_dpglm.plots.rows import values_to_plot
from pymc_dpglm.posterior.formula.departure import MeanDeparture
from pymc_dpglm.posterior.summaries import summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_lack_of_fit(
    fit: Fit, x: str | None = None, *, by: str | None = None, prob: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """The fitted mean less the formula's own, against a covariate, with a pointwise band.

    The covariate is set to each value in all the fitted rows, and the difference on the link's scale is averaged over
    them. Where the band holds zero, the formula describes the mean.

    Parameters
    ----------
    fit : Fit
    x : str, optional
        A covariate, by default the only one.
    by : str, optional
        A second covariate, to show an interaction. It has a curve at each of its levels, or at three of its centiles.
    prob : float, default 0.95
    ax : matplotlib Axes, optional
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"plot_lack_of_fit takes a Fit, but got a {type(fit).__name__}.")
    validation.probability(prob)
    fitted = formula_posterior(fit)
    spec, departure = fitted.specification, MeanDeparture(fitted)
    choices = columns_of(spec.designs["mu"].covariates)
    x = choices[0] if x is None and len(choices) == 1 else x
    if x not in choices or (by is not None and (by == x or by not in choices)):
        raise ValueError(f"x, and any by, must be different covariates of the mean: {', '.join(choices)}.")
    values = values_to_plot(spec, x, few=False)
    groups = [{}] if by is None else [{by: level} for level in values_to_plot(spec, by, few=True)]
    if len(groups) > figures.MOST_LINES:
        raise ValueError(f"{by} has {len(groups)} levels, but at most {figures.MOST_LINES} can be drawn.")
    is_factor = spec.is_coded(x) or len(values) == 2
    places = np.arange(len(values), dtype=float) if is_factor else values
    ax, handles = figures.axes(ax), []
    ax.axhline(0.0, color="0.6", linewidth=0.6)
    for k, (group, colour) in enumerate(zip(groups, figures.colours(len(groups)), strict=True)):
        summary = summarise(
            np.column_stack([departure.at({x: value} | group) for value in values]), prob, spec.n_copies
        )
        if is_factor:
            handles.append(figures.bars(ax, places, summary, colour, (k + 0.5) / len(groups)))
        else:
            handles.append(figures.band(ax, places, summary, colour))
    if is_factor:
        ax.set_xticks(places, [figures.plain(label_of(value)) for value in values])
        ax.set_xlim(-0.5, len(values) - 0.5)
    if by is not None:
        figures.legend(ax, handles, [label_of(group[by]) for group in groups], by)
    link, name = spec.choices.link.name, spec.outcome.name
    mean = f"Mean of {name}" if link == "identity" else f"{link.capitalize()} of the mean of {name}"
    figures.label_axes(ax, x, f"{mean}, less the formula's ({100 * prob:g}% band)")
    return ax
