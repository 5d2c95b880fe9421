"""The picture of the leave-one-out probability integral transform."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from pymc_dpglm.answers.calibration import leave_one_out_pit
from pymc_dpglm.answers.conditional import Conditional, prediction_of
from pymc_dpglm.core import validation
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.plots import figures, plot_axes
from pymc_dpglm.plots.rows import Source, checked_fit, split_rows
from pymc_dpglm.posterior.formula.fitted_rows import survey_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_DECILES = np.arange(1, 10) / 10


def scaled_gap(pit: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The corners of sqrt(n) (ECDF(u) - u), which for any n is nearly a Brownian bridge if the PIT is uniform.

    n is the sum of the weights.
    """
    order, size = np.argsort(pit), weights.sum()
    corners = np.concatenate([[0.0], np.repeat(pit[order], 2), [1.0]])
    return corners, np.sqrt(size) * (np.repeat(np.append(0.0, weights[order].cumsum()), 2) / size - corners)


def plot_calibration(source: Source, x: Any = None, *, prob: float = 0.95, ax: "Axes | None" = None) -> "Axes":
    """Leave-one-out PIT against the uniform, for all rows and for each third of them by fitted mean.

    A curve that leaves the band shows rows that the model does not fit. If it falls and then rises
    their predictions are too wide, and if it rises and then falls, too narrow. The PIT of a discrete or censored
    outcome is randomised, with a fixed seed. A survey's rows count by their weights, and n is their effective number.
    Of more than 10,000 rows, that many are taken at random.

    Parameters
    ----------
    source : Conditional or Fit
        A `Conditional` must be at the fitted rows.
    x : str or array_like, optional
        A covariate by which to split the rows instead. It shows a spread that does not follow the mean. If it has
        at most six values, each gets a curve.
    prob : float, default 0.95
        The probability that one calibrated curve stays wholly inside the band.
    ax : matplotlib Axes, optional
    """
    validation.probability(prob)
    prediction = prediction_of(source if isinstance(source, Conditional) else checked_fit(source).conditional())
    named = None if x is None else plot_axes.named_values(prediction, x)
    rows, pit, means = leave_one_out_pit(prediction)
    name, values = ("fitted mean", means) if named is None else (named[0], named[1][rows])
    survey = survey_of(prediction)
    groups = split_rows(name, values, None if survey is None else survey.weights[rows])

    def curve(members: np.ndarray | slice) -> tuple[Floats, Floats]:
        own, own_rows = pit[members], rows[members]
        if survey is None:
            return scaled_gap(own, np.ones(len(own)))
        return scaled_gap(own, survey.effective_weights(own_rows, (own[:, None] <= _DECILES).astype(float))[own_rows])

    ax, limit = figures.axes(ax), special.kolmogi(1 - prob)
    handles: list[Any] = [ax.axhspan(-limit, limit, color="0.92", linewidth=0)]
    labels = [f"{100 * prob:g}% band"]
    ax.axhline(0, color="0.6", linewidth=0.6)
    for (label, members), colour in zip(groups.items(), figures.GROUP_COLOURS, strict=False):
        if 0 < members.sum() < len(pit):
            handles += ax.plot(*curve(members), color=colour, linewidth=1.1)
            labels.append(label)
    handles += ax.plot(*curve(slice(None)), color="black", linewidth=1.8)
    ax.set_xlim(0, 1)
    figures.legend(ax, handles[::-1], [*labels, "All rows"][::-1], f"By {name}")
    figures.label_axes(
        ax, f"Leave-one-out PIT of {prediction.draws.term.name}", "√n (empirical CDF \u2212 uniform CDF)"
    )
    return ax
