"""The observed outcomes, with their weights and censoring, and the checks made of them when the model is built."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_dpglm import checks
from pymc_dpglm.graphs import known_value
from pymc_dpglm.numerics.compiling import Floats, Ints
from pymc_dpglm.numerics.domains import Counts, Domain, Interval

_FEWEST_ROWS = 3
_MOST_COPIES = 200_000


class Outcomes(NamedTuple):
    """The rows that are neither missing nor of zero weight. `rows` index the flattened array of this `shape`."""

    shape: tuple[int, ...]
    rows: Ints
    y: Floats
    sides: Floats
    weights: Floats

    def take(self, chosen: np.ndarray) -> "Outcomes":
        return Outcomes(self.shape, *(column[chosen] for column in self[1:]))

    @property
    def size(self) -> float:
        return float(self.weights.sum())

    def copies(self) -> "Outcomes":
        """Each row repeated by its weight. Very large weights are scaled down, and the copies keep the total."""
        repeats = np.ceil(self.weights * min(1.0, max(_MOST_COPIES, len(self.y)) / self.size)).astype(int)
        chosen = np.repeat(np.arange(len(repeats)), repeats)
        return self.take(chosen)._replace(weights=(self.weights / repeats)[chosen])

    def on_bounds(self, support: Domain) -> np.ndarray:
        """Whether each outcome is known to lie on a bound."""
        return ((self.y == support.lower) & (self.sides <= 0)) | ((self.y == support.upper) & (self.sides >= 0))


def as_numbers(what: str, given: Any) -> Floats:
    """Data as float64, with NaN for each missing value."""
    if isinstance(given, Variable):
        values = known_value(given)
        if values is None:
            raise TypeError(f"{what} must be data, but they depend on a random variable.")
        if np.isnan(values).any():
            raise ValueError(f"{what} have missing values inside pm.Data. To impute outcomes pass a plain array.")
        return values.astype(float)
    try:
        if hasattr(given, "isna"):
            return given.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
        return np.ma.filled(np.ma.asarray(given).astype(float), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} must be numbers: {error}") from None


def _count(number: int) -> str:
    return f"{number} value{'s' * bool(number != 1)}"


def one_a_row(what: str, values: Any, shape: tuple[int, ...]) -> Floats:
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise ValueError(f"{what} have shape {values.shape}, but the outcomes have shape {shape}.") from None


def check_weights(weights: Floats) -> None:
    if (bad := ~(np.isfinite(weights) & (weights >= 0) & (weights == np.floor(weights)))).any():
        raise ValueError(
            f"weights count the copies of each row, so they must be whole numbers from 0 up, but {bad.sum()} are not "
            f"(such as {weights[bad][0]:.6g}). Sampling weights and precision weights are not supported."
        )


def check_limits(name: str, y: Floats, lower: Floats, upper: Floats) -> None:
    if np.isnan(y).any():
        raise ValueError(f"{name} has missing values, which PyMC cannot impute under censoring. Leave those rows out.")
    if (crossed := ~(lower < upper)).any():
        raise ValueError(
            f"The censoring limits of {name} must have lower below upper, but {crossed.sum()} row(s) have limits such "
            f"as {lower[crossed][0]:.6g} and {upper[crossed][0]:.6g}. For no limit pass None, -inf or inf, not NaN."
        )
    if (outside := (y < lower) | (y > upper)).any():
        raise ValueError(
            f"{name} has {_count(int(outside.sum()))} beyond its censoring limits (such as {y[outside][0]:.6g}). "
            "Record a censored outcome as its limit."
        )


def check_outcomes(name: str, outcomes: Outcomes, support: Domain) -> None:
    """Refuse outcomes that the model cannot have given, or that say nothing of a distribution."""
    y = outcomes.y
    if infinite := int(np.isinf(y).sum()):
        raise ValueError(f"{name} has {_count(infinite)} infinite. Correct them, or mark them missing with NaN.")
    if (seen := int(outcomes.weights[outcomes.sides == 0].sum())) < _FEWEST_ROWS:
        raise ValueError(
            f"{name} has {_count(seen)} observed{' and not censored' * bool(outcomes.sides.any())}, but a DPGLM needs "
            f"at least {_FEWEST_ROWS} rows. Add data, or use a parametric likelihood."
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
    if isinstance(support, Counts) and (fractional := y != np.floor(y)).any():
        raise ValueError(
            f"{name} has {_count(fractional.sum())} with a fraction (such as {y[fractional][0]:.12g}), but {stated}. "
            "For a rate, pass the counts and put the log exposure in the mean. Otherwise pass support=(0, None)."
        )
    if y.min() == y.max():
        raise ValueError(
            f"{name} is constant (every value is {y[0]:.12g}), so it has no distribution to learn. "
            "Check that this is the right column."
        )


def hint_if_whole(name: str, outcomes: Outcomes, support: Domain) -> None:
    """Few distinct whole numbers fit as a continuous outcome, but better as what they are."""
    y = outcomes.y
    if y.min() >= 0 and (y == np.floor(y)).all() and len(np.unique(y)) <= min(outcomes.size / 2, 200):
        advice = "For a finite scale pass kernel=kernels.Exact()."
        advice = advice if isinstance(support, Interval) else f'For counts pass support="count". {advice}'
        warnings.warn(f"{name} holds only whole numbers, but is modelled as continuous. {advice}", stacklevel=5)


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
