"""What goes along a plot's axes: the rows, the covariate with its data, and the values of the outcome."""

from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd

from pymc_dpglm.kernels import Exact
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.posterior.conditional import Conditional
from pymc_dpglm.posterior.labels import scores_of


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
    if coded or len(distinct) <= (size if few else 2):
        return column[distinct.index.to_numpy()]
    if few:
        centiles = np.quantile(column, [0.1, 0.5, 0.9], method="lower")
        digits = 1 - int(np.floor(np.log10(np.ptp(centiles) or np.ptp(column))))  # Enough to tell them apart.
        return np.unique(centiles.round(digits).clip(column.min(), column.max()))
    return np.linspace(column.min(), column.max(), size)


def named_values(conditional: Conditional, x: Any) -> tuple[str, np.ndarray]:
    """The name of the covariate that `x` stands for, and its value in each row."""
    known = {name: np.asarray(values) for name, values in conditional._covariates.items()}
    if x is None:
        varying = [name for name, values in known.items() if len(np.unique(values)) > 1] or list(known)
        if len(varying) != 1:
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


class Points(NamedTuple):
    """Data to overlay. Each outcome lies from `lower` to `upper`, and is y if those are equal."""

    x: np.ndarray
    y: Floats
    lower: Floats
    upper: Floats


class Covariate(NamedTuple):
    """A covariate's name, its places in order with the row of each, and the data to overlay.

    A factor, or a covariate with two values, has `labels` at the places 0, 1 and so on.
    """

    name: str
    values: Floats
    rows: np.ndarray
    labels: list[str] | None
    observed: Points | None


def label_of(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def outcome_name(conditional: Conditional) -> str:
    term = conditional._draws.term
    if term.trials is None:
        return term.name
    return "success probability" if conditional._is_of_probability else "successes"


def _points(conditional: Conditional, x: Any, name: str, given: np.ndarray, observed: Any) -> Points | None:
    if observed is not None and observed is not False:
        y = np.asarray(scores_of(observed[1], conditional._draws.term.labels), dtype=float)
        return Points(np.asarray(observed[0]), y, y, y)
    if observed is False or (fitted := conditional._observed) is None:
        return None
    if not (conditional._at_fitted_rows or (isinstance(x, str | None) and name in fitted.covariates)):
        return None
    outcomes = np.where(np.isnan(fitted.y), np.nan, [fitted.y, fitted.lower, fitted.upper])
    if fitted.trials is not None:
        if not conditional._is_of_probability:  # The data have other trials than those asked for.
            return None
        outcomes /= np.where(fitted.trials > 0, fitted.trials, np.nan)
    return Points(given if conditional._at_fitted_rows else np.asarray(fitted.covariates[name]), *outcomes)


def covariate(conditional: Conditional, x: Any, observed: Any) -> Covariate:
    """The horizontal axis of a curve or a heatmap, which needs one distribution for each of its values."""
    name, given = named_values(conditional, x)
    numeric = given.dtype.kind in "biuf"
    if pd.isna(given).any() or (numeric and np.isinf(given).any()):
        raise ValueError(f"{name} must have no missing or infinite values to serve as an axis.")
    positions, values = pd.factorize(given.astype(float) if numeric else given, sort=numeric)
    rows = np.unique(positions, return_index=True)[1]
    if len(values) < 2:
        raise ValueError(f"{name} has a single value, so there is no curve to draw. Predict at a range of values.")
    first = conditional._draws.mixtures(0, slice(0, len(given)))
    for what, each in (("means", first.means), ("spreads", first.std())):
        if not np.allclose(each, each[rows][positions], rtol=0, atol=1e-8 * np.ptp(each) + 1e-12 * np.abs(each).max()):
            raise ValueError(
                f"Rows with the same {name} have different {what}. Predict with the other covariates held fixed."
            )
    points = _points(conditional, x, name, given, observed)
    if numeric and len(values) > 2:
        return Covariate(name, values, rows, None, points)
    if points is not None:
        places = pd.Index(values).get_indexer(points.x)
        spread = 0.6 * (np.arange(len(places)) * (np.sqrt(5) - 1) / 2 % 1 - 0.5)
        points = Points(*(part[places >= 0] for part in (places + spread, *points[1:])))
    return Covariate(name, np.arange(len(values), dtype=float), rows, list(map(label_of, values)), points)


class OutcomeGrid(NamedTuple):
    """Ascending outcomes. All have probabilities if they are `discrete`, and otherwise only the point `masses` do."""

    values: Floats
    discrete: bool
    masses: Floats


def outcome_grid(conditional: Conditional, y: Any, size: int, include: Any = ()) -> OutcomeGrid:
    """The given outcome values in order, or an even grid over nearly all of every row's distribution."""
    draws, kernel = conditional._draws, conditional._draws.form
    masses = np.array(() if kernel.discrete else kernel.points)
    if y is not None:
        if len(values := np.unique(np.asarray(scores_of(y, draws.term.labels), dtype=float))) < 2:
            raise ValueError("y must hold at least two values of the outcome to draw at.")
        masses = masses[(masses >= values[0]) & (masses <= values[-1])]
    elif isinstance(kernel, Exact):
        values = np.unique(draws.at_means(0, np.empty(0)).atoms)
    else:
        ends = np.median([each.quantiles(np.array([0.002, 0.998])) for each in draws.thinned(20).each()], axis=0)
        span = np.concatenate([ends.ravel(), masses, np.asarray(include, dtype=float)])
        low, high = np.nanmin(span), np.nanmax(span)
        if kernel.discrete:
            values = np.arange(np.floor(low), high + 2, np.ceil((high - low + 1) / size))
            values = values[values <= draws.mixtures(0, slice(0, draws.n_rows)).quantiles(np.ones(1)).max()]
        else:
            values = low + (high - low) * (np.arange(size) + 0.5) / size
    return OutcomeGrid(np.setdiff1d(values, masses), kernel.discrete, masses)
