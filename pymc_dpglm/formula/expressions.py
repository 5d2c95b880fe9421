"""One expression of a formula, such as ``ns(log(age), df=3)``: vetting its code and evaluating it.

Saved fits hold this code, so what any piece of it computes must never change.
"""

import ast
import builtins
import functools
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.formula import bases
from pymc_dpglm.formula.columns import Column, Columns, as_labels
from pymc_dpglm.formula.functions import FACTORS, FUNCTIONS, LEARNING, as_numbers

Namespace = Mapping[str, Any]
"""The names that the caller of `fit` can see."""

_VALUES = {"TRUE": True, "FALSE": False, "pi": np.pi}
_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Mod: operator.mod,
    ast.FloorDiv: operator.floordiv,
    ast.Pow: np.float_power,
}
_HARMLESS = (
    *(ast.Expression, ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.Load),
    *(ast.cmpop, ast.unaryop, ast.boolop, ast.keyword, ast.Name, ast.Call, *_ARITHMETIC),
)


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

    @property
    def identity(self) -> tuple[str, ...]:
        """The same for two spellings of one expression."""
        return self.code, *self.columns

    @property
    def contrast(self) -> str:
        """The contrasts that it asks for, as ``C(f, Sum)`` does."""
        root = self._nodes()[1]
        named = [each.value.value for each in root.keywords if each.arg == "contrast"] if called(root) == "C" else []
        return named[0] if named else "treatment"

    def _nodes(self) -> list[Any]:
        return list(ast.walk(ast.parse(self.code, mode="eval")))

    def as_factors(self) -> set[str]:
        """The columns that it declares to be factors."""
        calls = [node for node in self._nodes() if called(node) in FACTORS]
        firsts = {getattr(argument, "id", None) for call in calls for argument in call.args[:1]}
        return {name for index, name in enumerate(self.columns) if f"_{index}" in firsts}

    def foreign_names(self) -> list[str]:
        """Those that only the caller can supply."""
        known = {*FUNCTIONS, *_VALUES, *self.constants, *(f"_{index}" for index in range(len(self.columns)))}
        return [node.id for node in self._nodes() if isinstance(node, ast.Name) and node.id not in known]

    def is_harmless(self) -> bool:
        """Whether it is only arithmetic on columns and constants, and calls of `FUNCTIONS`."""
        try:
            nodes = self._nodes()
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            return False
        return not self.foreign_names() and all(
            isinstance(node, _HARMLESS) and (not isinstance(node, ast.Call) or called(node) in FUNCTIONS)
            for node in nodes
        )

    def evaluate(self, columns: Columns, namespace: Namespace, *, open_ended: bool = False) -> Column:
        """Labels, or a finite vector or matrix. The first call learns.

        If `open_ended`, a value may be infinite, and NaN where a column is.
        """
        inputs = [columns[name] for name in self.columns]
        value = inputs[0] if self.is_column else self._run(inputs, namespace)
        if value.ndim not in (1, 2) or len(value) != len(inputs[0]) or not value.size:
            raise ValueError(f"{self.text} must give one value for each row, but gives the shape {value.shape}.")
        if isinstance(value, pd.Categorical):
            bad = value.isna()
        elif value.dtype.kind not in "biuf":
            raise ValueError(f"{self.text} must give real numbers or labels, but gives {value.dtype} values.")
        elif open_ended:
            bad = np.isnan(value.reshape(len(value), -1)).any(1) & ~np.any([pd.isna(part) for part in inputs], axis=0)
        else:
            bad = ~np.isfinite(value.reshape(len(value), -1)).all(1)
        if bad.any():
            where = ", ".join(f"{name} is {column[bad][0]}" for name, column in zip(self.columns, inputs, strict=True))
            raise ValueError(f"{self.text} is infinite or undefined in {bad.sum()} row(s), such as where {where}.")
        return value

    def numbers(self, columns: Columns, namespace: Namespace, role: str, *, open_ended: bool = False) -> Floats:
        """One number a row. `role` starts the message if it gives anything else."""
        values = self.evaluate(columns, namespace, open_ended=open_ended)
        if isinstance(values, pd.Categorical) or values.ndim != 1:
            raise ValueError(f"{role} must be one number a row, but {self.text} has values such as {values[0]!r}.")
        return values.astype(float)

    def _run(self, inputs: list[Column], namespace: Namespace) -> Column:
        rewriter = _Rewriter(self.states)
        names = {name: namespace[name] for name in self.foreign_names() if name in namespace} | self.constants | _VALUES
        names |= {
            f"_{k}": part.astype(float) if isinstance(part, np.ndarray) else part for k, part in enumerate(inputs)
        }
        try:
            tree = ast.fix_missing_locations(rewriter.visit(ast.parse(self.code, mode="eval")))
            with np.errstate(all="ignore"):
                value = eval(compile(tree, "formula", "eval"), {**names, "__builtins__": {}, "_calls": rewriter.calls})
            value = value if isinstance(value, pd.Categorical) else np.asarray(value)
            is_text = isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind in "OUS"
            return as_labels(value) if is_text else value
        except Exception as error:
            raise ValueError(f"{self.text} cannot be computed: {str(error).rstrip('.')}.") from error


def called(node: Any) -> str:
    """The name of the function, if the node is a call of one."""
    return getattr(node.func, "id", "") if isinstance(node, ast.Call) else ""


def _by_rows(values: tuple[Any, ...]) -> list[Any]:
    """Beside a matrix, a vector runs down the rows, as in R. NumPy would make a table of all rows by all rows."""
    shapes = {value.shape[:1] for value in values if isinstance(value, np.ndarray) and value.ndim == 2}
    return [np.asarray(value)[:, None] if getattr(value, "shape", None) in shapes else value for value in values]


class _Rewriter(ast.NodeTransformer):
    """Gives each learning call its state, and makes logic and arithmetic work row by row."""

    def __init__(self, states: list[bases.State]) -> None:
        self.calls: list[Callable[..., Any]] = []
        self._states, self._used = states, 0

    def _call(self, function: Callable[..., Any], arguments: list[Any], keywords: Any = ()) -> ast.Call:
        self.calls.append(lambda *values, **named: function(*_by_rows(values), **named))
        place = ast.Subscript(ast.Name("_calls", ast.Load()), ast.Constant(len(self.calls) - 1), ast.Load())
        return ast.Call(place, arguments, list(keywords))

    def visit(self, node: Any) -> Any:
        self.generic_visit(node)
        if (name := called(node)) in LEARNING:
            self._used += 1
            self._states += [{}] * (self._used > len(self._states))
            function = functools.partial(LEARNING[name], state=self._states[self._used - 1])
            return self._call(function, node.args, node.keywords)
        if name in FUNCTIONS:
            return self._call(FUNCTIONS[name], node.args, node.keywords)
        if isinstance(node, ast.BoolOp):
            join = np.logical_and if isinstance(node.op, ast.And) else np.logical_or
            return self._call(lambda *parts: functools.reduce(join, parts), node.values)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return self._call(np.logical_not, [node.operand])
        if isinstance(node, ast.BinOp) and (arithmetic := _ARITHMETIC.get(type(node.op))):
            # Python would repeat text or a list, which could take any amount of memory.
            return self._call(lambda *sides: arithmetic(*map(as_numbers, sides)), [node.left, node.right])
        return node


def columns_of(expressions: Iterable[Expression]) -> list[str]:
    return list(dict.fromkeys(name for expression in expressions for name in expression.columns))


def names_of(frame: Any) -> Namespace:
    """What the code of a stack frame can see."""
    return {**vars(builtins), "np": np, **frame.f_globals, **frame.f_locals}
