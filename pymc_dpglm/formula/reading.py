"""From a formula and a data frame to designs, outcomes and the columns that they use."""

import logging
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_dpglm.core.arrays import Ints
from pymc_dpglm.core.observations import Data
from pymc_dpglm.formula.columns import Columns, Frame, complete_rows, take
from pymc_dpglm.formula.design import Design, learn
from pymc_dpglm.formula.expressions import Namespace, columns_of
from pymc_dpglm.formula.outcome import learn_outcome, parse_outcome
from pymc_dpglm.formula.syntax.algebra import EXAMPLE
from pymc_dpglm.formula.syntax.parsing import parse
from pymc_dpglm.formula.syntax.tokens import split
from pymc_dpglm.formula.syntax.translation import Scope

_log = logging.getLogger("pymc.dpglm")
_TO_DROP = "To leave those rows out pass dropna=True."


class Reading(NamedTuple):
    """A design for "mu" and for each other parameter, and the rows that were kept.

    `columns` are all that were read, with those asked for by name. `self_products` are as in `Parsed`.
    """

    designs: dict[str, Design]
    data: Data
    columns: Columns
    self_products: list[str]


def _sides(formula: Any) -> list[str]:
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text, such as {EXAMPLE}, but is a {type(formula).__name__}.")
    if len(sides := split(formula, "~")) != 2 or not all(sides):
        raise ValueError(f"formula needs an outcome, one ~ and terms, as in {EXAMPLE}, but is {formula!r}.")
    return sides


def right_side(name: str, formula: Any) -> str:
    """The terms in the formula of the parameter `name`, which may start with a tilde."""
    advice = f'{name} must be the right side of a formula, such as "1" or "s(age) + sex"'
    if not isinstance(formula, str):
        raise TypeError(f"{advice}, but is a {type(formula).__name__}.")
    *left, right = split(formula, "~")
    if not right or left not in ([], [""], [name]):
        raise ValueError(f"{advice}, but is {formula!r}.")
    return right


def _in_subset(text: Any, scope: Scope, *, dropna: bool) -> Ints:
    """The positions of the rows for which a column or an expression is true."""
    if not isinstance(text, str):
        raise TypeError('subset must be the name of a Boolean column, or an expression such as "age >= 18".')
    expression = scope.column(text) if text in scope.frame.names else scope.expression(text)
    columns = scope.frame.read(expression.columns, expression.as_factors())
    known = complete_rows(columns, scope.frame.n_rows, drop=dropna, advice=_TO_DROP)
    values = expression.evaluate(take(columns, known), scope.namespace)
    if isinstance(values, pd.Categorical) or values.ndim != 1 or not np.isin(values, (0, 1)).all():
        raise ValueError(f"subset must be true or false in each row, but {text} has values such as {values[0]!r}.")
    if not values.any():
        raise ValueError(f"The subset {text} has no rows.")
    return known[values.astype(bool)]


def read(
    formula: str,
    data: Any,
    namespace: Namespace,
    *,
    others: Mapping[str, str] | None = None,
    required: Collection[str] = (),
    optional: Collection[str] = (),
    codes: Collection[str] = (),
    dropna: bool = False,
    subset: str | None = None,
) -> Reading:
    """`others` holds the right sides for other parameters than the mean, by name.

    `required` and `optional` name further columns. A row is not missing for a NaN in an `optional` one.
    Those among the `codes` may hold numbers as text.
    """
    (left, right), scope = _sides(formula), Scope(Frame(data), namespace)
    rights = {"mu": right, **(others or {})}
    outcome, n_rows = parse_outcome(left, scope), scope.frame.n_rows
    parsed = [parse(right, scope, [*outcome.columns, *required, *optional]) for right in rights.values()]
    if outcome.text in (part.text for each in parsed for part in each.variables.values()):
        raise ValueError(f"{outcome.text} is on both sides of the formula. Leave it out of the right side.")

    used = columns_of(part for each in parsed for part in each.expressions)
    coded = set(codes).union(*(each.coded_columns for each in parsed), *(part.as_factors() for part in outcome.parts))
    columns = scope.frame.read(dict.fromkeys([*outcome.columns, *used, *required, *optional]), coded)
    closed = [name for name in outcome.columns if name not in outcome.open_columns]
    needed = {name: columns[name] for name in (*closed, *used, *required)} | outcome.missing(columns, namespace)
    chosen = np.arange(n_rows) if subset is None else _in_subset(subset, scope, dropna=dropna)
    needed = {name: column[chosen] for name, column in needed.items()}
    positions = chosen[complete_rows(needed, len(chosen), drop=dropna, advice=_TO_DROP)]
    if len(positions) < len(chosen):
        _log.warning("Left out %d of %d rows, which have missing values.", len(chosen) - len(positions), len(chosen))
    if len(positions) < n_rows:
        columns = take(columns, positions)

    outcome = learn_outcome(outcome, scope, columns)
    observations = outcome.observations(columns, namespace)._replace(positions=positions)
    designs = [learn(each, outcome, scope, columns, len(positions)) for each in parsed]
    self_products = list(dict.fromkeys(name for each in parsed for name in each.self_products))
    data = Data({name: columns[name] for name in used}, observations)
    return Reading(dict(zip(rights, designs, strict=True)), data, columns, self_products)
