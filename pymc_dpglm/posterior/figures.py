"""What the plots share: axes, colours, labels, and the choice of a covariate."""

from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd

from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.posterior.conditional import Conditional
from pymc_dpglm.posterior.quantiles import quantiles

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_LINES = 12
DRAWS_FOR_CURVES, DRAWS_FOR_HEATMAPS = 1000, 400
"""More draws would not change the picture."""


class Fitted(Protocol):
    """A `Fit`, which chooses its own rows to plot."""

    def conditional(self) -> Conditional: ...

    def _along(self, x: Any, few: bool) -> tuple[Conditional, str | None]: ...


Source: TypeAlias = Conditional | Fitted


def rows_to_plot(source: Source, x: Any, *, few: bool = False) -> tuple[Conditional, Any]:
    if isinstance(source, Conditional):
        return source, x
    return checked_fit(source)._along(x, few)


def checked_fit(source: Any) -> Fitted:
    if not hasattr(source, "_along"):
        raise TypeError(f"A plot takes a Fit or the result of conditional, but got a {type(source).__name__}.")
    return source


def values_to_plot(column: Any, coded: bool, size: int, few: bool) -> Any:
    """A factor's levels, an even grid, or for `few` the 10th, 50th and 90th centiles."""
    distinct = pd.Series(column).drop_duplicates().sort_values()
    if coded or (few and len(distinct) <= size):
        return column[distinct.index.to_numpy()]
    return (
        np.unique(np.quantile(column, [0.1, 0.5, 0.9], method="lower"))
        if few
        else np.linspace(column.min(), column.max(), size)
    )


class Covariate(NamedTuple):
    """A covariate's name, its distinct values in order with the row of each, and the data to overlay."""

    name: str
    values: Floats
    rows: np.ndarray
    observed: tuple[Any, Any] | None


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


def legend(ax: "Axes", handles: list[Any], labels: list[str], title: str) -> None:
    """Beside the axes, where it hides nothing."""
    texts = [plain(label) for label in labels]
    ax.legend(handles, texts, title=plain(title), loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def _varying(conditional: Conditional) -> list[str]:
    return [name for name, values in conditional._covariates.items() if len(np.unique(values)) > 1]


def named_values(conditional: Conditional, x: Any) -> tuple[str, np.ndarray]:
    """The name of the covariate that `x` stands for, and its value in each row."""
    known = conditional._covariates
    if x is None:
        if len(varying := _varying(conditional) or list(known)) != 1:
            choices = f"one of {', '.join(varying)}, or " if varying else ""
            raise ValueError(f"Say which covariate to plot against: pass as x {choices}one value for each row.")
        x = varying[0]
    if isinstance(x, str):
        if x not in known:
            raise ValueError(f"No covariate is named {x!r}. The known ones are: {', '.join(known) or 'none'}.")
        return x, known[x]
    values = np.asarray(x)
    if values.shape != (conditional._draws.n_rows,):
        raise ValueError(
            f"x needs one value for each of {conditional._draws.n_rows} rows, but has shape {values.shape}."
        )
    name = getattr(x, "name", None)
    return "x" if name is None else str(name), values


def covariate(conditional: Conditional, x: Any, observed: Any) -> Covariate:
    """The horizontal axis of a curve or a heatmap, which needs one distribution for each of its values."""
    name, given = named_values(conditional, x)
    if given.dtype.kind not in "biuf" or not np.isfinite(given).all():
        raise ValueError(f"{name} must be finite numbers to serve as an axis.")
    values, rows, positions = np.unique(given.astype(float), return_index=True, return_inverse=True)
    if len(values) < 2:
        raise ValueError(f"{name} has a single value, so there is no curve to draw. Predict at a range of values.")
    means = conditional._draws.means(0, slice(0, len(given)))
    if not np.allclose(means, means[rows][positions], rtol=0, atol=1e-8 * np.ptp(means) + 1e-14 * np.abs(means).max()):
        raise ValueError(
            f"Rows with the same {name} have different means. Predict with the other covariates held fixed."
        )

    fitted = conditional._observed
    if observed is None and fitted is not None:
        if conditional._at_fitted_rows:
            observed = given, fitted.y
        elif isinstance(x, str | None) and name in fitted.covariates:
            observed = fitted.covariates[name], fitted.y
    return Covariate(name, values, rows, None if observed is False else observed)


def overlay(ax: "Axes", observed: tuple[Any, Any] | None, **style: Any) -> None:
    if observed is not None:
        x, y = observed
        defaults = {"s": 9, "color": "0.25", "alpha": min(0.5, 12 / len(y) ** 0.5), "linewidths": 0}
        ax.scatter(x, y, rasterized=len(y) > 5000, **defaults | style)


def outcome_grid(conditional: Conditional, y: Any, size: int, include: Any = ()) -> Floats:
    """The given outcome values in order, or an even grid over nearly all of every row's distribution."""
    if y is not None:
        if len(grid := np.unique(np.asarray(y, dtype=float))) < 2:
            raise ValueError("y must hold at least two values of the outcome to draw at.")
        return grid
    sample = conditional._draws.thinned(20).each()
    ends = np.median([quantiles(mixtures, np.array([0.002, 0.998])) for mixtures in sample], axis=0)
    span = np.concatenate([ends.ravel(), np.asarray(include, dtype=float)])
    edges = np.linspace(np.nanmin(span), np.nanmax(span), size + 1)
    return (edges[1:] + edges[:-1]) / 2
