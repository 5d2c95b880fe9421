"""From an expression as it is typed, in R's spelling or Python's, to the code of an `Expression`.

All that depends on the spelling or on a column's type is settled here, and written into the code. So what a formula
means can be corrected without changing what the code in an older saved fit computes.
"""

import ast
import builtins
import datetime
import difflib
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_dpglm.formula import functions
from pymc_dpglm.formula.columns import ColumnType, Frame, days, no_column
from pymc_dpglm.formula.expressions import Expression, Namespace, called
from pymc_dpglm.formula.limits import MOST_CONSTANTS
from pymc_dpglm.formula.syntax.tokens import QUOTED

_SPELLINGS = {
    **{f"np.{name}": name for name in (*functions.ONE_ARGUMENT, "mean", "median", "min", "max", "pi")},
    **{"np.minimum": "pmin", "np.maximum": "pmax", "np.where": "ifelse", "as.factor": "factor", "qlogis": "logit"},
    **{"as.character": "factor", "as.numeric": "_as_numeric", "as.ordered": "_ordered", "is.na": "_is_na"},
    **{"Boundary.knots": "boundary_knots", "include.lowest": "include_lowest", "as.Date": "I"},
    **{f"contr.{name}": name for name in ("treatment", "sum", "helmert", "poly", "sdif", "SAS")},
    **{"^": "**", "%%": "%", "%/%": "//", "%in%": "@", "!": " not ", "~": " not "},
    **{"&": " and ", "&&": " and ", "|": " or ", "||": " or "},
}
_R_VALUES = {"T": "True", "F": "False", "Inf": "1e999", "NULL": "None"}
_CONTRASTS = {"sdif": "diff"} | {name: name for name in ("treatment", "sum", "helmert", "poly", "diff", "sas")}
_COMPARISONS = {ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_COMPARISONS |= {ast.In: "in", ast.NotIn: "not in"}
_KEEP_LOGICAL = ("I", "ifelse", "_compare", "_is_na")
_NUMERIC = (*functions.ONE_ARGUMENT, "logit", "pmin", "pmax", "ns", "bs", "poly", "median", "_round", "_quantile")
_Q = re.compile(r"""\bQ\(\s*(["'])(.*?)\1\s*\)""")
_LEXEME = re.compile(rf"{QUOTED}|\w+::|\d+:\d+(?![\w.])|[\w.]+|%(?:in|/)?%|&&?|\|\|?|[\^~]|!(?!=)")


class Scope(NamedTuple):
    """Where a formula's names are looked up: among the data's columns, and then among the caller's."""

    frame: Frame
    namespace: Namespace

    def defines(self, function: str) -> bool:
        """Whether the caller has a function of this name, other than Python's own."""
        value = self.namespace.get(function)
        return callable(value) and value is not getattr(builtins, function, None)

    def column(self, name: str) -> Expression:
        if name not in self.frame.names:
            raise no_column(name, self.frame.names)
        return Expression(name, "_0", [name], {}, [])

    def type_of(self, expression: Expression) -> ColumnType:
        """The type of the column, if the expression is no more than that."""
        return self.frame.type_of(expression.columns[0]) if expression.code in ("_0", "I(_0)") else ColumnType("other")

    def as_labels(self, expression: Expression) -> Expression:
        """With dates written out, and with the order of an ordered column's levels."""
        if expression.code not in ("_0", "I(_0)"):
            return expression
        return expression._replace(code=ast.unparse(_as_labels(ast.Name("_0"), self.type_of(expression))))

    def whole_number(self, text: str, role: str) -> int:
        value = int(text) if re.fullmatch(r"[0-9]{1,18}", text) else self.namespace.get(text)
        if not isinstance(value, int | np.integer):
            raise ValueError(f"{role} must be a whole number.")
        return int(value)

    def expression(self, text: str) -> Expression:
        """The caller's numbers and short lists are kept as constants. Their functions are looked up when evaluating."""
        source, columns = self._respell(text)
        try:
            tree = _Meaning(self, text, columns).visit(ast.parse(f"({source}\n)", mode="eval"))
            code = ast.unparse(tree)
        except (SyntaxError, UnicodeError):
            raise ValueError(f"{text} cannot be read. Put a column name with spaces or signs in backticks.") from None
        except (RecursionError, MemoryError):
            raise ValueError(f"{text[:60]}... is too long for one term. Make it a column of the data.") from None
        expression = Expression(columns[0] if code == "_0" and columns else text, code, columns, {}, [])
        calls = set(map(called, ast.walk(tree)))
        for name in expression.foreign_names():
            if name in calls and not callable(self.namespace.get(name)):
                raise _unknown_function(text, name)
            if name not in self.namespace or not columns:
                raise no_column(name, self.frame.names)
            expression.constants.update(_constant(text, name, self.namespace[name]))
        if not columns:
            raise no_column(text, self.frame.names)
        return expression

    def _respell(self, text: str) -> tuple[str, list[str]]:
        """Python's syntax, with ``_0``, ``_1`` and so on for the columns, and the names of those."""
        columns: dict[str, str] = {}
        names = set(self.frame.names)

        def replace(match: re.Match[str]) -> str:
            word, following = match[0], match.string[match.end() :].lstrip()
            head, dot, rest = word.partition(".")
            is_call = following.startswith("(")
            if word[0] == "`":
                head, dot, rest = self.column(word[1:-1]).text, "", ""
            elif word.endswith("::") and "[" not in text:
                return ""
            elif re.match(r"[\"']|\.?\d", word):
                return _number(word, text)
            elif re.match("=[^=]", following):
                return _SPELLINGS.get(word, word)
            elif word in names and not is_call:
                head, dot, rest = word, "", ""
            elif word in _SPELLINGS:
                return _SPELLINGS[word]
            elif is_call and word in functions.YIELDING and not self.defines(word):
                return f"_{word}"
            elif word in _R_VALUES and word not in self.namespace:
                return _R_VALUES[word]
            elif re.fullmatch(r"_\d+", word) or word in functions.FUNCTIONS.keys() - functions.KNOWN:
                raise no_column(word, self.frame.names)
            elif not (dot and head in names):
                if dot and head.isidentifier() and head not in self.namespace:
                    raise _unknown_function(text, word) if is_call else no_column(word, self.frame.names)
                return word
            return columns.setdefault(head, f"_{len(columns)}") + dot + rest

        return _LEXEME.sub(replace, _Q.sub(r"`\2`", text)).strip(), list(columns)


def _number(word: str, text: str) -> str:
    """R's ``3L`` and ``1:3``. Within square brackets a colon is Python's."""
    if "[" in text or not re.fullmatch(r"\d{1,18}:\d{1,18}", word):
        return word.removesuffix("L")
    first, last = map(int, word.split(":"))
    if abs(last - first) >= MOST_CONSTANTS:
        raise ValueError(f"{text} has the range {word}, but the limit for a list is {MOST_CONSTANTS} values.")
    return str(list(range(first, last + 1) if first <= last else range(first, last - 1, -1)))


def _unknown_function(text: str, name: str) -> ValueError:
    if name in ("s", "offset", "cbind", "Surv"):
        place = "be a term of its own" if name in ("s", "offset") else "be the whole left side of the formula"
        return ValueError(f"{text} cannot be read: {name}(...) must {place}.")
    if advice := functions.in_place_of_function(name):
        return ValueError(f"{text} uses the unknown function {name}. {advice}")
    known = ("s", "offset", *functions.KNOWN)
    near = "".join(f" Did you mean {word}?" for word in difflib.get_close_matches(name, known, 1))
    return ValueError(f"{text} uses the unknown function {name}.{near} The known ones: {', '.join(known)}.")


def _constant(text: str, name: str, value: Any) -> dict[str, Any]:
    """The caller's value as plain data, or nothing if it is no such thing."""
    if isinstance(value, datetime.date | np.datetime64):
        return {name: float(days([value])[0])}
    value = list(value) if isinstance(value, set | frozenset) else value
    if not isinstance(value, int | float | str | list | tuple | range | np.ndarray | np.generic | pd.Series):
        return {}
    if (size := len(value) if isinstance(value, range) else np.size(value)) > MOST_CONSTANTS:
        raise ValueError(
            f"{text} uses {name}, which has {size} values, but the limit for a list is {MOST_CONSTANTS}. "
            "Make it a column of the data."
        )
    return {name: np.asarray(value).tolist()}


def _call(function: str, *arguments: Any) -> ast.Call:
    nodes = [part if isinstance(part, ast.AST) else ast.parse(repr(part), mode="eval").body for part in arguments]
    return ast.Call(ast.Name(function), nodes, [])  # type: ignore[arg-type]


def _as_labels(node: ast.expr, kind: ColumnType) -> ast.expr:
    if kind.name == "date":
        return _call("_dates", node, kind.zone)
    return _call("_ordered", node, kind.levels) if kind.name == "ordered" else node


def _as_number(node: ast.expr) -> ast.expr:
    """In R's arithmetic TRUE is 1. In NumPy's, True + True is True."""
    negated = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
    logical = negated or isinstance(node, ast.BoolOp) or called(node) in _KEEP_LOGICAL
    return ast.BinOp(ast.Constant(1.0), ast.Mult(), node) if logical else node


class _Meaning(ast.NodeTransformer):
    """Rewrites what Python would compute otherwise than R does."""

    def __init__(self, scope: Scope, text: str, columns: list[str]) -> None:
        self._scope, self._text = scope, text
        self._columns = {f"_{index}": name for index, name in enumerate(columns)}

    def _type_of(self, node: ast.expr) -> ColumnType:
        name = self._columns.get(getattr(node, "id", ""))
        return ColumnType("other") if name is None else self._scope.frame.type_of(name)

    def _in_order(self, node: ast.expr) -> ast.expr:
        return _as_labels(node, kind) if (kind := self._type_of(node)).name == "ordered" else node

    def _comparison(self, left: ast.expr, operator: str, right: ast.expr) -> ast.Call:
        if operator in ("in", "not in") and getattr(right, "id", "") in self._columns:
            raise ValueError(f"{self._text} needs a list of values after in, such as c('a', 'b'), and not a column.")
        sides = [self._in_order(left), self._in_order(right)]
        for side, other in enumerate((right, left)):
            if (kind := self._type_of(other)).name == "date" and self._type_of(sides[side]).name != "date":
                sides[side] = _call("_days", sides[side], kind.zone)
        return _call("_compare", sides[0], operator, sides[1])

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        if not all(type(operator) in _COMPARISONS for operator in node.ops):
            raise ValueError(f"{self._text} uses 'is', which does not compare rows. Write ==.")
        if len(node.ops) > 1:
            raise ValueError(f"{self._text} chains comparisons. Write each by itself, as in 0 < x & x < 1.")
        return self._comparison(node.left, _COMPARISONS[type(node.ops[0])], node.comparators[0])

    def visit_Set(self, node: ast.Set) -> ast.expr:
        return ast.List([self.visit(part) for part in node.elts])

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operand = self.visit(node.operand)
        return ast.UnaryOp(node.op, operand if isinstance(node.op, ast.Not) else _as_number(operand))

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        is_in = isinstance(node.op, ast.MatMult) and "%in%" in self._text
        is_rs = is_in or (isinstance(node.op, ast.Mod | ast.FloorDiv) and re.search("%/?%", self._text))
        first = node.left
        bare = first.col_offset == node.col_offset  # Parentheses would start the whole before its first part.
        if is_rs and bare and isinstance(first, ast.BinOp) and isinstance(first.op, ast.Mult | ast.Div):
            raise ValueError(
                f"{self._text} needs parentheses: R applies %in%, %% and %/% before * and /, and Python does not."
            )
        left, right = self.visit(node.left), self.visit(node.right)
        return self._comparison(left, "in", right) if is_in else ast.BinOp(_as_number(left), node.op, right)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        name = called(node)
        if name in _NUMERIC:
            node.args[:1] = map(_as_number, node.args[:1])
        if name == "_as_numeric":
            node.args[:1] = map(self._in_order, node.args[:1])
        if name in (*functions.FACTORS, "_interaction"):
            dated = [(part, self._type_of(part)) for part in node.args]
            node.args = [_as_labels(part, kind) if kind.name == "date" else part for part, kind in dated]
        if name == "C":
            self._name_contrast(node)
        return node

    def _name_contrast(self, node: ast.Call) -> None:
        """``C(f, Sum)``, ``C(f, Sum())``, ``C(f, contr.sum)`` and ``C(f, "contr.sum")`` become ``contrast='sum'``."""
        keywords = [each for each in node.keywords if each.arg in ("contr", "contrast", "contrasts")]
        for given in (*node.args[1:2], *(each.value for each in keywords)):
            word = ast.unparse(given).removesuffix("()")
            name = _CONTRASTS.get(re.sub(r"^'contr\.(\w+)'$", r"\1", word).lower())
            if name and not isinstance(self._scope.namespace.get(word), str):
                node.args = [part for part in node.args if part is not given]
                node.keywords = [each for each in node.keywords if each.value is not given]
                node.keywords.append(ast.keyword("contrast", ast.Constant(name)))
            elif keywords or called(given).lower() in _CONTRASTS.keys() - {"treatment"}:
                raise ValueError(f"{self._text} cannot be read. The contrasts are Sum, Helmert, Poly, Diff and SAS.")
