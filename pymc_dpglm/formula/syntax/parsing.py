"""Reading the right side of a formula: its fixed terms, offsets, smooth terms and random effects."""

from collections.abc import Collection
from typing import NamedTuple

from pymc_dpglm.formula.expressions import Expression
from pymc_dpglm.formula.functions import in_place_of_smooth
from pymc_dpglm.formula.syntax.algebra import Bar, Expansion, Term, distinct
from pymc_dpglm.formula.syntax.tokens import Token, as_call, bind, tokenize
from pymc_dpglm.formula.syntax.translation import Scope

_SMOOTH_USAGE = "s(x), s(x, by=g), or s(x, k=10) for a number of knots. A smooth term has one covariate"


class Grouping(NamedTuple):
    """`(terms | by)`. The groups are the combinations of the values of `by`."""

    terms: list[Term]
    by: list[Expression]
    correlated: bool


class SmoothTerm(NamedTuple):
    """``s(x, by=g, k=10)``, with `x` and `by` as indices of variables."""

    text: str
    x: int
    by: int | None
    n_knots: int | None

    @property
    def linear_part(self) -> list[Term]:
        return [(self.x,)] if self.by is None else [(self.by,), (self.by, self.x)]


class Parsed(NamedTuple):
    """Terms are tuples of keys of `variables`. `self_products` name those that were crossed with themselves."""

    variables: dict[int, Expression]
    terms: list[Term]
    offsets: list[Expression]
    smooths: list[SmoothTerm]
    groupings: list[Grouping]
    self_products: list[str]

    @property
    def expressions(self) -> list[Expression]:
        return [*self.variables.values(), *self.offsets, *(part for each in self.groupings for part in each.by)]

    @property
    def coded_columns(self) -> set[str]:
        """Those whose values are labels, even if they look like numbers."""
        groups = {name for each in self.groupings for part in each.by for name in part.columns}
        return groups.union(*(part.as_factors() for part in self.variables.values()))


class _Offset(NamedTuple):
    expression: Expression


_ALONE = {_Offset: "An offset", SmoothTerm: "A smooth term", Bar: "A random effect"}


class _Variables:
    """Numbers the things that a formula multiplies and adds. Two spellings of one expression share a number."""

    def __init__(self, scope: Scope, dot: list[str]) -> None:
        self.items: list[Expression | _Offset | SmoothTerm | Bar] = []
        self._scope, self._dot = scope, dot
        self._indices: dict[object, int] = {}

    def _index(self, item: Expression | _Offset | SmoothTerm | Bar, key: object) -> int:
        if key not in self._indices:
            self._indices[key] = len(self.items)
            self.items.append(item)
        return self._indices[key]

    def _expression(self, expression: Expression) -> int:
        return self._index(expression, expression.identity)

    def __call__(self, token: Token | Bar) -> list[int]:
        if isinstance(token, Bar):
            return [self._index(token, len(self.items))]
        kind, text = token
        if kind != "call":
            names = self._dot if token == ("name", ".") else [text[1:-1] if kind == "quoted" else text]
            return [self._expression(self._scope.column(name)) for name in names]
        function, arguments = as_call(text) or ("", [])
        if function == "offset":
            offset = self._scope.expression(bind(text, arguments, ("object",), "offset(x)")["object"])
            return [self._index(_Offset(offset), ("offset", offset.identity))]
        if function == "s" and not self._scope.defines("s"):
            smooth = self._smooth(text, arguments)
            return [self._index(smooth, smooth[1:])]
        return [self._expression(self._scope.expression(text))]

    def _smooth(self, text: str, arguments: list[str]) -> SmoothTerm:
        if advice := in_place_of_smooth(arguments):
            raise ValueError(f"{text} is written for mgcv or gam. {advice}")
        bound = bind(text, arguments, ("x", "by", "k"), _SMOOTH_USAGE)
        if sum(argument in bound.values() for argument in arguments) > 1:  # s(x, z) is a surface in mgcv.
            raise ValueError(f"{text} cannot be read. Write {_SMOOTH_USAGE}.")
        x = self._expression(self._scope.expression(bound["x"]))
        by = self._expression(self._scope.expression(bound["by"])) if "by" in bound else None
        if by == x:
            raise ValueError(f"{text} has its own covariate as by. Leave by out.")
        return SmoothTerm(text, x, by, self._scope.whole_number(bound["k"], f"k in {text}") if "k" in bound else None)

    def expressions(self, term: Term) -> dict[int, Expression]:
        found = {}
        for index in term:
            if not isinstance(item := self.items[index], Expression):
                raise ValueError(f"{_ALONE[type(item)]} must be a term of its own, joined to the others by +.")
            found[index] = item
        return found


def parse(text: str, scope: Scope, reserved: Collection[str]) -> Parsed:
    """A dot stands for every column but those `reserved`. What is subtracted again, as in ``. - id``, is never read."""
    variables = _Variables(scope, [name for name in scope.frame.names if name not in reserved])
    expansion = Expansion(tokenize(text), variables)
    terms, offsets, smooths, groupings = [], [], [], []
    for term in expansion.terms():
        item = variables.items[term[0]] if len(term) == 1 else None
        if isinstance(item, _Offset):
            offsets.append(item.expression)
        elif isinstance(item, SmoothTerm):
            smooths.append(item)
            terms += item.linear_part
        elif isinstance(item, Bar):
            for by in item.by:
                labels = [scope.as_labels(part) for part in variables.expressions(by).values()]
                groupings.append(Grouping(item.terms, labels, item.correlated))
        else:
            terms.append(term)
    terms = sorted(distinct(terms), key=len)

    used: dict[int, Expression] = {}
    for term in (*terms, *(term for each in groupings for term in each.terms)):
        used |= variables.expressions(term)
    self_products = [
        " * ".join(part.text for part in variables.expressions(term).values()) for term in expansion.self_products
    ]
    return Parsed(dict(sorted(used.items())), terms, offsets, smooths, groupings, self_products)
