"""What a formula learned from the fitted data, and the matrices that it makes of any rows."""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_dpglm.formula.columns import Column, Columns, as_labels
from pymc_dpglm.formula.expressions import Expression, Outside
from pymc_dpglm.formula.parsing import Block, Parsed, blocks_of
from pymc_dpglm.numerics.compiling import Floats

MOST_COLUMNS, MOST_ENTRIES, MOST_EFFECTS = 500, 100_000_000, 10
INTERCEPT = "Intercept"
_COLLINEAR = 1e-8


class Factor(NamedTuple):
    """An expression with its levels, or else with its number of columns, which is zero for a vector."""

    expression: Expression
    levels: list[str] | None
    width: int

    def names(self, reduced: bool) -> list[str]:
        text = self.expression.text
        if self.levels is None:
            return [f"{text}[{k + 1}]" for k in range(self.width)] or [text]
        return [f"{text}[{'T.' * reduced}{level}]" for level in self.levels[reduced:]]

    def matrix(self, values: Column, reduced: bool) -> Floats:
        if self.levels is None:
            return np.asarray(values, dtype=float).reshape(len(values), -1)
        labels = as_labels(values)
        if unseen := [level for level in labels.categories if level not in self.levels]:
            raise ValueError(
                f"{self.expression.text} has the level {unseen[0]!r}, which the fit never saw. "
                f"Its levels are: {', '.join(map(repr, self.levels[:20]))}."
            )
        return np.eye(len(self.levels))[:, reduced:][labels.set_categories(self.levels).codes]


class Terms(NamedTuple):
    """A design matrix: for each block, the products of its factors' columns."""

    blocks: list[list[tuple[Factor, bool]]]

    @property
    def expressions(self) -> list[Expression]:
        return [factor.expression for block in self.blocks for factor, _ in block]

    def names_by_term(self) -> list[tuple[str, str]]:
        """For each column, the name of its term and its own."""
        return [
            (":".join(factor.expression.text for factor, _ in block) or INTERCEPT, ":".join(parts) or INTERCEPT)
            for block in self.blocks
            for parts in itertools.product(*(factor.names(reduced) for factor, reduced in block))
        ]

    @property
    def names(self) -> list[str]:
        return [name for _, name in self.names_by_term()]

    def matrix(self, columns: Columns, n_rows: int, outside: Outside) -> Floats:
        def product(left: Floats, right: Floats) -> Floats:
            return (left[:, :, None] * right[:, None]).reshape(n_rows, -1)

        parts = [
            [factor.matrix(factor.expression.evaluate(columns, outside), reduced) for factor, reduced in block]
            for block in self.blocks
        ]
        return np.hstack([functools.reduce(product, each, np.ones((n_rows, 1))) for each in parts])


class Effects(NamedTuple):
    """Random effects `(terms | by)`."""

    terms: Terms
    by: list[Expression]
    correlated: bool

    @property
    def name(self) -> str:
        return ":".join(expression.text for expression in self.by)

    @property
    def columns(self) -> list[str]:
        return columns_of(self.by)

    def groups(self, columns: Columns, outside: Outside) -> pd.Categorical:
        """Each row's group. In a combination, a colon within a label is escaped."""
        parts = [as_labels(expression.evaluate(columns, outside)) for expression in self.by]
        if len(parts) == 1:
            return parts[0]
        texts = [[level.replace("\\", "\\\\").replace(":", "\\:") for level in part.categories] for part in parts]
        seen, codes = np.unique([part.codes for part in parts], axis=1, return_inverse=True)
        levels = [":".join(own[code] for own, code in zip(texts, row, strict=True)) for row in seen.T]
        return pd.Categorical.from_codes(codes.ravel(), levels)


class Design(NamedTuple):
    outcome: Expression
    fixed: Terms
    offsets: list[Expression]
    effects: list[Effects]

    @property
    def covariates(self) -> list[Expression]:
        return [*self.fixed.expressions, *(part for effects in self.effects for part in effects.terms.expressions)]

    @property
    def groupings(self) -> list[Expression]:
        return [part for effects in self.effects for part in effects.by]

    @property
    def expressions(self) -> list[Expression]:
        return [self.outcome, *self.covariates, *self.offsets, *self.groupings]

    def offset(self, columns: Columns, n_rows: int, outside: Outside) -> Floats:
        return sum((numbers(part, columns, outside, "An offset") for part in self.offsets), np.zeros(n_rows))


def columns_of(expressions: Iterable[Expression]) -> list[str]:
    return list(dict.fromkeys(name for expression in expressions for name in expression.columns))


def numbers(expression: Expression, columns: Columns, outside: Outside, role: str) -> Floats:
    values = expression.evaluate(columns, outside)
    if isinstance(values, pd.Categorical) or values.ndim != 1:
        raise ValueError(f"{role} must be one number a row, but {expression.text} has values such as {values[0]!r}.")
    return values.astype(float)


def _learn(expression: Expression, columns: Columns, outside: Outside) -> Factor:
    values = expression.evaluate(columns, outside)
    for rows in () if expression.is_column else ([0], [-1], slice(None, None, -2)):
        try:
            alone = expression.evaluate({name: columns[name][rows] for name in expression.columns}, outside)
            if isinstance(values, pd.Categorical):
                same = list(alone) == list(values[rows])
            else:
                same = np.allclose(alone, values[rows], rtol=1e-9, atol=1e-9 * np.abs(values).max())
        except ValueError:
            same = False
        if not same:
            raise ValueError(
                f"{expression.text} gives a row a value that depends on the other rows, so predictions would be "
                "wrong. Use center, scale, mean or sd, which remember the fitted data, or make it a column."
            )
    if not isinstance(values, pd.Categorical):
        return Factor(expression, None, values.shape[1] if values.ndim == 2 else 0)
    if len(values.categories) < 2:
        raise ValueError(f"{expression.text} is constant (every value is {values[0]!r}). Leave it out.")
    return Factor(expression, list(values.categories), 0)


def _check_size(terms: Terms, n_rows: int, most: int, what: str) -> None:
    def width(block: list[tuple[Factor, bool]]) -> int:
        return math.prod(max(len(part.levels or ()) - reduced, part.width, 1) for part, reduced in block)

    total, limit = sum(map(width, terms.blocks)), min(most, n_rows - 1, MOST_ENTRIES // n_rows)
    if not total:
        raise ValueError(f"{what} has no terms. For an intercept alone write 1.")
    if total > limit:
        widest = max(terms.blocks, key=width)
        name = ":".join(factor.expression.text for factor, _ in widest) or INTERCEPT
        raise ValueError(
            f"{what} would have {total:,} columns, {width(widest):,} of them for {name}, but with {n_rows:,} rows the "
            f"limit is {limit:,}. If that is an ID, leave it out or make it a random effect, as in (1 | id)."
        )
    if repeated := [name for name in terms.names if terms.names.count(name) > 1]:
        raise ValueError(f"Two coefficients would be named {repeated[0]!r}. Rename the column.")


def learn(parsed: Parsed, columns: Columns, n_rows: int, outside: Outside) -> Design:
    learned = functools.cache(lambda index: _learn(parsed.factors[index], columns, outside))

    def terms_of(text: str, most: int, what: str) -> Terms:
        used = {index for block in blocks_of(text, [False] * len(parsed.factors)) for index, _ in block}
        categorical = [index in used and learned(index).levels is not None for index in range(len(parsed.factors))]
        blocks: list[Block] = blocks_of(text, categorical)
        terms = Terms([[(learned(index), reduced) for index, reduced in block] for block in blocks])
        _check_size(terms, n_rows, most, what)
        return terms

    for offset in parsed.offsets:
        _learn(offset, columns, outside)
    effects = [
        Effects(terms_of(text, MOST_EFFECTS, "A random effect"), [parsed.factors[index] for index in by], correlated)
        for text, by, correlated in parsed.groupings
    ]
    varying = [(frozenset(part.text for part in each.by), name) for each in effects for name in each.terms.names]
    if repeated := [pair for pair in varying if varying.count(pair) > 1]:
        raise ValueError(
            f"{repeated[0][1]} varies by {':'.join(sorted(repeated[0][0]))} twice. Write (0 + x | g) for a slope alone."
        )
    return Design(parsed.outcome, terms_of(parsed.terms, MOST_COLUMNS, "The design"), parsed.offsets, effects)


def check_rank(matrix: Floats, names: list[str]) -> None:
    """Name the first column that the ones before it explain, and those that explain it."""
    sizes = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    root = np.linalg.qr(matrix, mode="r") / np.where(sizes > 0, sizes, 1.0)
    for k in np.flatnonzero(np.abs(np.diag(root)) < _COLLINEAR)[:1]:
        if np.ptp(matrix[:, k]) == 0:
            raise ValueError(f"{names[k]} is constant (every value is {matrix[0, k]:g}). Leave it out.")
        shares = np.linalg.solve(root[:k, :k], root[:k, k])
        others = ", ".join(names[j] for j in np.flatnonzero(np.abs(shares) > 1e-6 * np.abs(shares).max()))
        raise ValueError(f"{names[k]} is collinear with {others}. Leave one of them out, or centre large values.")
