"""The one record of what was observed in each row, and the checks that are made of it."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from pytensor.graph.basic import Variable

from pymc_dpglm.core import validation
from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.core.domains import Counts, Domain, Line
from pymc_dpglm.core.graphs import known_value
from pymc_dpglm.core.records import Records

_FEWEST_ROWS = 3
_MOST_COPIES = 200_000
_SAS_ZERO = 16.0**-65


Pair: TypeAlias = tuple[Floats, Floats]
_LINE = Line()


class Observations(NamedTuple):
    """What is known of each row's outcome. Made by `of`, with one element a row in every array.

    `recorded` is the outcome as the user has it: a value or its censoring limit, a number of successes, or the middle
    of an interval. It is NaN where missing. A value on one of the `limits` lies there or beyond. The `intervals` mean
    (lower, upper], and are exact where their ends are equal. `weights` are frequency weights, and `positions` place the
    rows in the user's data. Under `truncation` a row was seen only because its outcome lay in that closed interval.

    The rest follows. The outcome lies in the closed interval from `lower` to `upper`. `y` is a finite value that stands
    for it in a first fit: the outcome itself, the finite end or the middle of its interval, or its share of successes.
    """

    support: Domain
    recorded: Floats
    weights: Floats
    positions: Ints
    trials: Floats | None
    limits: Pair | None
    intervals: Pair | None
    truncation: Pair | None
    lower: Floats
    upper: Floats
    y: Floats

    @classmethod
    def of(
        cls,
        recorded: Floats,
        support: Domain = _LINE,
        *,
        weights: Floats | None = None,
        positions: Ints | None = None,
        trials: Floats | None = None,
        limits: Pair | None = None,
        intervals: Pair | None = None,
        truncation: Pair | None = None,
    ) -> "Observations":
        lower, upper = (recorded, recorded) if limits is None else censored_ends(recorded, *limits)
        if intervals is not None:
            lower, upper = closed_ends(*intervals, support)
        with np.errstate(invalid="ignore", divide="ignore"):
            y = np.where(np.isinf(lower), upper, np.where(np.isinf(upper), lower, lower + (upper - lower) / 2))
            y = y if trials is None else y / trials
        if truncation is not None:
            truncation = _closed_window(*truncation, support, y)
        weights = np.ones(len(y)) if weights is None else weights
        positions = np.arange(len(y)) if positions is None else positions
        return cls(support, recorded, weights, positions, trials, limits, intervals, truncation, lower, upper, y)

    @classmethod
    def between(cls, lower: Floats, upper: Floats) -> "Observations":
        """Of outcomes in (lower, upper], where an open end is infinite."""
        with np.errstate(invalid="ignore"):
            middles = (np.where(np.isinf(lower), upper, lower) + np.where(np.isinf(upper), lower, upper)) / 2
        return cls.of(middles, intervals=(lower, upper))

    def updated(self, **changes: Any) -> "Observations":
        """With other values for some of the arguments of `of`."""
        arguments = {name: value for name, value in self._asdict().items() if name not in ("lower", "upper", "y")}
        return self.of(**arguments | changes)

    def take(self, rows: np.ndarray | slice) -> "Observations":
        def taken(part: Any) -> Any:
            return None if part is None else tuple(map(taken, part)) if isinstance(part, tuple) else part[rows]

        return Observations(self.support, *map(taken, self[1:]))

    @property
    def n_rows(self) -> int:
        return len(self.y)

    @property
    def size(self) -> float:
        """The number of observations, counting each row by its weight."""
        return float(self.weights.sum())

    @property
    def records(self) -> Records:
        """The three arrays that a kernel needs."""
        return Records(self.lower, self.upper, self.trials)

    def with_windows(self) -> "Observations":
        """These rows, and after them their windows of truncation as censored rows.

        A truncated row's likelihood is that of the first, within its window, over that of the second.
        """
        assert self.truncation is not None
        inner, twice = (
            in_window(self.lower, self.upper, *self.truncation),
            self.take(np.tile(np.arange(self.n_rows), 2)),
        )
        lower, upper = map(np.concatenate, zip(inner, self.truncation, strict=True))
        return twice._replace(lower=lower, upper=upper, truncation=None)

    @property
    def censored(self) -> np.ndarray:
        return self.lower < self.upper

    @property
    def informative(self) -> np.ndarray:
        """Whether each row says anything: it is not missing, has weight, and has some end."""
        return ~np.isnan(self.y) & (self.weights > 0) & ~((self.lower == -np.inf) & (self.upper == np.inf))

    @property
    def on_bounds(self) -> np.ndarray:
        """Whether each outcome is known to lie on a bound of the support."""
        at_lower, at_upper = self.y <= self.support.lower, self.y >= self.support.upper
        return at_lower & (self.upper < np.inf) | at_upper & (self.lower > -np.inf)

    def repeated(self) -> "Observations":
        """Each row repeated by its weight. Very large weights are scaled down, and the copies keep the total."""
        repeats = np.ceil(self.weights * min(1.0, max(_MOST_COPIES, self.n_rows) / self.size)).astype(int)
        chosen = np.repeat(np.arange(len(repeats)), repeats)
        return self.take(chosen)._replace(weights=(self.weights / repeats)[chosen])

    def checked(self, name: str) -> "Observations":
        """The informative rows, unless the model cannot have given them or they say nothing of a distribution."""
        check_weights(self.weights)
        if self.intervals is not None:
            _check_intervals(name, *self.intervals)
        if self.limits is not None:
            check_limits(name, self.recorded, *self.limits)
        if self.trials is not None:
            check_trials(name, self.recorded, self.trials)
            if self.limits is not None:
                raise ValueError(f"{name} has both trials and censoring, which cannot be combined.")
        _check_values(name, informative := self.take(self.informative))
        check_truncation(name, self)
        return informative


class Data(NamedTuple):
    """Observations, with the columns of their covariates by name."""

    columns: dict[str, Any]
    observations: Observations

    def take(self, rows: Ints) -> "Data":
        """Rows of stacked imputed copies, with all their levels."""
        return Data({name: column[rows] for name, column in self.columns.items()}, self.observations.take(rows))


def censored_ends(y: Any, lower: Any, upper: Any, xp: Any = np) -> tuple[Any, Any]:
    """The ends of each row's record, for arrays or tensors. A value on a limit lies there or beyond."""
    return xp.where(y <= lower, -np.inf, y), xp.where(y >= upper, np.inf, y)


def in_window(lower: Any, upper: Any, start: Any, stop: Any, xp: Any = np) -> tuple[Any, Any]:
    """The part of each record that lies in its window of truncation. The ends cross where none does."""
    return xp.maximum(lower, start), xp.minimum(upper, stop)


def _closed_window(lower: Floats, upper: Floats, support: Domain, y: Floats) -> Pair:
    """A limit on a bound that no outcome takes leaves that bound out, so (0, None) means counts that cannot be zero."""
    if np.isfinite(support.lower) and (lower == support.lower).all() and not (y <= support.lower).any():
        lower = np.nextafter(lower, np.inf)
    if np.isfinite(support.upper) and (upper == support.upper).all() and not (y >= support.upper).any():
        upper = np.nextafter(upper, -np.inf)
    if isinstance(support, Counts):
        lower, upper = np.ceil(lower), np.floor(upper)
    return np.where(lower <= support.lower, -np.inf, lower), np.where(upper >= support.upper, np.inf, upper)


def closed_ends(lower: Floats, upper: Floats, support: Domain) -> Pair:
    """The closed intervals that hold the same outcomes as (lower, upper]. An end outside the support becomes open."""
    exact = lower == upper
    after = np.floor(lower) + 1 if isinstance(support, Counts) else np.nextafter(lower, np.inf)
    lower = np.where(exact, lower, np.where(lower < support.lower, -np.inf, after))
    lower[np.isneginf(after) | (after == -np.finfo(float).max)] = -np.inf
    return lower, np.where(~exact & (upper > support.upper), np.inf, upper)


def as_numbers(what: str, data: Any) -> Floats:
    """Data as float64, with NaN for each missing value."""
    if isinstance(data, Variable):
        values = known_value(data)
        if values is None:
            raise TypeError(f"{what} must be data, but they depend on a random variable.")
        if np.isnan(values).any():
            raise ValueError(f"{what} have missing values inside pm.Data. To impute outcomes pass a plain array.")
        return values.astype(float)
    try:
        if hasattr(data, "isna"):
            return data.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
        return np.ma.filled(np.ma.asarray(data).astype(float), np.nan)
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
            f"(such as {weights[bad][0]:.6g}). A survey's weights go in sampling_weights= of dp.fit. "
            "Precision weights are not supported."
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


def check_truncation(name: str, rows: Observations) -> None:
    if rows.truncation is None:
        return
    if rows.trials is not None:
        raise ValueError(f"{name} has both trials and truncation, which cannot be combined.")
    if np.isnan(rows.recorded[rows.weights > 0]).any() and rows.intervals is None:
        raise ValueError(f"{name} has missing values, which cannot be imputed under truncation. Leave those rows out.")
    (start, stop), (lower, upper) = rows.truncation, in_window(rows.lower, rows.upper, *rows.truncation)
    if (bad := ((lower > upper) | ~(start < stop)) & (rows.weights > 0)).any():
        raise ValueError(
            f"{name} has {_count(int(bad.sum()))} outside the limits of truncation, such as {rows.y[bad][0]:.6g} with "
            f"limits {start[bad][0]:.6g} and {stop[bad][0]:.6g}. Such a row could not have been seen. If values past a "
            "limit were recorded as that limit, pass censoring=."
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


def _check_intervals(name: str, lower: Floats, upper: Floats) -> None:
    if (bad := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        raise ValueError(
            f"The intervals of {name} must have lower at most upper, but {bad.sum()} row(s) have ends such as "
            f"{lower[bad][0]:.6g} and {upper[bad][0]:.6g}. For an open end pass NaN, or -inf below and inf above."
        )


def _check_values(name: str, outcomes: Observations) -> None:
    """Refuse outcomes that the model cannot have given, or that say nothing of a distribution."""
    y, support = outcomes.y, outcomes.support
    if infinite := int(np.isinf(y).sum()):
        raise ValueError(f"{name} has {_count(infinite)} infinite. Correct them, or mark them missing with NaN.")
    if zeros := int(np.isclose(y, _SAS_ZERO, rtol=1e-6, atol=0).sum()):
        raise ValueError(
            f"{name} has {_count(zeros)} of 5.397605e-79, which is how zeros come out of SAS's transport files. Set "
            "them to 0, as with .round(15)."
        )
    below, above = np.isinf(outcomes.lower), np.isinf(outcomes.upper)
    # Rows that are all censored, on both sides and at varied limits, are current status data.
    current_status = min(below.sum(), above.sum(), len(np.unique(y)) if below.any() else 0) >= _FEWEST_ROWS
    if (seen := int(outcomes.weights[~(below | above)].sum())) < _FEWEST_ROWS and not current_status:
        raise ValueError(
            f"{name} has {_count(seen)} observed{' and not censored' * bool(outcomes.censored.any())}, but a DPGLM "
            f"needs at least {_FEWEST_ROWS} rows. Add data, or use a parametric likelihood."
        )
    stated = f"support is {validation.describe(support)}"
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
