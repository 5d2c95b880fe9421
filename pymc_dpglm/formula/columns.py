"""Columns of a user's data frame, as arrays of numbers or of labels. Rows are known by position alone."""

import datetime
import difflib
import numbers
import re
from collections.abc import Collection, Iterable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

Column: TypeAlias = np.ndarray | pd.Categorical
Columns: TypeAlias = dict[str, Column]

_NUMBER = re.compile(r"[<>≤≥(]?\s*[$€£]?\s*[-+\u2212]?[$€£]?\s*[.,]?\d[\d.,'\s]*(?:[eE][-+]?\d+)?\s*[%$€£)]?")
_NOTHING = {"", ".", "-", "--", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "missing"}
_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}\b|\d{1,2}[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}$|[A-Za-z]{3,9}\.? \d{1,2}, \d{4}"
)
_MOST_NUMBERED_CATEGORIES, _MOST_DATES_AS_LEVELS = 30, 12
_DAY = pd.Timedelta(days=1)


class ColumnType(NamedTuple):
    """What a column was before it became numbers or labels: boolean, date, ordered, categorical or other.

    An ordered column has all its `levels`, used or not, and dates may have a time `zone`.
    """

    name: str
    levels: list[str] | None = None
    zone: str | None = None


def label(value: Any) -> str:
    """The same text for 308, 308.0 and "308". A time at midnight is its date."""
    if isinstance(value, datetime.datetime):
        return str(value.replace(tzinfo=None)).removesuffix(" 00:00:00")
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value) if whole or isinstance(value, bool | np.bool_) else value)


def as_labels(values: Any) -> pd.Categorical:
    """With the levels that occur: in a categorical's own order, and otherwise sorted."""
    categorical = pd.Categorical(values).remove_unused_categories()
    codes, levels = pd.factorize(np.array([label(level) for level in categorical.categories], object))
    return pd.Categorical.from_codes(np.append(codes, -1)[categorical.codes], pd.Index(levels, dtype=object))


def days(dates: Any, zone: str | None = None) -> np.ndarray:
    """Days since 1970, as R counts them. Times that name no zone are in `zone`, or else in UTC."""
    times = pd.DatetimeIndex(pd.to_datetime(dates, format="ISO8601"))
    times = times.tz_localize(zone or "UTC") if times.tz is None else times
    return np.asarray((times.tz_convert(None).to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "D"))


def combinations(parts: list[pd.Categorical]) -> pd.Categorical:
    """One label for each combination that occurs, joined by colons. A colon within a label is escaped."""
    if len(parts) == 1:
        return parts[0]
    texts = [[level.replace("\\", "\\\\").replace(":", "\\:") for level in part.categories] for part in parts]
    seen, codes = np.unique([part.codes for part in parts], axis=1, return_inverse=True)
    levels = [":".join(own[code] for own, code in zip(texts, row, strict=True)) for row in seen.T]
    return pd.Categorical.from_codes(codes.ravel(), levels)


def take(columns: Columns, rows: np.ndarray) -> Columns:
    """Some rows, without the levels that they lack."""
    taken = {name: column[rows] for name, column in columns.items()}
    return {name: as_labels(each) if isinstance(each, pd.Categorical) else each for name, each in taken.items()}


def no_column(name: str, available: Iterable[str]) -> ValueError:
    by_folded = {column.casefold().strip(): column for column in available}
    near = difflib.get_close_matches(name.casefold(), by_folded, 1)
    shown = ", ".join(map(repr, list(by_folded.values())[:20])) + ", ..." * (len(by_folded) > 20)
    advice = f"It has: {shown}."
    if any(name in re.split(r"[\"' ]*[;,|\t][\"' ]*", column) for column in by_folded.values()):
        advice += " Was the file read with the wrong separator? Pass sep= to read_csv."
    elif near:
        advice = f"Did you mean {(meant := by_folded[near[0]])!r}?"
        if meant != meant.strip():
            advice += " Remove its spaces with data.rename(columns=str.strip), or pass skipinitialspace= to read_csv."
        elif not meant.replace(".", "_").isidentifier():
            advice += " In a formula, put it in backticks."
    elif len(by_folded) == 1 or 2 * sum(key.startswith("unnamed:") for key in by_folded) >= len(by_folded):
        advice += " If the file has a title above its header, pass skiprows= to read_csv. Check sep= too."
    return ValueError(f"The data have no column {name!r}. {advice}")


def _from_polars(column: Any) -> pd.Series:
    if column.dtype.is_numeric():
        return pd.Series(column.to_numpy())
    levels = getattr(column.dtype, "categories", None) if type(column.dtype).__name__ == "Enum" else None
    values = column.to_list()
    return pd.Series(values if levels is None else pd.Categorical(values, levels.to_list(), ordered=True))


def _from_arrow(series: pd.Series) -> pd.Series:
    """Arrow's categoricals are dictionaries, whose levels and order pandas keeps only when it converts them."""
    is_dictionary = isinstance(series.dtype, pd.ArrowDtype) and hasattr(series.dtype.pyarrow_dtype, "ordered")
    return series.array.__arrow_array__().to_pandas() if is_dictionary else series


def _by_position(column: Any) -> Any:
    """A value in a dict of columns, without any index but with its type."""
    package = type(column).__module__.partition(".")[0]
    if package == "polars":
        column = _from_polars(column)
    elif package == "pyarrow" and hasattr(column, "to_pandas"):
        column = column.to_pandas()
    return getattr(column, "array", column)


def _type_of(series: pd.Series) -> ColumnType:
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = list(dict.fromkeys(map(label, series.cat.categories)))
        return ColumnType("ordered", levels) if series.cat.ordered else ColumnType("categorical")
    inferred = pd.api.types.infer_dtype(series, skipna=True)
    if series.dtype.kind == "M" or inferred in ("date", "datetime", "datetime64"):
        zone = getattr(next(iter(series.dropna()), None), "tzinfo", None)
        return ColumnType("date", zone=zone and str(zone))
    return ColumnType("boolean" if inferred == "boolean" else "other")


def _from_series(name: str, series: pd.Series) -> Column:
    if isinstance(series.dtype, pd.CategoricalDtype):
        return as_labels(series.array)
    is_present = series.notna().to_numpy()
    present, values = series[is_present], np.full(len(series), np.nan)
    if series.dtype.kind in "iu" and is_present.all():
        return series.to_numpy(np.int64, copy=True)  # A long ID would lose digits as a float.
    kinds = set() if series.dtype.kind in "biuf" else set(map(type, present))
    if all(issubclass(kind, numbers.Real | Decimal | np.bool_) for kind in kinds):
        values[is_present] = present.to_numpy(float)
    elif all(issubclass(kind, datetime.date | np.datetime64) for kind in kinds):
        values[is_present] = days(present)
    elif all(issubclass(kind, datetime.timedelta) for kind in kinds):
        values[is_present] = pd.to_timedelta(present.astype(object)) / _DAY
    elif kinds in ({pd.Period}, {pd.Interval}, {datetime.time}):
        return as_labels(series.to_numpy(object))
    elif all(issubclass(kind, str | numbers.Real | Decimal) for kind in kinds):
        texts = series.astype(object).map(lambda text: label(text) if str(text).strip() else None, na_action="ignore")
        return as_labels(texts.to_numpy(object))
    else:
        found = " and ".join(sorted(kind.__name__ for kind in kinds))
        raise TypeError(f"The column {name!r} holds values of type {found}. Convert it to numbers, text or dates.")
    return values


def is_records(data: Any) -> bool:
    """Whether it is a list with a dict for each row."""
    is_list = isinstance(data, list | tuple) and len(data) > 0 and isinstance(data[0], Mapping)
    return is_list and not any(map(np.ndim, data[0].values()))


class Frame:
    """A pandas or Polars frame, a dict of columns or a list of records."""

    def __init__(self, data: Any) -> None:
        self._polars = type(data).__module__.startswith("polars.")
        if isinstance(data, Mapping):
            if len(lengths := {len(value) for value in data.values() if np.ndim(value)}) > 1:
                raise ValueError(f"The columns must be equally long, but have the lengths {sorted(lengths)}.")
            by_position = {name: _by_position(value) for name, value in data.items()}
            data = pd.DataFrame(by_position, index=range(max(lengths, default=1)))
        elif is_records(data):
            data = pd.DataFrame(data)
        elif self._polars and hasattr(data, "collect"):
            data = data.collect()
        elif not (self._polars or isinstance(data, pd.DataFrame)):
            raise TypeError(f"The data must be a pandas or Polars frame, or a dict, but are a {type(data).__name__}.")
        self._data, self.names, self.n_rows = data, [str(name) for name in data.columns], len(data)
        if not self.n_rows:
            raise ValueError("The data have no rows.")

    def _series(self, name: str) -> pd.Series:
        if name not in self.names:
            raise no_column(name, self.names)
        if self.names.count(name) > 1:
            raise ValueError(f"The data have {self.names.count(name)} columns named {name!r}. Rename all but one.")
        if self._polars:
            return _from_polars(self._data[name])
        return _from_arrow(self._data.iloc[:, self.names.index(name)])

    def type_of(self, name: str) -> ColumnType:
        return _type_of(self._series(name))

    def read(self, names: Iterable[str], may_be_codes: Collection[str]) -> Columns:
        """Booleans become 0 and 1, and dates and durations become days.

        Text that looks like numbers is refused, but for the columns that `may_be_codes`.
        """
        columns = {}
        for name in names:
            series = self._series(name)
            column = columns[name] = _from_series(name, series)
            if isinstance(column, pd.Categorical) and name not in may_be_codes:
                declared = isinstance(series.dtype, pd.CategoricalDtype)
                numbered = declared and series.cat.categories.dtype.kind in "biuf"
                if not (numbered or (declared and len(column.categories) <= _MOST_NUMBERED_CATEGORIES)):
                    _refuse_dates_as_text(name, column)
                    _refuse_numbers_as_text(name, column)
        return columns


def _refuse_dates_as_text(name: str, column: pd.Categorical) -> None:
    """A few dates may be meant as a factor, such as the waves of a survey."""
    dates = [text for text in column.categories if _DATE.match(text.strip())]
    if len(dates) > max(_MOST_DATES_AS_LEVELS, len(column.categories) / 2):
        raise ValueError(
            f"The column {name!r} holds dates as text, such as {dates[0]!r}, each of which would be a level. Convert "
            "it with pd.to_datetime. If they are meant as levels, write C(...) around its name."
        )


def _refuse_numbers_as_text(name: str, column: pd.Categorical) -> None:
    counts = {text: count for text, count in column.value_counts().items() if text.strip().lower() not in _NOTHING}
    if 2 * sum(count for text, count in counts.items() if _NUMBER.fullmatch(text.strip())) > sum(counts.values()):
        numerals = [text for text in column.categories if _NUMBER.fullmatch(text.strip())]
        words = [text for text in counts if not _NUMBER.fullmatch(text.strip())][:1]
        odd = [
            text
            for text in (numerals if words else column.categories)
            if not re.fullmatch(r"-?\d+\.?\d*", text, re.ASCII)
        ]
        beside = "".join(f", beside {text!r}" for text in words)
        raise ValueError(
            f"The column {name!r} holds numbers as text, such as {[*odd, *numerals][0]!r}{beside}. Convert it to "
            "numbers, with NaN for what is missing. If these are codes of a factor, write C(...) around its name."
        )


def complete_rows(
    columns: Columns, n_rows: int, *, drop: bool, advice: str = "Fill them in, or leave those rows out."
) -> np.ndarray:
    """The positions of the rows with nothing missing."""
    missing = {name: gaps for name, column in columns.items() if (gaps := np.asarray(pd.isna(column))).any()}
    incomplete = np.any([np.zeros(n_rows, bool), *missing.values()], axis=0)
    if missing and (not drop or incomplete.all()):
        where = ", ".join(f"{name!r} ({gaps.sum()})" for name, gaps in missing.items())
        advice = "No row is left to fit." if drop else advice
        raise ValueError(f"{incomplete.sum()} of {n_rows} rows have missing values, in {where}. {advice}")
    return np.flatnonzero(~incomplete)
