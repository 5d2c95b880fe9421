"""What goes along a plot's axes: the covariate with its data, and the values of the outcome."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_dpglm.baselines.distributions import Distributions
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.formula.columns import as_labels
from pymc_dpglm.kernels import Exact
from pymc_dpglm.posterior.labels import scores_of
from pymc_dpglm.posterior.prediction import Prediction


def named_values(prediction: Prediction, x: Any, argument: str = "x") -> tuple[str, np.ndarray]:
    """The name of the covariate that `x` stands for, and its value in each row."""
    known = {name: np.asarray(values) for name, values in prediction.covariates.items()}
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
    if values.shape != (prediction.draws.n_rows,):
        raise ValueError(
            f"{argument} needs one value for each of {prediction.draws.n_rows} rows, but has shape {values.shape}."
        )
    name = getattr(x, "name", None)
    return ("x" if argument == "x" else "group") if name is None else str(name), values


class Points(NamedTuple):
    """Data to overlay. Each outcome lies from `lower` to `upper`, and is y if those are equal.

    `areas` are relative to a plain point's.
    """

    x: np.ndarray
    y: Floats
    lower: Floats
    upper: Floats
    areas: Floats


class PlottedCovariate(NamedTuple):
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


def outcome_name(prediction: Prediction) -> str:
    term = prediction.draws.term
    if term.trials is None:
        return term.name
    return "success probability" if prediction.is_of_probability else "successes"


def _points(prediction: Prediction, x: Any, name: str, column: np.ndarray, observed: Any) -> Points | None:
    if observed is not None and observed is not False:
        y = np.asarray(scores_of(observed[1], prediction.draws.term.labels), dtype=float)
        return Points(np.asarray(observed[0]), y, y, y, np.ones(len(y)))
    if observed is False or prediction.data is None:
        return None
    if not (prediction.at_fitted_rows or (isinstance(x, str | None) and name in prediction.data.columns)):
        return None
    columns, fitted = prediction.data
    outcomes = np.where(fitted.informative, [fitted.recorded, fitted.lower, fitted.upper], np.nan)
    for other, values in prediction.covariates.items():
        is_held = other != name and other in columns and len(pd.unique(values)) == 1
        if is_held and (other in prediction.labelled or len(pd.unique(columns[other])) == 2):
            is_alike = np.asarray(as_labels(columns[other])) == as_labels(values)[0]
            outcomes[:, ~is_alike & is_alike.any()] = np.nan
    if fitted.trials is not None:
        if not prediction.is_of_probability:  # The data have other trials than those asked for.
            return None
        outcomes /= np.where(fitted.trials > 0, fitted.trials, np.nan)
    weights = np.ones(fitted.n_rows) if prediction.sampling_weights is None else prediction.sampling_weights
    x = column if prediction.at_fitted_rows else np.asarray(columns[name])
    return Points(x, outcomes[0], outcomes[1], outcomes[2], weights / weights.mean())


def covariate(prediction: Prediction, x: Any, observed: Any) -> PlottedCovariate:
    """The horizontal axis of a curve or a heatmap, which needs one distribution for each of its values."""
    name, column = named_values(prediction, x)
    numeric = column.dtype.kind in "biuf"
    if pd.isna(column).any() or (numeric and np.isinf(column).any()):
        raise ValueError(f"{name} must have no missing or infinite values to serve as an axis.")
    positions, values = pd.factorize(column.astype(float) if numeric else column, sort=numeric)
    rows = np.unique(positions, return_index=True)[1]
    if len(values) < 2:
        raise ValueError(f"{name} has a single value, so there is no curve to draw. Predict at a range of values.")
    first = prediction.draws.mixtures(0, slice(0, len(column)))
    for what, each in (("means", first.means), ("spreads", first.std())):
        if not np.allclose(each, each[rows][positions], rtol=0, atol=1e-8 * np.ptp(each) + 1e-12 * np.abs(each).max()):
            raise ValueError(
                f"Rows with the same {name} have different {what}. Predict with the other covariates held fixed."
            )
    points = _points(prediction, x, name, column, observed)
    if numeric and len(values) > 2:
        return PlottedCovariate(name, values, rows, None, points)
    if points is not None:
        places = pd.Index(values).get_indexer(points.x)
        spread = 0.6 * (np.arange(len(places)) * (np.sqrt(5) - 1) / 2 % 1 - 0.5)
        points = Points(*(part[places >= 0] for part in (places + spread, *points[1:])))
    return PlottedCovariate(name, np.arange(len(values), dtype=float), rows, list(map(label_of, values)), points)


class OutcomeGrid(NamedTuple):
    """Ascending outcomes. All have probabilities if they are `discrete`, and otherwise only the point `masses` do."""

    values: Floats
    discrete: bool
    masses: Floats


def _bulk(mixtures: Distributions, masses: Floats) -> Floats:
    """(rows, 2): quantiles that hold nearly all of each distribution, and most of what its point masses leave."""
    rest = 1 - mixtures.pdf(masses).sum(axis=1).min() if len(masses) else 1.0
    tail = np.clip(0.05 * rest, 1e-9, 0.002)
    return mixtures.quantiles(np.array([tail, 1 - tail]))


def _end_of_follow_up(prediction: Prediction) -> float:
    """The last record, if it is censored. Beyond it a curve would show only the prior."""
    if prediction.data is None:
        return np.inf
    rows = prediction.data.observations
    last = rows.lower.argmax()
    return float(rows.lower[last]) if np.isinf(rows.upper[last]) else np.inf


def outcome_grid(prediction: Prediction, y: Any, size: int, include: Any = ()) -> OutcomeGrid:
    """The given outcome values in order, or an even grid over nearly all that is known of each distribution."""
    draws, kernel = prediction.draws, prediction.draws.kernel
    masses = np.array(() if kernel.discrete else kernel.points)
    if y is not None:
        if len(values := np.unique(np.asarray(scores_of(y, draws.term.labels), dtype=float))) < 2:
            raise ValueError("y must hold at least two values of the outcome to draw at.")
        masses = masses[(masses >= values[0]) & (masses <= values[-1])]
    elif isinstance(kernel, Exact):
        values = np.unique(draws.baseline_and_scale(0)[0][0])
    else:
        ends = np.median([_bulk(each, masses) for each in draws.thinned(20).each()], axis=0)
        span = np.concatenate([ends.ravel(), masses, np.asarray(include, dtype=float)])
        low, high = np.nanmin(span), np.nanmax(span)
        if low < (follow_up := _end_of_follow_up(prediction)) < high:
            high = follow_up
        if kernel.discrete:
            values = np.arange(np.floor(low), high + 2, np.ceil((high - low + 1) / size))
            values = values[values <= draws.mixtures(0, slice(0, draws.n_rows)).quantiles(np.ones(1)).max()]
        else:
            values = low + (high - low) * (np.arange(size) + 0.5) / size
    return OutcomeGrid(np.setdiff1d(values, masses), kernel.discrete, masses)
