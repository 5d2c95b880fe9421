"""What the plots share: axes, colours, labels, and the data drawn over them."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.plots.plot_axes import PlottedCovariate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_LINES = 12
GROUP_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
DRAWS_FOR_CURVES, DRAWS_FOR_HEATMAPS = 1000, 400
"""More draws would not change the picture."""
_MANY_POINTS = 40
_MOST_VECTOR_POINTS = 5000
"""More points than this are saved as an image, to keep a PDF small."""


def axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError('The plots need Matplotlib. Install it with "pip install matplotlib".') from None
    new = plt.subplots(figsize=(6.8, 4.2), layout="constrained")[1]
    new.spines[["top", "right"]].set_visible(False)
    return new


def colours(count: int) -> list[Any]:
    """Ordered colours that differ in lightness, so that they survive colour blindness and grey print."""
    from matplotlib import colormaps

    return list(colormaps["viridis"](np.linspace(0.02, 0.85, count) if count > 1 else [0.3]))


def plain(text: Any) -> str:
    """Keep Matplotlib from reading a name's dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def label_axes(ax: "Axes", x: str, y: str) -> None:
    ax.set(xlabel=plain(x), ylabel=plain(y))


def name_levels(axis: Any, labels: list[str] | None) -> None:
    """On the axis of an outcome whose scores have labels."""
    if labels is not None:
        axis.set_ticks(range(len(labels)), [plain(label) for label in labels])


def legend(ax: "Axes", handles: list[Any], labels: list[str], title: str) -> None:
    """Beside the axes, where it hides nothing."""
    texts = [plain(label) for label in labels]
    ax.legend(handles, texts, title=plain(title), loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def band(ax: "Axes", x: Floats, summary: Floats, colour: Any, width: float = 1.5, *, steps: bool = False) -> Any:
    """A curve in its band, from the rows mean, lower and upper. Gives their handle for a legend."""
    mean, lower, upper = summary
    fill = ax.fill_between(x, lower, upper, color=colour, alpha=0.22, linewidth=0, step="post" if steps else None)
    return fill, ax.plot(x, mean, color=colour, linewidth=width, drawstyle="steps-post" if steps else "default")[0]


def overlay(ax: "Axes", along: PlottedCovariate, **style: Any) -> None:
    """Draw the data, and name a factor's levels.

    An outcome censored on one side is a triangle that points to where it lies, and one in an interval is a line.
    A survey's points have areas in proportion to their weights.
    """
    if along.labels is not None:
        ax.set_xticks(along.values, [plain(label) for label in along.labels], rotation=90 * (len(along.labels) > 8))
        ax.set_xlim(-0.5, len(along.labels) - 0.5)
    if along.observed is not None:
        x, y, lower, upper, areas = along.observed
        style = {"s": 9, "color": "0.25", "alpha": min(0.5, 12 / max(len(y), 1) ** 0.5), "linewidths": 0} | style
        below, above, many = np.isinf(lower), np.isinf(upper), len(y) > _MOST_VECTOR_POINTS
        kinds = ((lower == upper, y, "o", 1), (above & ~below, lower, "^", 2), (below & ~above, upper, "v", 2))
        for rows, values, marker, stretch in kinds:
            if rows.any():
                sizes = {"s": stretch * style["s"] * areas[rows]}
                ax.scatter(x[rows], values[rows], marker=marker, rasterized=many, **style | sizes)
        if (rows := (lower < upper) & ~below & ~above).any():
            line = {"color": style["color"], "alpha": style["alpha"], "linewidth": 0.7}
            ax.vlines(x[rows], lower[rows], upper[rows], rasterized=many, **line)


def bars(ax: "Axes", x: Floats, summary: Floats, colour: Any, place: float) -> Any:
    """Points with intervals. `place`, from 0 to 1, sets them a little to one side of x, clear of other curves'."""
    mean, lower, upper = summary
    x = x + 0.5 * (place - 0.5) * np.diff(x).min()
    many = len(x) > _MANY_POINTS
    ax.vlines(x, lower, upper, color=colour, linewidth=1.2, alpha=0.35 if many else None)
    return ax.plot(x, mean, "o", color=colour, markersize=2 if many else 4)[0]
