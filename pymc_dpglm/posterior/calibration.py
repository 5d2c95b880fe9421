"""The leave-one-out probability integral transform, and its picture."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from pymc_dpglm import checks
from pymc_dpglm.kernels.records import just_below
from pymc_dpglm.numerics.compiling import Floats, Ints
from pymc_dpglm.posterior import figures, plot_axes
from pymc_dpglm.posterior.conditional import Conditional, Observed, warn_user
from pymc_dpglm.posterior.draws import Draws, SuccessDraws
from pymc_dpglm.posterior.interface import Distributions
from pymc_dpglm.posterior.progress import progress
from pymc_dpglm.shims import leave_one_out_weights

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BLOCK_ROWS, FEWEST_DRAWS = 1000, 30
_MOST_COPIES = 200_000
SEED = 2502_17827
"""Not a small number, whose stream simulated covariates might share."""
_THIRDS = ("Lowest third", "Middle third", "Highest third")
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")


def _by_draw(mixtures: Distributions, lower: Floats, upper: Floats, steps: bool) -> list[Floats]:
    """Each row's log likelihood and mean, and the CDF just below and at its record. `steps` says if the CDF has any."""
    at = mixtures.centile(upper)
    below = mixtures.centile(just_below(lower)) if steps or (lower < upper).any() else at
    return [mixtures.log_density(lower, upper), mixtures.means, below, at]


class LeftOut(NamedTuple):
    """For some rows: the CDF just below and at each record under the fit to the others, and the fitted mean.

    `pareto_k` tells how far the importance sampling can be trusted (Vehtari, Gelman and Gabry 2017).
    """

    below: Floats
    at: Floats
    means: Floats
    pareto_k: Floats

    def pit(self, rng: np.random.Generator, rows: Any = slice(None)) -> Floats:
        """Where a record covers a range of the CDF, as a count or a censored value does, the PIT is drawn from it."""
        below, at = self.below[rows], self.at[rows]
        return below + rng.random(len(at)) * (at - below)


def leave_out(draws: Draws, observed: Observed, rows: Ints, *, quietly: bool = False) -> LeftOut:
    """Leave out each of some ascending rows, whose outcomes are present, in turn."""
    steps, found = bool(draws.form.points) or draws.form.discrete, []
    blocks = np.array_split(rows, math.ceil(len(rows) / _BLOCK_ROWS))
    with progress("Leaving out each row", len(blocks) * draws.n_draws, quietly=quietly) as advance:
        for block in blocks:
            span, parts = slice(block[0], block[-1] + 1), []
            for each in draws.each(span):
                own = each if len(block) == len(each.means) else each.take(block - block[0])
                parts.append(_by_draw(own, observed.lower[block], observed.upper[block], steps))
                advance()
            log_likelihood, means, *centiles = np.transpose(parts, (1, 2, 0))
            weights, pareto_k = leave_one_out_weights(np.ascontiguousarray(log_likelihood))
            found.append([*(weights * centiles).sum(axis=-1), means.mean(axis=1), pareto_k])
    return LeftOut(*np.hstack(found))


def leave_one_out_pit(conditional: Conditional) -> tuple[Ints, Floats, Floats]:
    """For each copy of each observed row: its index, its centile under the fit to the others, and its fitted mean."""
    if (observed := conditional._observed) is None or not conditional._at_fitted_rows:
        raise ValueError("Calibration is checked on the fitted rows. Give it conditional(idata), with no mu or data.")
    if (n_draws := conditional._draws.n_draws) < FEWEST_DRAWS:
        raise ValueError(f"Leaving out a row needs at least {FEWEST_DRAWS} draws, but there are {n_draws}.")
    draws, rows = conditional._as_recorded()._draws, np.flatnonzero(~np.isnan(observed.y))
    if isinstance(draws, SuccessDraws) and not np.array_equal(draws.trials, observed.trials):  # type: ignore[arg-type]
        raise ValueError("Calibration is checked in the fitted trials. Give it conditional(idata), with no trials.")
    left_out, rng = leave_out(draws.thinned(figures.DRAWS_FOR_CURVES), observed, rows), np.random.default_rng(SEED)
    if (unreliable := int((left_out.pareto_k > 0.7).sum())) > 0.05 * len(rows):
        warn_user(f"Leaving out a row is unreliable for {unreliable} rows (Pareto k above 0.7).")
    means = left_out.means if observed.trials is None else left_out.means / observed.trials[rows].clip(min=1)
    copies, most = observed.weights[rows].astype(np.int64), max(_MOST_COPIES, len(rows))
    if copies.sum() > most:
        copies = rng.binomial(copies, most / copies.sum())
    chosen = np.repeat(np.arange(len(rows)), copies)
    return rows[chosen], left_out.pit(rng, chosen), means[chosen]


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

    A curve that leaves the band shows rows that the model does not fit. If it falls and then rises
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
