"""One expression of a formula, such as ``ns(log(age), df=3)``: reading it, vetting it and evaluating it."""

import ast
import builtins
import difflib
import functools
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pymc_dpglm.formula import bases
from pymc_dpglm.formula.columns import Column, Columns, as_labels, no_column

Outside = Mapping[str, Any]
"""The caller's names."""

_ONE_ARGUMENT = ("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sin", "cos", "tanh", "floor", "sign")
_ROW_BY_ROW: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(lambda function, x: function(x), getattr(np, name)) for name in _ONE_ARGUMENT},
    "I": lambda x: x,
    "c": lambda *values: list(values),
    "Treatment": lambda reference: reference,
    "logit": lambda x: special.logit(x),
    "pmin": lambda x, y: np.minimum(x, y),
    "pmax": lambda x, y: np.maximum(x, y),
    "ifelse": lambda test, yes, no: np.where(test, yes, no),
}
_LEARNING: dict[str, Callable[..., Any]] = {
    "ns": bases.ns,
    "bs": bases.bs,
    "poly": bases.poly,
    "scale": bases.standardised,
    "center": bases.centred,
    "sd": bases.statistic(lambda x: np.std(x, ddof=1)),
    **{name: bases.statistic(getattr(np, name)) for name in ("mean", "median", "min", "max")},
    **dict.fromkeys(("C", "factor", "relevel"), bases.factor),
}
FUNCTIONS = _ROW_BY_ROW | _LEARNING
_VALUES = {"TRUE": True, "FALSE": False, "pi": np.pi}
_SPELLINGS = {
    **{f"np.{name}": name for name in (*_ONE_ARGUMENT, "mean", "median", "min", "max", "pi")},
    **{"np.minimum": "pmin", "np.maximum": "pmax", "np.where": "ifelse", "as.factor": "factor", "qlogis": "logit"},
    **{"Boundary.knots": "boundary_knots", "^": "**", "&": " and ", "|": " or ", "!": " not ", "~": " not "},
}
_QUOTED = re.compile(r"""\bQ\(\s*(["'])(.*?)\1\s*\)""")
_LEXEME = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`|[\d.][\w.]*|\w[\w.]*|[&|^~]|!(?!=)""")
_HARMLESS = (ast.Expression, ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.Constant, ast.List, ast.Tuple)
_HARMLESS += (ast.Load, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Mod, ast.FloorDiv, ast.Pow, ast.cmpop)  # type: ignore[assignment]
_HARMLESS += (ast.unaryop, ast.boolop, ast.keyword, ast.Name, ast.Call)  # type: ignore[assignment]
_MOST_CONSTANTS = 100


class Expression(NamedTuple):
    """`code` is Python, in which ``_0`` is the first of the `columns`. `states` hold what its functions learned."""

    text: str
    code: str
    columns: list[str]
    constants: dict[str, Any]
    states: list[bases.State]

    @property
    def is_column(self) -> bool:
        return self.code == "_0"

    def _nodes(self) -> list[Any]:
        return list(ast.walk(ast.parse(self.code, mode="eval")))

    def as_factors(self) -> set[str]:
        """The columns that it declares to be factors."""
        calls = [node for node in self._nodes() if FUNCTIONS.get(_called(node)) is bases.factor]
        firsts = {getattr(argument, "id", None) for call in calls for argument in call.args[:1]}
        return {name for index, name in enumerate(self.columns) if f"_{index}" in firsts}

    def foreign_names(self) -> list[str]:
        """Those that only the caller can supply."""
        known = {*FUNCTIONS, *_VALUES, *self.constants, *(f"_{index}" for index in range(len(self.columns)))}
        return [node.id for node in self._nodes() if isinstance(node, ast.Name) and node.id not in known]

    def is_harmless(self) -> bool:
        """Whether it is only arithmetic on columns and constants, and calls of `FUNCTIONS`."""
        return not self.foreign_names() and all(
            isinstance(node, _HARMLESS) and (not isinstance(node, ast.Call) or _called(node) in FUNCTIONS)
            for node in self._nodes()
        )

    def evaluate(self, columns: Columns, outside: Outside) -> Column:
        """Labels, or a finite vector or matrix. The first call learns."""
        given = [columns[name] for name in self.columns]
        value = given[0] if self.is_column else self._run(given, outside)
        if not isinstance(value, pd.Categorical) and np.asarray(value).dtype.kind in "OUS":
            value = as_labels(np.asarray(value))
        value = value if isinstance(value, pd.Categorical) else np.asarray(value)
        if value.ndim not in (1, 2) or len(value) != len(given[0]):
            raise ValueError(f"{self.text} must give one value for each row, but gives the shape {value.shape}.")
        bad = value.isna() if isinstance(value, pd.Categorical) else ~np.isfinite(value.reshape(len(value), -1)).all(1)
        if bad.any():
            where = ", ".join(f"{name} is {column[bad][0]}" for name, column in zip(self.columns, given, strict=True))
            raise ValueError(f"{self.text} is infinite or undefined in {bad.sum()} row(s), such as where {where}.")
        return value

    def _run(self, given: list[Column], outside: Outside) -> Any:
        rewriter = _Rewriter(self.states)
        code = compile(ast.fix_missing_locations(rewriter.visit(ast.parse(self.code, mode="eval"))), "formula", "eval")
        names = {name: outside[name] for name in self.foreign_names() if name in outside} | self.constants | _VALUES
        names |= {f"_{k}": part.astype(float) if isinstance(part, np.ndarray) else part for k, part in enumerate(given)}
        try:
            with np.errstate(all="ignore"):
                return eval(code, {"__builtins__": {}, **names, "_calls": rewriter.calls})
        except Exception as error:
            raise ValueError(f"{self.text} cannot be computed: {str(error).rstrip('.')}.") from error


def _called(node: Any) -> str:
    return getattr(node.func, "id", "") if isinstance(node, ast.Call) else ""


class _Rewriter(ast.NodeTransformer):
    """Gives each learning call its state, and makes logic and powers work row by row."""

    def __init__(self, states: list[bases.State]) -> None:
        self.calls: list[Callable[..., Any]] = []
        self._states, self._used = states, 0

    def _call(self, function: Callable[..., Any], arguments: list[Any], keywords: Any = ()) -> ast.Call:
        self.calls.append(function)
        place = ast.Subscript(ast.Name("_calls", ast.Load()), ast.Constant(len(self.calls) - 1), ast.Load())
        return ast.Call(place, arguments, list(keywords))

    def visit(self, node: Any) -> Any:
        self.generic_visit(node)
        if (name := _called(node)) in _LEARNING:
            self._used += 1
            self._states += [{}] * (self._used > len(self._states))
            function = functools.partial(_LEARNING[name], state=self._states[self._used - 1])
            return self._call(function, node.args, node.keywords)
        if name in _ROW_BY_ROW:
            return self._call(_ROW_BY_ROW[name], node.args, node.keywords)
        if isinstance(node, ast.BoolOp):
            join = np.logical_and if isinstance(node.op, ast.And) else np.logical_or
            return self._call(lambda *parts: functools.reduce(join, parts), node.values)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return self._call(np.logical_not, [node.operand])
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
            return self._call(np.float_power, [node.left, node.right])
        return node


def column_expression(name: str, available: Collection[str]) -> Expression:
    if name not in available:
        raise no_column(name, available)
    return Expression(name, "_0", [name], {}, [])


def _translate(text: str, available: Collection[str]) -> tuple[str, list[str]]:
    columns: dict[str, str] = {}

    def replace(match: re.Match[str]) -> str:
        word, following = match[0], match.string[match.end() :].lstrip()
        head, dot, rest = word.partition(".")
        if word[0] == "`":
            head, dot, rest = column_expression(word[1:-1], available).text, "", ""
        elif word[0] in "0123456789.\"'" or re.match("=[^=]", following):
            return _SPELLINGS.get(word, word)
        elif word in available and not following.startswith("("):
            head, dot, rest = word, "", ""
        elif word in _SPELLINGS or not (dot and head in available):
            return _SPELLINGS.get(word, word)
        return columns.setdefault(head, f"_{len(columns)}") + dot + rest

    return _LEXEME.sub(replace, _QUOTED.sub(r"`\2`", text)).strip(), list(columns)


def read_expression(text: str, available: Collection[str], outside: Outside) -> Expression:
    """The caller's numbers and short lists are kept as constants. Their functions are looked up when evaluating."""
    code, columns = _translate(text, available)
    try:
        tree = ast.parse(code, mode="eval")
    except SyntaxError:
        raise ValueError(f"{text} cannot be read. Put a column name with spaces or signs in backticks.") from None
    expression = Expression(columns[0] if code == "_0" else text, code, columns, {}, [])
    called = set(map(_called, ast.walk(tree)))
    for name in expression.foreign_names():
        if name in called and name not in outside:
            near = "".join(f" Did you mean {word}?" for word in difflib.get_close_matches(name, FUNCTIONS, 1))
            raise ValueError(f"{text} uses the unknown function {name}.{near} The known ones: {', '.join(FUNCTIONS)}.")
        if name not in outside or not columns:
            raise no_column(name, available)
        value = outside[name]
        if isinstance(value, int | float | str | list | tuple | np.ndarray | np.generic | pd.Series):
            if np.size(value) > _MOST_CONSTANTS:
                raise ValueError(
                    f"{text} uses {name}, which has {np.size(value)} values. Make it a column of the data."
                )
            expression.constants[name] = np.asarray(value).tolist()
    if not columns:
        raise no_column(text, available)
    return expression


def names_of(frame: Any) -> Outside:
    """What the code of a stack frame can see."""
    return {**vars(builtins), "np": np, **frame.f_globals, **frame.f_locals}
