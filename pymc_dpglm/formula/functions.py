"""The functions that the code of a formula may call. Loading an untrusted fit runs these and no others."""

import functools
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_dpglm.formula import bases
from pymc_dpglm.formula.columns import as_labels, combinations, days, label

_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_MILLISECONDS_A_DAY = 86_400_000


def _is_text(value: Any) -> bool:
    return isinstance(value, pd.Categorical) or np.asarray(value).dtype.kind not in "biuf"


def as_numbers(value: Any) -> Any:
    """An operand of arithmetic."""
    if isinstance(value, int | float):
        return value
    if _is_text(value):
        raise ValueError("it needs numbers, but is given labels or text")
    return np.asarray(value)


def _texts(value: Any) -> np.ndarray:
    flat = value if isinstance(value, pd.Categorical) else np.ravel(np.array(value, object))
    return np.asarray(as_labels(flat), object).reshape(np.shape(value))


def _ranks(value: Any, levels: pd.Index) -> np.ndarray:
    texts = np.ravel(_texts(value))
    if ((ranks := levels.get_indexer(texts)) < 0).any():
        raise ValueError(f"{texts[ranks < 0][0]!r} is not among the levels {list(levels[:20])}")
    return ranks


def _compare(left: Any, relation: str, right: Any) -> Any:
    """Numbers compare as numbers, labels by their text, and ordered labels by their order."""
    has_text = _is_text(left) or _is_text(right)
    for numbers, text in ((left, right), (right, left)):
        if isinstance(text, str) and not _is_text(numbers) and pd.isna(pd.to_numeric(text, errors="coerce")):
            raise ValueError(f"it compares numbers with the text {text!r}. For a Boolean write TRUE, with no quotes")
    if relation in ("in", "not in"):
        left, right = (_texts(left), _texts(right)) if has_text else (left, right)
        return pd.Series(left).isin(np.ravel(right)).to_numpy() == (relation == "in")
    if relation in ("==", "!="):
        return np.equal(*(map(_texts, (left, right)) if has_text else (left, right))) == (relation == "==")
    if has_text:
        orders = [side.categories for side in (left, right) if isinstance(side, pd.Categorical) and side.ordered]
        if not orders or not orders[0].equals(orders[-1]):
            raise ValueError(f"{relation} needs labels in one order. Write ordered(f, levels=c('low', 'high'))")
        left, right = _ranks(left, orders[0]), _ranks(right, orders[0])
    return _ORDERINGS[relation](left, right)


def _as_numeric(x: Any) -> Any:
    """As in R, ordered labels become their ranks from 1."""
    if isinstance(x, pd.Categorical) and not x.ordered:
        raise ValueError("labels with no order have no numbers. Write ordered(f, levels=c('low', 'high')) inside it")
    return x.codes + 1.0 if isinstance(x, pd.Categorical) else 1.0 * as_numbers(x)


def _days(value: Any, zone: str | None) -> Any:
    """Dates that are written as text become days since 1970."""
    try:
        return days(np.ravel(_texts(value)), zone).reshape(np.shape(value)) if _is_text(value) else value
    except ValueError:
        raise ValueError("a date must be written as in '2020-03-31' or '2020-03-31 14:30'") from None


def _dates(value: Any, zone: str | None) -> pd.Categorical:
    """Days since 1970 become labels, in the order of time."""
    moments, codes = np.unique(np.round(_days(value, zone) * _MILLISECONDS_A_DAY), return_inverse=True)
    times = pd.DatetimeIndex(moments.astype("int64").astype("datetime64[ms]"), tz="UTC").tz_convert(zone)
    merged, levels = pd.factorize(np.array([label(time) for time in times], object))
    return pd.Categorical.from_codes(merged[codes], pd.Index(levels, dtype=object))


def _elementwise(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """With one argument only, since NumPy would write into a second."""
    return lambda x: function(as_numbers(x))


ONE_ARGUMENT = ("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sin", "cos", "tanh", "floor", "sign")
FACTORS = ("C", "factor", "relevel", "_ordered")
LEARNING: dict[str, Callable[..., Any]] = {
    "ns": bases.ns,
    "bs": bases.bs,
    "poly": bases.poly,
    "scale": bases.standardised,
    "center": bases.centred,
    "sd": bases.statistic(functools.partial(np.std, ddof=1)),
    **{name: bases.statistic(getattr(np, name)) for name in ("mean", "median", "min", "max")},
    **dict.fromkeys(("C", "factor", "relevel"), bases.factor),
    "_ordered": bases.ordered_factor,
    "_cut": bases.cut,
    "_quantile": bases.quantile,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **LEARNING,
    **{name: _elementwise(getattr(np, name)) for name in ONE_ARGUMENT},
    "log": lambda x, base=np.e: np.log(as_numbers(x)) / np.log(as_numbers(base)),
    "I": lambda x: x,
    "c": lambda *values: [item for value in values for item in (value if isinstance(value, list) else [value])],
    "Treatment": lambda reference: reference,
    "logit": _elementwise(special.logit),
    "pmin": lambda x, y: np.minimum(x, y),
    "pmax": lambda x, y: np.maximum(x, y),
    "ifelse": lambda test, yes, no: np.where(as_numbers(test), yes, no),
    "_round": lambda x, digits=0: np.round(as_numbers(x), digits),
    "_ceiling": _elementwise(np.ceil),
    "_interaction": lambda *parts: combinations([as_labels(part) for part in parts]),
    "_is_na": lambda x: np.asarray(pd.isna(x)),
    "_as_numeric": _as_numeric,
    "_compare": _compare,
    "_days": _days,
    "_dates": _dates,
}
YIELDING = ("ordered", "cut", "quantile", "round", "ceiling", "interaction")
"""A function of the caller's with one of these names is used in place of ours, which the code calls ``_name``."""
KNOWN = (*(name for name in FUNCTIONS if not name.startswith("_")), *YIELDING, "as.numeric", "is.na")
"""The functions that a user may type."""

# What to write in place of the terms of mgcv, gamlss, rms, survival and brms.
_SMOOTH = "For a curve whose smoothness is learned write s(x), or s(x, by=g) for one in each level of g."
_SURFACE = (
    "A smooth term has one covariate. Write s(x) + s(z), s(x, by=z) for a coefficient of z that varies with x, or "
    "ns(x, df=3) * ns(z, df=3) for a surface."
)
_RANDOM = "For a random effect write (1 | g), or (1 + x | g) with slopes."
_CYCLIC = "For a cycle of length p write sin(2 * pi * x / p) + cos(2 * pi * x / p)."
_OF_OTHER_PACKAGES = {
    ("rcs", "cr", "nsk", "rcspline"): "A restricted cubic spline with k knots is ns(x, df=k - 1). " + _SMOOTH,
    ("pb", "pbm", "pbo", "pbz", "ps", "cs", "scs", "pvc", "fp", "lo", "loess", "pspline", "gp", "hsgp"): _SMOOTH,
    ("te", "ti", "t2"): _SURFACE,
    ("pbc", "cy", "cc"): _CYCLIC,
    ("lsp",): "For a linear spline write bs(x, degree=1, knots=c(...)).",
    ("pol",): "Write poly(x, 2).",
    ("ln",): "Write log(x).",
    ("catg", "scored", "mo"): "Write C(x), which has a coefficient for each level.",
    ("strata", "strat"): (
        "There is no baseline hazard to stratify. Write g as an ordinary term, and pass sigma='g' if its levels differ "
        "in spread too."
    ),
    ("frailty", "random", "re", "gr", "Error"): _RANDOM,
    ("cluster",): "For rows that are alike within a cluster write the random effect (1 | g).",
    ("tt",): "A covariate cannot change with time here, since the model is of the mean time and not of the hazard.",
}
_MGCV_BASES = {
    "re": _RANDOM,
    "fs": "For a curve in each level of g write s(x, by=g).",
    "sz": "For a shared curve, and each level's difference from the first, write s(x) + s(x, by=g).",
    "cc": _CYCLIC,
    "cp": _CYCLIC,
}


def in_place_of_function(name: str) -> str | None:
    return next((advice for names, advice in _OF_OTHER_PACKAGES.items() if name.partition(".")[0] in names), None)


def in_place_of_smooth(arguments: list[str]) -> str | None:
    """For ``s(...)`` with arguments that only another package's has."""
    matches = (re.fullmatch(r"(\w+)\s*=(?!=)\s*(.*)", text) for text in arguments)
    named = {match[1]: match[2] for match in matches if match}
    if "bs" in named:
        return _MGCV_BASES.get(
            named["bs"].strip("\"'"), "Write s(x) with no bs. It is a penalised natural cubic spline."
        )
    if named.keys() & {"df", "fx", "sp", "spar"}:
        return "The smoothness of s(x) is learned. For a fixed number of degrees of freedom write ns(x, df=4)."
    return None
