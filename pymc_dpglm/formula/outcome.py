"""The left side of a formula: a number, labels, successes out of trials, or a censored time."""

import re
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.formula.columns import Columns, Frame, as_labels, complete_rows
from pymc_dpglm.formula.expressions import Expression, Namespace, columns_of
from pymc_dpglm.formula.factors import BOOLEAN_LEVELS
from pymc_dpglm.formula.syntax.tokens import as_call, bind, split, tokenize
from pymc_dpglm.formula.syntax.translation import Scope

_TRIALS = "cbind(successes, failures)"
_SURVIVAL = 'Surv(time, event), Surv(start, stop, event) for late entry, or Surv(lower, upper, type="interval2")'
_OTHER_PACKAGES = {
    **dict.fromkeys(("trials", "p", "prop", "proportion"), "For s successes in n trials write cbind(s, n - s) ~ ..."),
    **dict.fromkeys(("cens", "censored"), f"Write {_SURVIVAL}. The event is 1 where the time is not censored."),
    "weights": 'Pass the column of frequency weights as weights="w".',
    **dict.fromkeys(
        ("trunc", "truncated"), "For rows that were seen only between limits pass truncation=(lower, upper)."
    ),
    "rate": 'For an exposure add offset(log(exposure)) to the right side, with link="log".',
    **dict.fromkeys(("se", "mi", "subset", "thres", "mvbind"), "This package has nothing like it."),
}
"""What to write for the functions that brms and Bambi allow on the left side."""


class Outcome(NamedTuple):
    """`parts` are by `kind`: the value; successes and failures; time, event and any entry; or the two ends of an
    interval.

    `labels` are scored 0, 1, 2 and so on. A time is exact where its event has the code `event`, and is otherwise
    `censored` on the right or the left.
    """

    text: str
    kind: Literal["number", "labels", "trials", "survival", "interval"]
    parts: list[Expression]
    labels: list[str] | None = None
    event: int = 1
    censored: str = "right"

    @property
    def columns(self) -> list[str]:
        return columns_of(self.parts)

    @property
    def name(self) -> str:
        """Of what is predicted. Of ``Surv(time, event)`` that is the time."""
        return self.parts[0].text if self.kind == "survival" else self.text

    @property
    def open_columns(self) -> list[str]:
        """Those in which NaN is an open end, and not a missing value."""
        return self.columns if self.kind == "interval" else []

    def missing(self, columns: Columns, namespace: Namespace) -> Columns:
        """A column that is NaN where an interval has neither end, under the outcome's name."""
        if self.kind != "interval":
            return {}
        lower, upper = self._ends(columns, namespace)
        return {self.text: np.where(np.isneginf(lower) & np.isposinf(upper), np.nan, 0)}

    def observations(self, columns: Columns, namespace: Namespace) -> Observations:
        """What the left side says of each row. The support, and any weights or limits, are yet to be added."""
        if self.kind == "number":
            return Observations.of(self.parts[0].numbers(columns, namespace, "The outcome"))
        if self.kind == "labels":
            return Observations.of(self._scores(columns, namespace))
        if self.kind == "trials":
            return self._successes(columns, namespace)
        lower, upper = self._ends(columns, namespace) if self.kind == "interval" else self._times(columns, namespace)
        if (bad := (lower > upper) | np.isposinf(lower) | np.isneginf(upper)).any():
            raise ValueError(
                f"{self.text} has {bad.sum()} empty interval(s), such as from {lower[bad][0]:g} to {upper[bad][0]:g}. "
                "The lower end comes first, and an open end is NaN."
            )
        found = Observations.between(lower, upper)
        entry = self.starts(columns, namespace)
        return found if entry is None else found._replace(truncation=self._after_entry(lower, entry))

    def starts(self, columns: Columns, namespace: Namespace) -> Floats | None:
        """Of ``Surv(start, stop, event)``, if these rows have them."""
        is_known = len(self.parts) == 3 and columns.keys() >= set(self.parts[2].columns)
        return self.parts[2].numbers(columns, namespace, "The start") if is_known else None

    def _after_entry(self, times: Floats, entry: Floats) -> tuple[Floats, Floats]:
        if (early := times <= entry).any():
            raise ValueError(
                f"In {self.text}, {early.sum()} row(s) do not stop after they start, such as one from "
                f"{entry[early][0]:g} to {times[early][0]:g}. They were never at risk, so correct them or leave them "
                "out."
            )
        return np.nextafter(entry, np.inf), np.full(len(entry), np.inf)

    def _scores(self, columns: Columns, namespace: Namespace) -> Floats:
        values = as_labels(self.parts[0].evaluate(columns, namespace))
        known = list(self.labels or ())
        if known == BOOLEAN_LEVELS and set(values.categories) <= {"0", "1"}:
            known = ["0", "1"]
        if unseen := [level for level in values.categories if level not in known]:
            raise ValueError(f"{self.text} has the value {unseen[0]!r}, but its levels are {self.labels}.")
        return values.set_categories(known).codes.astype(float)

    def _successes(self, columns: Columns, namespace: Namespace) -> Observations:
        counts = []
        for part, role in zip(self.parts, ("successes", "failures"), strict=True):
            values = part.numbers(columns, namespace, f"The {role}")
            counts.append(values.round())  # A count that was computed as n * proportion is off in its last digits.
            if (bad := (counts[-1] < 0) | ~np.isclose(values, counts[-1], rtol=1e-9, atol=1e-9)).any():
                raise ValueError(
                    f"In {self.text}, the {role} must be whole numbers from 0 up, but {part.text} is "
                    f"{values[bad][0]:g} in one of {bad.sum()} such row(s). The form is {_TRIALS}."
                )
        if not (trials := counts[0] + counts[1]).all():
            raise ValueError(f"{self.text} has no trials in {(trials == 0).sum()} row(s). Leave those rows out.")
        return Observations.of(counts[0], trials=trials)

    def _ends(self, columns: Columns, namespace: Namespace) -> tuple[Floats, Floats]:
        lower, upper = (part.numbers(columns, namespace, "An interval's end", open_ended=True) for part in self.parts)
        return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)

    def _events(self, columns: Columns, namespace: Namespace) -> Floats:
        part = self.parts[1]
        if isinstance(values := part.evaluate(columns, namespace), pd.Categorical):
            raise ValueError(
                f"In {self.text}, the event has the labels {list(values.categories[:20])}. Say which of them is the "
                f"event, by putting it in Surv({self.parts[0].text}, {part.text} == '...')."
            )
        return part.numbers(columns, namespace, "The event")

    def _times(self, columns: Columns, namespace: Namespace) -> tuple[Floats, Floats]:
        time, codes = self.parts[0].numbers(columns, namespace, "The time"), self._events(columns, namespace)
        if not np.isin(codes, (self.event - 1, self.event)).all():
            seen = ", ".join(f"{code:g}" for code in np.unique(codes)[:6])
            raise ValueError(
                f"In {self.text}, the event has the values {seen}, but must be 0 or 1, 1 or 2, or Boolean, in the same "
                f"way in all data, with the larger for an event. Say which is the event, as in ({self.parts[1].text} "
                '== ...). For the two ends of an interval add type="interval2".'
            )
        exact = codes == self.event
        if self.censored == "left":
            return np.where(exact, time, -np.inf), time
        return time, np.where(exact, time, np.inf)


def _parse_survival(text: str, arguments: list[str], scope: Scope) -> Outcome:
    bound = bind(text, arguments, ("time", "time2", "event", "type"), _SURVIVAL)
    kind = bound.pop("type", "right").strip("\"'")
    parts = [scope.expression(bound[name]) for name in ("time", "time2", "event") if name in bound]
    if len(parts) == 3 and kind in ("right", "counting"):
        return Outcome(text, "survival", [*parts[1:], parts[0]])
    if len(parts) == 3 or kind not in ("right", "left", "interval2") or (kind, len(parts)) == ("interval2", 1):
        raise ValueError(f"{text} is not supported. Write {_SURVIVAL}.")
    if len(parts) == 1:
        return Outcome(text, "number", parts)
    return Outcome(text, "interval", parts) if kind == "interval2" else Outcome(text, "survival", parts, censored=kind)


def parse_outcome(text: str, scope: Scope) -> Outcome:
    """What can be said of the left side before its values are seen."""
    for piece in split(text, "|"):
        first = next((token.text for token in tokenize(piece)), "")
        function = (as_call(first) or ("",))[0]
        if (advice := _OTHER_PACKAGES.get(function.removeprefix("resp_"))) and not scope.defines(function):
            raise ValueError(f"{text} is written for brms or Bambi. {advice}")
    function, arguments = as_call(text) or ("", [])
    if function == "Surv":
        return _parse_survival(text, arguments, scope)
    if function == "cbind":
        if len(arguments) != 2:
            raise ValueError(f"{text} needs two columns: {_TRIALS}.")
        values = [re.sub(r"^[\w.]+\s*=(?!=)\s*", "", argument) for argument in arguments]  # R allows names.
        return Outcome(text, "trials", [scope.expression(value) for value in values])
    quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "\"'"
    value = scope.column(text[1:-1]) if quoted else scope.expression(text)
    if scope.type_of(value).name == "date":
        raise ValueError(f"The outcome {text} is a date. Model the days since some start, as in I({text} - start).")
    return Outcome(value.text, "number", [scope.as_labels(value)])


def learn_outcome(outcome: Outcome, scope: Scope, columns: Columns) -> Outcome:
    """With the labels of a categorical outcome, and the coding of events, as the fitted rows have them."""
    if outcome.kind == "survival":  # R's rule: if the largest code is 2, then 1 is censored.
        return outcome._replace(event=2 if outcome._events(columns, scope.namespace).max() == 2 else 1)
    if outcome.kind != "number":
        return outcome
    values, declared = outcome.parts[0].evaluate(columns, scope.namespace), scope.type_of(outcome.parts[0]).name
    if not isinstance(values, pd.Categorical):
        is_boolean = values.ndim == 1 and (declared == "boolean" or values.dtype == bool)
        return outcome._replace(kind="labels", labels=BOOLEAN_LEVELS) if is_boolean else outcome
    seen = list(as_labels(values).categories)
    if len(seen) < 2:
        raise ValueError(f"The outcome {outcome.text} is constant (every value is {seen[0]!r}).")
    if len(seen) > 2 and not values.ordered:
        raise ValueError(
            f"The outcome {outcome.text} has {len(seen)} levels with no order, {seen[:20]}, and so has no mean. If "
            f"they have an order, make it an ordered categorical, or write ordered({outcome.text}, levels=c(...)). "
            f"To model one level against the rest, write I({outcome.text} == {seen[-1]!r})."
        )
    if outcome.parts[0].is_column and declared != "categorical":
        seen.sort(key=str.casefold)  # So that "no" comes before "Yes", as in R.
    return outcome._replace(kind="labels", labels=list(values.categories) if values.ordered else seen)


def read_outcomes(outcome: Outcome, frame: Frame, namespace: Namespace) -> Observations:
    """The outcomes of new rows, read as the fitted ones were."""
    columns = frame.read(outcome.columns, outcome.columns if outcome.labels else ())
    needed = {name: column for name, column in columns.items() if name not in outcome.open_columns}
    complete_rows(
        needed | outcome.missing(columns, namespace), frame.n_rows, drop=False, advice="Leave those rows out."
    )
    return outcome.observations(columns, namespace)
