"""The observed outcomes, with their weights and censoring, and the checks made of them when the model is built."""

from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_dpglm import checks
from pymc_dpglm.graphs import known_value
from pymc_dpglm.kernels.records import Records
from pymc_dpglm.numerics.compiling import Floats, Ints
from pymc_dpglm.numerics.domains import Counts, Domain

_FEWEST_ROWS = 3
_MOST_COPIES = 200_000


class Outcomes(NamedTuple):
    """The rows that are neither missing nor of zero weight. `rows` index the flattened array of this `shape`.

    A row's outcome lies from `lower` to `upper`. `y` is a finite value that stands for it in a first fit: the outcome
    itself, its censoring limit, the middle of its interval, or its share of successes among its `trials`.
    """

    shape: tuple[int, ...]
    rows: Ints
    y: Floats
    lower: Floats
    upper: Floats
    weights: Floats
    trials: Floats | None = None

    @classmethod
    def of(cls, records: Records, weights: Floats, shape: tuple[int, ...] | None = None) -> "Outcomes":
        """From flat arrays, in which a missing outcome has NaN for its ends."""
        (lower, upper, trials), size = records, len(weights)
        with np.errstate(invalid="ignore", divide="ignore"):
            y = np.where(np.isinf(lower), upper, np.where(np.isinf(upper), lower, lower + (upper - lower) / 2))
            y = y if trials is None else y / trials
        whole = cls((size,) if shape is None else shape, np.arange(size), y, lower, upper, weights, trials)
        return whole.take(~np.isnan(y) & (weights > 0) & ~((lower == -np.inf) & (upper == np.inf)))

    def take(self, chosen: np.ndarray) -> "Outcomes":
        columns: Any = (None if column is None else column[chosen] for column in self[1:])
        return Outcomes(self.shape, *columns)

    @property
    def censored(self) -> np.ndarray:
        return self.lower < self.upper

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
        return (self.y <= support.lower) & (self.upper < np.inf) | (self.y >= support.upper) & (self.lower > -np.inf)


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
    below, above = np.isinf(outcomes.lower), np.isinf(outcomes.upper)
    # Rows that are all censored, on both sides and at varied limits, are current status data.
    current_status = min(below.sum(), above.sum(), len(np.unique(y)) if below.any() else 0) >= _FEWEST_ROWS
    if (seen := int(outcomes.weights[~(below | above)].sum())) < _FEWEST_ROWS and not current_status:
        raise ValueError(
            f"{name} has {_count(seen)} observed{' and not censored' * bool(outcomes.censored.any())}, but a DPGLM "
            f"needs at least {_FEWEST_ROWS} rows. Add data, or use a parametric likelihood."
        )
    stated = f"support is {checks.describe(support)}"
    if too_high := int((y > support.upper).sum()):
        percentages = (support.lower, support.upper) == (0, 1) and y.max() <= 100
        advice = "For percentages pass support=(0, 100)." if percentages else "Correct them or widen the support."
        raise ValueError(
            f"{name} has {_count(too_high)} above {support.upper:.12g} (the largest is {y.max():.12g}), "
            f"but {stated}. {advice}"
        )
    if too_low := int((y < support.lower).sum()):
        raise ValueError(
            f"{name} has {_count(too_low)} below {support.lower:.12g} (the smallest is {y.min():.12g}), "
            f"but {stated}. Correct them or widen the support."
        )
    if isinstance(support, Counts) and (fractional := (y != np.floor(y)) & (below | above | ~outcomes.censored)).any():
        raise ValueError(
            f"{name} has {_count(fractional.sum())} with a fraction (such as {y[fractional][0]:.12g}), but {stated}. "
            "For a rate, pass the counts and put the log exposure in the mean. Otherwise pass support=(0, None)."
        )
    if y.min() == y.max():
        raise ValueError(
            f"{name} is constant (every value is {y[0]:.12g}), so it has no distribution to learn. "
            "Check that this is the right column."
        )


def check_trials(name: str, successes: Floats, trials: Floats) -> None:
    if (bad := ~(np.isfinite(trials) & (trials >= 0) & (trials == np.floor(trials)))).any():
        raise ValueError(
            f"The trials of {name} must be whole numbers from 0 up, but {bad.sum()} are not "
            f"(such as {trials[bad][0]:.6g})."
        )
    if (bad := (successes < 0) | (successes > trials) | (successes > np.floor(successes))).any():
        raise ValueError(
            f"With trials, {name} counts successes: whole numbers from 0 to the trials. It has "
            f"{_count(int(bad.sum()))} such as {successes[bad][0]:.6g} out of {trials[bad][0]:.6g}. "
            "For a proportion, pass it times the trials."
        )


def interval_records(name: str, lower: Floats, upper: Floats, support: Domain) -> Records:
    """From ends that mean (lower, upper], are equal for an exact outcome, and are NaN or infinite where open."""
    lower, upper = np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
    if (bad := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        raise ValueError(
            f"The intervals of {name} must have lower at most upper, but {bad.sum()} row(s) have ends such as "
            f"{lower[bad][0]:.6g} and {upper[bad][0]:.6g}. For an open end pass NaN, or -inf below and inf above."
        )
    exact = lower == upper
    after = np.floor(lower) + 1 if isinstance(support, Counts) else np.nextafter(lower, np.inf)
    lower = np.where(exact, lower, np.where(lower < support.lower, -np.inf, after))
    lower[np.isneginf(after) | (after == -np.finfo(float).max)] = -np.inf
    return Records(lower, np.where(~exact & (upper > support.upper), np.inf, upper))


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
