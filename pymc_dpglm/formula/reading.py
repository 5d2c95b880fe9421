"""From a formula and a data frame to designs, outcomes and the columns that they use."""

import inspect
import logging
import warnings
from collections.abc import Collection
from typing import Any, NamedTuple

from pymc_dpglm.formula.algebra import EXAMPLE
from pymc_dpglm.formula.columns import Columns, Frame, complete_rows, take
from pymc_dpglm.formula.design import Design, learn
from pymc_dpglm.formula.expressions import Outside, columns_of
from pymc_dpglm.formula.outcome import Recorded, learn_outcome, parse_outcome
from pymc_dpglm.formula.parsing import parse
from pymc_dpglm.formula.tokens import split
from pymc_dpglm.formula.translation import Scope
from pymc_dpglm.numerics.compiling import Ints

_log = logging.getLogger("pymc.dpglm")


class Reading(NamedTuple):
    """`columns` are those of the right sides, and `extras` those asked for by name. `positions` are the rows kept."""

    design: Design
    sigma: Design | None
    recorded: Recorded
    columns: Columns
    extras: Columns
    positions: Ints


def _sides(formula: Any, sigma: Any) -> tuple[str, list[str]]:
    """The left side, and the right sides of the mean and of any sigma."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text, such as {EXAMPLE}, but is a {type(formula).__name__}.")
    if len(sides := split(formula, "~")) != 2 or not all(sides):
        raise ValueError(f"formula needs an outcome, one ~ and terms, as in {EXAMPLE}, but is {formula!r}.")
    if sigma is not None:
        advice = 'sigma must be the right side of a formula, such as "1" or "s(age) + sex"'
        if not isinstance(sigma, str):
            raise TypeError(f"{advice}, but is a {type(sigma).__name__}.")
        *left, right = split(sigma, "~")
        if not right or left not in ([], [""], ["sigma"]):
            raise ValueError(f"{advice}, but is {sigma!r}.")
        sides.append(right)
    return sides[0], sides[1:]


def _warn_the_caller(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("pymc_dpglm."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def read(
    formula: str,
    data: Any,
    outside: Outside,
    *,
    sigma: str | None = None,
    required: Collection[str] = (),
    optional: Collection[str] = (),
    dropna: bool = False,
) -> Reading:
    """`required` and `optional` name further columns. A row is not missing for a NaN in an `optional` one."""
    (left, rights), scope = _sides(formula, sigma), Scope(Frame(data), outside)
    outcome, n_rows = parse_outcome(left, scope), scope.frame.n_rows
    parsed = [parse(right, scope, [*outcome.columns, *required, *optional]) for right in rights]
    if outcome.text in (part.text for each in parsed for part in each.variables.values()):
        raise ValueError(f"{outcome.text} is on both sides of the formula. Leave it out of the right side.")

    used = columns_of(part for each in parsed for part in each.expressions)
    coded = set().union(*(each.coded_columns for each in parsed), *(part.as_factors() for part in outcome.parts))
    columns = scope.frame.read(dict.fromkeys([*outcome.columns, *used, *required, *optional]), coded)
    closed = [name for name in outcome.columns if name not in outcome.open_columns]
    needed = {name: columns[name] for name in (*closed, *used, *required)} | outcome.missing(columns, outside)
    positions = complete_rows(needed, n_rows, drop=dropna, advice="To leave those rows out pass dropna=True.")
    if len(positions) < n_rows:
        _log.warning("Left out %d of %d rows, which have missing values.", n_rows - len(positions), n_rows)
        columns = take(columns, positions)

    outcome = learn_outcome(outcome, scope, columns)
    recorded = outcome.recorded(columns, outside)
    design, *others = (learn(each, outcome, scope, columns, len(positions)) for each in parsed)
    for note in dict.fromkeys(note for each in parsed for note in each.notes):
        _warn_the_caller(note)
    extras = {name: columns[name] for name in (*required, *optional)}
    return Reading(
        design, next(iter(others), None), recorded, {name: columns[name] for name in used}, extras, positions
    )
