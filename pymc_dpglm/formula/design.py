"""What a formula learned from the fitted data, and the matrices that it makes of any rows."""

import collections
import functools
import itertools
import math
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.formula.columns import Columns, as_labels, combinations
from pymc_dpglm.formula.curves import CurveBasis
from pymc_dpglm.formula.expressions import Expression, Namespace, columns_of
from pymc_dpglm.formula.factors import Factor, check_row_by_row, learn_factor
from pymc_dpglm.formula.limits import MOST_COLUMNS, MOST_EFFECTS, MOST_ENTRIES, most_columns
from pymc_dpglm.formula.outcome import Outcome
from pymc_dpglm.formula.smooths import Smooth, learn_smooths
from pymc_dpglm.formula.syntax.algebra import Term
from pymc_dpglm.formula.syntax.parsing import Parsed
from pymc_dpglm.formula.syntax.translation import Scope

Block: TypeAlias = list[tuple[Factor, bool]]
"""The product of some factors, each with whether it is reduced. Empty for an intercept."""

INTERCEPT = "Intercept"
_COLLINEAR = 1e-8
"""A column is explained by the others if less than this share of its length is left."""


class Terms(NamedTuple):
    """A design matrix: for each block, the products of its factors' columns."""

    blocks: list[Block]

    @property
    def expressions(self) -> list[Expression]:
        return [factor.expression for block in self.blocks for factor, _ in block]

    def names_by_term(self) -> list[tuple[str, str]]:
        """For each column, the name of its term and its own."""
        return [
            (_name_of(block), ":".join(parts) or INTERCEPT)
            for block in self.blocks
            for parts in itertools.product(*(factor.names(reduced) for factor, reduced in block))
        ]

    @property
    def names(self) -> list[str]:
        return [name for _, name in self.names_by_term()]

    def matrix(self, columns: Columns, n_rows: int, namespace: Namespace) -> Floats:
        def product(left: Floats, right: Floats) -> Floats:
            return (left[:, :, None] * right[:, None]).reshape(n_rows, -1)

        parts = [
            [factor.matrix(factor.expression.evaluate(columns, namespace), reduced) for factor, reduced in block]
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

    def groups(self, columns: Columns, namespace: Namespace) -> pd.Categorical:
        """Each row's group."""
        return combinations([as_labels(expression.evaluate(columns, namespace)) for expression in self.by])


Ranges: TypeAlias = dict[str, list[float]]
"""The least and the greatest fitted value of some numeric columns."""


def held_within(ranges: Ranges, columns: Columns) -> Columns:
    """Past its range a column is taken at the nearer end."""
    return columns | {name: np.clip(columns[name], low, high) for name, (low, high) in ranges.items()}


class LackOfFitTerm(NamedTuple):
    """Curves in the `variables`, and their products, less what the `free` ones of the fixed columns span."""

    variables: list[Factor]
    free: Ints
    ranges: Ranges
    basis: CurveBasis

    def values(self, columns: Columns, namespace: Namespace) -> list[Floats]:
        """Of each variable, as `CurveBasis` takes them."""
        return [each.numbers(held_within(self.ranges, columns), namespace) for each in self.variables]

    def matrix(self, fixed: Terms, columns: Columns, n_rows: int, namespace: Namespace) -> Floats:
        """The whole term is held at its edge past the fitted rows, so that extrapolation follows the formula."""
        X = fixed.matrix(held_within(self.ranges, columns), n_rows, namespace)
        return self.basis.matrix(self.values(columns, namespace), X[:, self.free])


class Design(NamedTuple):
    """A formula for one parameter of `outcome`. The linear part of each smooth is among the `fixed`.

    The fixed and the smooth terms see the columns in `ranges` as `held_within` them.
    """

    outcome: Outcome
    fixed: Terms
    offsets: list[Expression]
    effects: list[Effects]
    smooths: list[Smooth]
    lack_of_fit: LackOfFitTerm | None = None
    ranges: Ranges = {}

    @property
    def covariates(self) -> list[Expression]:
        owners: list[Terms | Smooth] = [self.fixed, *self.smooths, *(effects.terms for effects in self.effects)]
        bent = [each.expression for each in self.lack_of_fit.variables] if self.lack_of_fit else []
        return [*(part for owner in owners for part in owner.expressions), *bent]

    @property
    def dense_names(self) -> list[tuple[str, str]]:
        """For each fixed column and then each of the smooths', the name of its term and its own."""
        curves = [(smooth.x.text, f"{smooth.name}[{k + 1}]") for smooth in self.smooths for k in range(smooth.width)]
        return self.fixed.names_by_term() + curves

    @property
    def groupings(self) -> list[Expression]:
        return [part for effects in self.effects for part in effects.by]

    @property
    def expressions(self) -> list[Expression]:
        """Those of the right side."""
        return [*self.covariates, *self.offsets, *self.groupings]

    @property
    def notes(self) -> list[str]:
        """For the reader of a summary: what the coefficients are that mgcv would define otherwise."""
        pairs = dict.fromkeys((each.term, each.x.text, each.by.expression.text) for each in self.smooths if each.by)
        return [
            f"With {term}, a coefficient of {by} is its effect on the curve's straight part at {x} = 0, and not its "
            "average effect, which .contrast gives."
            for term, x, by in pairs
        ]

    def offset(self, columns: Columns, n_rows: int, namespace: Namespace) -> Floats:
        return sum((part.numbers(columns, namespace, "An offset") for part in self.offsets), np.zeros(n_rows))


def _name_of(block: Block) -> str:
    return ":".join(factor.expression.text for factor, _ in block) or INTERCEPT


def _width(block: Block) -> int:
    return math.prod(factor.size(reduced) for factor, reduced in block)


def _margins(term: Term, factors: dict[int, Factor]) -> list[Term]:
    """The term less each subset of its categorical factors. With every factor reduced, these span it exactly."""
    choices = [[(index,), ()] if factors[index].categories else [(index,)] for index in term]
    return [sum(chosen, ()) for chosen in itertools.product(*choices)]


def _full_rank_blocks(terms: list[Term], factors: dict[int, Factor]) -> list[Block]:
    """The products that span the terms with no redundancy. Formulaic decides which factors are reduced."""
    from formulaic import Formula

    stand_ins = {
        f"f{index}": pd.Categorical(["a", "b"]) if factors[index].categories else [1.0, 2.0]
        for term in terms
        for index in term
    }
    formula = Formula([":".join(f"f{index}" for index in term) or "1" for term in terms])
    structure = formula.get_model_matrix(pd.DataFrame(stand_ins, [0, 1]), context={}).model_spec.structure  # type: ignore[union-attr]
    return [
        [(factors[int(each.factor.factor.expr[1:])], each.reduced) for each in part.factors]
        for row in structure
        for part in row.scoped_terms
    ]


def _check_size(blocks: list[Block], n_rows: int, most: int, what: str) -> None:
    total = sum(map(_width, blocks))
    limit, rule = min(
        (most, "the limit"),
        (n_rows - 1, f"with {n_rows:,} rows the limit"),
        (MOST_ENTRIES // n_rows, f"with {n_rows:,} rows and at most {MOST_ENTRIES:,} entries the limit"),
    )
    if total > limit:
        widest = max(blocks, key=_width)
        share = f", {_width(widest):,} of them for {_name_of(widest)}" if _width(widest) > 1 else ""
        advice = "Leave out some terms."
        if any(factor.levels and factor.size(False) > limit / 2 for factor, _ in widest):
            advice = "If that is an ID, leave it out or make it a random effect, as in (1 | id)."
        raise ValueError(f"{what} would have at least {total:,} columns{share}, but {rule} is {limit:,}. {advice}")


def _check_combinations(term: list[Factor], columns: Columns, namespace: Namespace) -> None:
    """An interaction has a coefficient for every combination of its factors' levels, so each needs rows."""
    if len(crossed := [factor for factor in term if factor.categories]) < 2:
        return
    codes = [factor.codes(factor.expression.evaluate(columns, namespace)) for factor in crossed]
    is_empty = np.ones([factor.size(False) for factor in crossed], bool)
    is_empty[tuple(codes)] = False
    if is_empty.any():
        names = [factor.expression.text for factor in crossed]
        levels = [
            (factor.categories or [])[code] for factor, code in zip(crossed, np.argwhere(is_empty)[0], strict=True)
        ]
        where = " and ".join(f"{name} is {level!r}" for name, level in zip(names, levels, strict=True))
        raise ValueError(
            f"{':'.join(names)} has {is_empty.sum()} empty combination(s): there is no row where {where}. Leave out "
            f"the interaction, merge levels, or write interaction({', '.join(names)}) in place of these factors, for "
            "the combinations that occur."
        )


def learn(parsed: Parsed, outcome: Outcome, scope: Scope, columns: Columns, n_rows: int) -> Design:
    """Take levels, knots and centres from the fitted rows, and refuse what those cannot estimate."""
    factors: dict[int, Factor] = {}
    namespace = scope.namespace

    def terms_of(terms: list[Term], most: int, what: str) -> Terms:
        if not terms:
            raise ValueError(f"{what} has no terms. For an intercept alone write 1.")
        # Columns are counted term by term, to stop a large design before its factors are all computed.
        spanned: dict[frozenset[int], Block] = {}
        for term in terms:
            for index in (index for index in term if index not in factors):
                boolean = scope.type_of(parsed.variables[index]).name == "boolean"
                factors[index] = learn_factor(parsed.variables[index], columns, namespace, boolean=boolean)
            if _width(whole := [(factors[index], False) for index in term]) > MOST_COLUMNS:
                _check_size([whole], n_rows, most, what)  # It has too many margins to list.
            for margin in _margins(term, factors):
                spanned[frozenset(margin)] = [(factors[index], True) for index in margin]
            _check_size(list(spanned.values()), n_rows, most, what)
        learned = Terms(_full_rank_blocks(terms, factors))
        for term in terms:
            _check_combinations([factors[index] for index in term], columns, namespace)
        if repeated := _repeated(learned.names):
            raise ValueError(f"Two coefficients would be named {repeated[0]!r}. Rename the column.")
        return learned

    for expression in (*parsed.offsets, *(part for each in parsed.groupings for part in each.by)):
        if check_row_by_row(expression, columns, namespace).ndim != 1:
            raise ValueError(f"{expression.text} has several columns, but an offset or a grouping takes one.")
    effects = [
        Effects(terms_of(terms, MOST_EFFECTS, "A random effect"), by, correlated)
        for terms, by, correlated in parsed.groupings
    ]
    varying = [(name, ":".join(sorted(part.text for part in each.by))) for each in effects for name in each.terms.names]
    if repeated := _repeated([f"{name} varies by {by}" for name, by in varying]):
        raise ValueError(f"{repeated[0]} twice. Write (0 + x | g) for a slope alone.")

    fixed, smooths = terms_of(parsed.terms, MOST_COLUMNS, "The design"), list[Smooth]()
    curved = {term.x for term in parsed.smooths if term.by is None}  # Covariates in which every row has a curve.
    for term in parsed.smooths:
        room = most_columns(n_rows) - len(fixed.names) - sum(smooth.width for smooth in smooths)
        by = None if term.by is None else factors[term.by]
        by_level = bool(by and by.categories)
        reduced = by_level and term.x in curved
        smooths += learn_smooths(term, parsed.variables[term.x], by, columns, namespace, room, reduced=reduced)
        curved |= {term.x} if by_level else set()
    if repeated := _repeated([smooth.name for smooth in smooths]):
        raise ValueError(f"The formula has {repeated[0]} twice. Leave one out.")
    return Design(outcome, fixed, parsed.offsets, effects, smooths)


def _repeated(names: list[str]) -> list[str]:
    return [name for name, count in collections.Counter(names).items() if count > 1]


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
