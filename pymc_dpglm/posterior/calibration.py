"""The leave-one-out probability integral transform, and its picture."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from pymc_dpglm import checks
from pymc_dpglm.kernels.records import just_below
from pymc_dpglm.numerics.compiling import Floats, Ints
from pymc_dpglm.posterior import figures, plot_axes
from pymc_dpglm.posterior.conditional import Conditional
from pymc_dpglm.posterior.mixtures import Mixtures
from pymc_dpglm.shims import leave_one_out_weights

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BLOCK_ROWS, _FEWEST_DRAWS = 1000, 30
_MOST_COPIES = 200_000
_SEED = 2502_17827
"""Not a small number, whose stream simulated covariates might share."""
_THIRDS = ("Lowest third", "Middle third", "Highest third")
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")


def _by_draw(mixtures: Mixtures, lower: Floats, upper: Floats) -> list[Floats]:
    """Each row's log likelihood and mean, and the CDF just below and at its record."""
    at = np.where(upper < np.inf, mixtures.centile(np.where(upper < np.inf, upper, lower)), 1.0)
    below = at
    if mixtures.points or mixtures.kernel.discrete or (lower < upper).any():
        below = np.where(lower > -np.inf, mixtures.centile(just_below(np.where(lower > -np.inf, lower, upper))), 0.0)
    return [mixtures.log_density(lower, upper), mixtures.means, below, at]


def leave_one_out_pit(conditional: Conditional) -> tuple[Ints, Floats, Floats]:
    """For each copy of each observed row: its index, its centile under the fit to the others, and its fitted mean.

    Where the record covers a range of the CDF, as a count or a censored value does, the centile is drawn from it.
    """
    if (observed := conditional._observed) is None or not conditional._at_fitted_rows:
        raise ValueError("Calibration is checked on the fitted rows. Give it conditional(idata), with no mu or data.")
    if (n_draws := conditional._draws.n_draws) < _FEWEST_DRAWS:
        raise ValueError(f"Leaving out a row needs at least {_FEWEST_DRAWS} draws, but there are {n_draws}.")
    draws, y, rng = conditional._draws.thinned(figures.DRAWS_FOR_CURVES), observed.y, np.random.default_rng(_SEED)
    (below, at, means), unreliable = np.full((3, len(y)), np.nan), 0
    for start in range(0, len(y), _BLOCK_ROWS):
        rows = slice(start, min(start + _BLOCK_ROWS, len(y)))
        present = ~np.isnan(y[rows])
        if not present.any():
            continue
        ends = [np.where(present, end[rows], y[rows][present][0]) for end in (observed.lower, observed.upper)]
        parts = np.array([_by_draw(mixtures, *ends) for mixtures in draws.each(rows)])
        log_likelihood, fitted, *centiles = parts[..., present].transpose(1, 2, 0)
        weights, pareto_k = leave_one_out_weights(np.ascontiguousarray(log_likelihood))
        below[rows][present], at[rows][present] = (weights * centiles).sum(axis=-1)
        means[rows][present], unreliable = fitted.mean(axis=1), unreliable + int((pareto_k > 0.7).sum())
    if unreliable > 0.05 * len(y):
        warnings.warn(f"Leaving out a row is unreliable for {unreliable} rows (Pareto k above 0.7).", stacklevel=3)
    copies = np.where(np.isnan(y), 0, observed.weights).astype(np.int64)
    if copies.sum() > max(_MOST_COPIES, len(y)):
        copies = rng.binomial(copies, max(_MOST_COPIES, len(y)) / copies.sum())
    chosen = np.repeat(np.arange(len(y)), copies)
    return chosen, below[chosen] + rng.random(len(chosen)) * (at - below)[chosen], means[chosen]


def scaled_gap(pit: Floats) -> tuple[Floats, Floats]:
    """The corners of sqrt(n) (ECDF(u) - u), which for any n is nearly a Brownian bridge if the PIT is uniform."""
    corners = np.concatenate([[0.0], np.repeat(np.sort(pit), 2), [1.0]])
    return corners, np.sqrt(len(pit)) * (np.repeat(np.arange(len(pit) + 1), 2) / len(pit) - corners)


def _groups(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """The rows at each of a few values, or else in each third. Tied rows stay together."""
    levels, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    by_level = {plot_axes.label_of(level): codes == code for code, level in enumerate(levels[: len(_COLOURS)])}
    if len(by_level) == len(levels):
        return by_level
    if values.dtype.kind in "OUS":
        raise ValueError(f"{name} has {len(levels)} levels, but at most {len(_COLOURS)} can be drawn. Merge some.")
    thirds = (3 * (counts.cumsum() - counts / 2) / len(values)).astype(int)[codes]
    return {label: thirds == third for third, label in enumerate(_THIRDS)}


def plot_calibration(
    source: plot_axes.Source, x: Any = None, *, prob: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """Leave-one-out PIT against the uniform, for all rows and for each third of them by fitted mean.

    A curve that leaves the band shows rows that one tilted baseline does not fit. If it falls and then rises
    their predictions are too wide, and if it rises and then falls, too narrow. The PIT of a discrete or censored
    outcome is randomised, with a fixed seed.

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
    checks.probability(prob)
    conditional = source if isinstance(source, Conditional) else plot_axes.checked_fit(source).conditional()
    named = None if x is None else plot_axes.named_values(conditional, x)
    rows, pit, means = leave_one_out_pit(conditional)
    name, values = ("fitted mean", means) if named is None else (named[0], named[1][rows])
    groups = _groups(name, values)

    ax, limit = figures.axes(ax), special.kolmogi(1 - prob)
    handles: list[Any] = [ax.axhspan(-limit, limit, color="0.92", linewidth=0)]
    labels = [f"{100 * prob:g}% band"]
    ax.axhline(0, color="0.6", linewidth=0.6)
    for (label, members), colour in zip(groups.items(), _COLOURS, strict=False):
        if 0 < members.sum() < len(pit):
            handles += ax.plot(*scaled_gap(pit[members]), color=colour, linewidth=1.1)
            labels.append(label)
    handles += ax.plot(*scaled_gap(pit), color="black", linewidth=1.8)
    ax.set_xlim(0, 1)
    figures.legend(ax, handles[::-1], [*labels, "All rows"][::-1], f"By {name}")
    figures.label_axes(
        ax, f"Leave-one-out PIT of {conditional._draws.term.name}", "√n (empirical CDF \u2212 uniform CDF)"
    )
    return ax
