"""Functions of a formula that learn from the fitted data. What they learn goes into `state`, and serves ever after."""

import itertools
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.formula.columns import as_labels, label
from pymc_dpglm.formula.limits import most_columns

State = dict[str, Any]


def _size(name: str, value: Any, least: int, x: Floats) -> int:
    """A number of columns to be made of `x`, checked before they are."""
    if not isinstance(x, np.ndarray) or x.ndim != 1 or x.dtype.kind not in "biuf":
        raise ValueError("it needs one number a row")
    if not (isinstance(value, numbers.Real) and least <= value and value % 1 == 0):  # type: ignore[operator]
        raise ValueError(f"{name} must be a whole number from {least} up")
    if value > most_columns(len(x)):  # type: ignore[operator]
        raise ValueError(f"{name} is {value:,}, but the limit is {most_columns(len(x))} columns")
    return int(value)  # type: ignore[call-overload]


def _knots(x: Floats, count: int | None, inner: Any, boundary: Any, degree: int) -> list[float]:
    _size("the number of knots", 0 if inner is None else np.size(inner), 0, x)
    low, high = (x.min(), x.max()) if boundary is None else sorted(boundary)
    if inner is None:
        inner = np.quantile(x[(x >= low) & (x <= high)], np.linspace(0, 1, (count or 0) + 2)[1:-1])
    elif count is not None and count != np.size(inner):
        raise ValueError("df does not match the number of knots. Give only one of them")
    knots = np.array([low, *np.sort(np.ravel(inner)), high], dtype=float)
    if not (np.diff(knots) > 0).all():
        raise ValueError(f"its knots, with the boundary, are {knots.tolist()}, and must rise. Lower df, or pass knots")
    return np.pad(knots, degree, mode="edge").tolist()


def _b_splines(knots: list[float], degree: int) -> Any:
    from scipy.interpolate import BSpline

    return BSpline(knots, np.eye(len(knots) - degree - 1)[:, 1:], degree)


def bs(
    x: Floats, df: Any = None, knots: Any = None, degree: int = 3, boundary_knots: Any = None, *, state: State
) -> Any:
    """R's B-splines. Past the boundary knots their polynomials go on."""
    degree = _size("degree", degree, 1, x)
    if not state:
        count = None if df is None else _size("df", df, degree, x) - degree
        state["knots"] = _knots(x, count, knots, boundary_knots, degree)
    return _b_splines(state["knots"], degree)(x)


def ns(x: Floats, df: Any = None, knots: Any = None, boundary_knots: Any = None, *, state: State) -> Any:
    """R's natural cubic splines, which are straight past the boundary knots."""
    if not state:
        state["knots"] = _knots(x, None if df is None else _size("df", df, 1, x) - 1, knots, boundary_knots, 3)
    splines, ends = _b_splines(state["knots"], 3), np.array(state["knots"])[[0, -1]]
    straight_at_ends = np.linalg.qr(splines(ends, 2).T, mode="complete")[0][:, 2:]
    nearest = x.clip(*ends)
    return (splines(nearest) + (x - nearest)[:, None] * splines(nearest, 1)) @ straight_at_ends


def poly(x: Floats, degree: int = 1, raw: bool = False, *, state: State) -> Any:
    """R's polynomials, orthonormal on the fitted data."""
    powers = np.arange(_size("degree", degree, 1, x) + 1)
    if raw:
        return x[:, None] ** powers[1:]
    if not state:
        if len(np.unique(x)) <= degree:
            raise ValueError(f"degree must be less than the {len(np.unique(x))} distinct values")
        root = np.linalg.qr(((x[:, None] - x.mean()) / x.std()) ** powers, mode="r")
        rotation = np.linalg.inv(root) * np.sign(np.diag(root))
        state.update(mean=float(x.mean()), sd=float(x.std()), rotation=rotation.tolist())
    return ((x[:, None] - state["mean"]) / state["sd"]) ** powers @ np.array(state["rotation"])[:, 1:]


def statistic(function: Callable[[Floats], Any]) -> Callable[..., float]:
    def of_fitted(x: Floats, *, state: State) -> float:
        if not state:
            state["value"] = float(function(x))
        return state["value"]

    return of_fitted


def quantile(x: Floats, probs: Any, *, state: State) -> Any:
    if not state:
        state["value"] = np.quantile(x, probs).tolist()
    return state["value"]


def standardised(x: Floats, center: Any = True, scale: Any = True, *, state: State) -> Floats:
    """R's `scale`. `center` and `scale` are each a number, or say whether to learn one."""
    if not state:
        if isinstance(x, pd.Categorical):
            raise ValueError("it needs numbers, but is given labels or text")
        if np.ndim(center) or np.ndim(scale):
            raise ValueError("center and scale must each be one number, TRUE or FALSE")
        middle = x.mean(axis=0) if center is True else np.float64(center)
        spread = np.sqrt(((x - middle) ** 2).sum(axis=0) / (len(x) - 1))
        unit = spread if scale is True else np.float64(1 if scale is False else scale)
        state.update(middle=middle.tolist(), unit=unit.tolist())
    return (x - np.array(state["middle"])) / np.array(state["unit"])


def centred(x: Floats, *, state: State) -> Floats:
    return standardised(x, scale=False, state=state)


def factor(
    x: Any,
    ref: Any = None,
    levels: Any = None,
    labels: Any = None,
    *,
    ordered: bool = False,
    contrast: Any = None,
    state: State,
) -> pd.Categorical:
    """Labels, with `levels` in their order, or with the reference level first. The design reads `contrast`."""
    if isinstance(ref, list | tuple | np.ndarray):  # R's order of arguments is x, levels, labels.
        ref, levels, labels = None, ref, labels if levels is None else levels
    values = as_labels(x)
    seen, first = list(values.categories), [label(level) for level in ([] if levels is None else levels)]
    if not state:
        if first and (left_out := [level for level in seen if level not in first]):
            raise ValueError(f"levels leaves out {left_out[0]!r}")
        if ref is not None and label(ref) not in seen:
            raise ValueError(f"the reference {ref!r} is not among the levels {seen[:20]}")
        state["checked"] = True
        if labels is not None or ordered:
            state["levels"] = first or seen
    order = list(dict.fromkeys([*([] if ref is None else [label(ref)]), *state.get("levels", first), *seen]))
    if "levels" not in state:
        return values.reorder_categories([level for level in order if level in values.categories])
    if unknown := [level for level in seen if level not in state["levels"]]:
        raise ValueError(f"{unknown[0]!r} is not among the levels {state['levels'][:20]}")
    values = values.set_categories(order, ordered=bool(ordered))
    if labels is not None and len(labels) != len(order):
        raise ValueError(f"it has {len(labels)} labels for the {len(order)} levels {order[:20]}")
    return (
        values
        if labels is None
        else values.rename_categories(dict(zip(state["levels"], map(label, labels), strict=True)))
    )


def ordered_factor(x: Any, levels: Any = None, labels: Any = None, *, state: State) -> pd.Categorical:
    return factor(x, levels=levels, labels=labels, ordered=True, state=state)


def cut(
    x: Floats, breaks: Any, labels: Any = None, include_lowest: bool = False, right: bool = True, *, state: State
) -> pd.Categorical:
    """R's `cut`. A number of intervals divides the fitted range evenly, and widens it by a thousandth at each end."""
    if not state:
        if np.ndim(breaks):
            edges = np.sort(np.array(breaks, float))
        else:
            edges = np.linspace(x.min(), x.max(), _size("the number of intervals", breaks, 2, x) + 1)
            edges[[0, -1]] += np.ptp(x) * np.array([-1e-3, 1e-3])
        if len(edges) < 2 or not (np.diff(edges) > 0).all():
            raise ValueError("it needs two or more distinct breaks")
        state["breaks"] = edges.tolist()
    edges = state["breaks"]
    codes = np.searchsorted(edges, x, "left" if right else "right") - 1
    if include_lowest:
        codes[x == edges[0]], codes[x == edges[-1]] = 0, len(edges) - 2
    if (outside := (codes < 0) | (codes > len(edges) - 2)).any():
        raise ValueError(f"{x[outside][0]:g} lies in no interval. Widen the breaks, or pass include.lowest=TRUE")
    if labels is None or labels is False:
        digits = next(digits for digits in range(3, 18) if len({f"{edge:.{digits}g}" for edge in edges}) == len(edges))
        pairs = [f"{low:.{digits}g},{high:.{digits}g}" for low, high in itertools.pairwise(edges)]
        names = [f"({pair}]" if right else f"[{pair})" for pair in pairs]
        if include_lowest:
            end = 0 if right else -1
            names[end] = f"[{pairs[end]}]"
    elif len(names := [label(name) for name in labels]) != len(edges) - 1:
        raise ValueError(f"it has {len(names)} labels for {len(edges) - 1} intervals")
    return codes + 1.0 if labels is False else pd.Categorical.from_codes(codes, pd.Index(names, dtype=object))
