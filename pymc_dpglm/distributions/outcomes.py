"""Checks of the observed outcomes, made when the model is built."""

from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_dpglm import checks
from pymc_dpglm.graphs import known_value
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.domains import Domain

_FEWEST_ROWS = 3


def as_outcomes(name: str, observed: Any) -> Floats:
    """The observed values as float64, with NaN for each missing one."""
    if isinstance(observed, Variable):
        values = known_value(observed)
        if values is None:
            raise TypeError(f"The observed values of {name} must be data, but they depend on a random variable.")
        if np.isnan(values).any():
            raise ValueError(f"{name} has missing values inside pm.Data. To impute them pass a plain array.")
        return values.astype(float)
    try:
        if hasattr(observed, "isna"):
            return observed.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
        return np.ma.filled(np.ma.asarray(observed).astype(float), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"The observed values of {name} must be numbers: {error}") from None


def _count(number: int) -> str:
    return f"{number} value{'s' * (number != 1)}"


def check_outcomes(name: str, outcomes: Floats, support: Domain, *, allow_bounds: bool) -> None:
    """Refuse outcomes that the model cannot have given, or that say nothing of a distribution."""
    y = outcomes[~np.isnan(outcomes)]
    if infinite := int(np.isinf(y).sum()):
        raise ValueError(f"{name} has {_count(infinite)} infinite. Correct them, or mark them missing with NaN.")
    if len(y) < _FEWEST_ROWS:
        raise ValueError(
            f"{name} has {_count(len(y))} observed, but a DPGLM needs at least {_FEWEST_ROWS} rows. "
            "Add data, or use a parametric likelihood."
        )
    stated = f"support is {checks.describe(support)}"
    if above := int((y > support.upper).sum()):
        percentages = (support.lower, support.upper) == (0, 1) and y.max() <= 100
        advice = "For percentages pass support=(0, 100)." if percentages else "Correct them or widen the support."
        raise ValueError(
            f"{name} has {_count(above)} above {support.upper:.12g} (the largest is {y.max():.12g}), "
            f"but {stated}. {advice}"
        )
    if below := int((y < support.lower).sum()):
        raise ValueError(
            f"{name} has {_count(below)} below {support.lower:.12g} (the smallest is {y.min():.12g}), "
            f"but {stated}. Correct them or widen the support."
        )
    for bound in () if allow_bounds else (support.lower, support.upper):
        if on_bound := int((y == bound).sum()):
            raise ValueError(
                f"{name} has {_count(on_bound)} exactly on the bound {bound:.12g}, where Beta and Gamma kernels "
                "have no density. Widen the support, or pass a kernel that crosses bounds, such as kernels.Normal."
            )
    if y.min() == y.max():
        raise ValueError(
            f"{name} is constant (every value is {y[0]:.12g}), so it has no distribution to learn. "
            "Check that this is the right column."
        )


def check_shapes(name: str, mu_shape: tuple[int, ...], outcome_shape: tuple[int, ...], declared: Any) -> None:
    """Refuse a mean, or a declared shape, that does not match the outcomes."""
    trailing = zip(reversed(mu_shape), reversed(outcome_shape), strict=False)
    if len(mu_shape) > len(outcome_shape) or any(length not in (1, wanted) for length, wanted in trailing):
        raise ValueError(
            f"mu has shape {mu_shape}, but {name} is observed with shape {outcome_shape}. "
            "Give one mean for each outcome, or one for all."
        )
    if declared is not None and tuple(declared) != outcome_shape:
        raise ValueError(
            f"The shape or dims of {name} give {tuple(declared)}, but it is observed with shape {outcome_shape}."
        )
