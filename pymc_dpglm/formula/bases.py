"""Functions of a formula that learn from the fitted data. What they learn goes into `state`, and serves ever after."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pymc_dpglm import checks
from pymc_dpglm.formula.columns import as_labels, label
from pymc_dpglm.numerics.compiling import Floats

State = dict[str, Any]


def _knots(x: Floats, count: int | None, inner: Any, boundary: Any, degree: int) -> list[float]:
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
    if not state:
        checks.whole("degree", degree, 1)
        count = None if df is None else checks.whole("df", df, degree) - degree
        state["knots"] = _knots(x, count, knots, boundary_knots, degree)
    return _b_splines(state["knots"], degree)(x)


def ns(x: Floats, df: Any = None, knots: Any = None, boundary_knots: Any = None, *, state: State) -> Any:
    """R's natural cubic splines, which are straight past the boundary knots."""
    if not state:
        state["knots"] = _knots(x, None if df is None else checks.whole("df", df, 1) - 1, knots, boundary_knots, 3)
    splines, ends = _b_splines(state["knots"], 3), np.array(state["knots"])[[0, -1]]
    straight_at_ends = np.linalg.qr(splines(ends, 2).T, mode="complete")[0][:, 2:]
    nearest = x.clip(*ends)
    return (splines(nearest) + (x - nearest)[:, None] * splines(nearest, 1)) @ straight_at_ends


def poly(x: Floats, degree: int = 1, raw: bool = False, *, state: State) -> Any:
    """R's polynomials, orthonormal on the fitted data."""
    powers = np.arange(checks.whole("degree", degree, 1) + 1)
    if raw:
        return x[:, None] ** powers[1:]
    if not state:
        if len(np.unique(x)) <= degree:
            raise ValueError(f"degree must be less than the {len(np.unique(x))} distinct values")
        root = np.linalg.qr(((x[:, None] - x.mean()) / x.std()) ** powers, mode="r")
        state.update(mean=x.mean(), sd=x.std(), rotation=np.linalg.inv(root) * np.sign(np.diag(root)))
    return ((x[:, None] - state["mean"]) / state["sd"]) ** powers @ state["rotation"][:, 1:]


def statistic(function: Callable[[Floats], Any]) -> Callable[..., float]:
    def of_fitted(x: Floats, *, state: State) -> float:
        if not state:
            state["value"] = float(function(x))
        return state["value"]

    return of_fitted


def standardised(x: Floats, center: bool = True, scale: bool = True, *, state: State) -> Floats:
    if not state:
        middle = x.mean() if center else 0.0
        state.update(middle=middle, unit=np.sqrt(((x - middle) ** 2).sum() / (len(x) - 1)) if scale else 1.0)
    return (x - state["middle"]) / state["unit"]


def centred(x: Floats, *, state: State) -> Floats:
    return standardised(x, scale=False, state=state)


def factor(x: Any, ref: Any = None, levels: Any = None, *, state: State) -> pd.Categorical:
    """Labels, with `levels` in their order, or with the reference level first."""
    labels = as_labels(x)
    if isinstance(ref, list | tuple | np.ndarray):  # R's second argument.
        ref, levels = None, ref
    seen, first = list(labels.categories), [label(level) for level in ([] if levels is None else levels)]
    if not state:
        if first and (left_out := [level for level in seen if level not in first]):
            raise ValueError(f"levels leaves out {left_out[0]!r}")
        if ref is not None and label(ref) not in seen:
            raise ValueError(f"the reference {ref!r} is not among the levels {seen[:20]}")
        state["checked"] = True
    order = dict.fromkeys([*([] if ref is None else [label(ref)]), *first, *seen])
    return labels.reorder_categories([level for level in order if level in seen])
