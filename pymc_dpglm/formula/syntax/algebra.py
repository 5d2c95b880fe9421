"""Expanding ``a * (b + c) - 1`` into terms, by R's rules.

The notation is that of Wilkinson and Rogers (1973, Applied Statistics 22, 392-399), with the bars of lme4.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

from pymc_dpglm.formula.limits import MOST_COLUMNS, MOST_PRODUCTS, MOST_TERMS
from pymc_dpglm.formula.syntax.tokens import Token

Term: TypeAlias = tuple[int, ...]
"""The indices of the variables that are multiplied. The intercept has none."""

EXAMPLE = '"y ~ x + (1 | group)"'
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 3, ":": 4, "^": 5, "**": 5}
_ARITHMETIC = "Write arithmetic inside I(...), and a name with spaces or signs in backticks."
_BAR = f"A random effect is written in its own parentheses, with terms, one bar and a grouping column, as in {EXAMPLE}."


class Bar(NamedTuple):
    """``(terms | by)``, with one grouping for each term of `by`."""

    terms: list[Term]
    by: list[Term]
    correlated: bool


def distinct(terms: Iterable[Term]) -> list[Term]:
    """a:b is b:a, and a:a is a."""
    found: dict[frozenset[int], Term] = {}
    for term in terms:
        if (key := frozenset(term)) not in found:
            found[key] = tuple(dict.fromkeys(term))
        if len(found) > MOST_TERMS:
            raise ValueError(
                f"The formula expands to over {MOST_TERMS:,} terms, but the limit is {MOST_COLUMNS} columns. For "
                "interactions of pairs alone write (a + b + c)^2."
            )
    return list(found.values())


class Expansion:
    """Reads tokens by precedence climbing. `variables` gives the indices that a name, a call or a bar stands for.

    `self_products` collects the terms that were multiplied by themselves alone, as in ``x^2``, to no effect.
    """

    def __init__(self, tokens: list[Token], variables: Callable[[Token | Bar], list[int]]) -> None:
        self._tokens, self._variables = [Token("end", ""), *reversed(tokens)], variables
        self._intercept, self._products = True, 0
        self.self_products: list[Term] = []

    def terms(self) -> list[Term]:
        """The intercept if there is one, then main effects, then interactions by their order."""
        terms = self._with_intercept(self._sum())
        if self._tokens[-1].kind != "end":
            raise self._unexpected()
        return terms

    def _with_intercept(self, terms: list[Term]) -> list[Term]:
        return [()] * self._intercept + sorted(terms, key=len)

    def _unexpected(self) -> ValueError:
        kind, text = self._tokens[-1]
        if kind == "end":
            return ValueError("The formula cannot be read: it ends where a term should follow.")
        if text in ("|", "||"):
            return ValueError(_BAR)
        return ValueError(f"The formula cannot be read at {text!r}. Terms are joined by +, : or *. {_ARITHMETIC}")

    def _accept(self, *operators: str) -> str:
        kind, text = self._tokens[-1]
        return self._tokens.pop().text if kind == "operator" and text in operators else ""

    def _sum(self, added: bool = True, above: int = 0) -> list[Term]:
        """Terms joined by operators of a precedence `above` the given one. Under a minus sign, `added` is False."""
        left = self._operand(added)
        while operator := self._accept(*(name for name, rank in _PRECEDENCE.items() if rank > above)):
            if operator in ("^", "**"):
                left = self._power(left)
            else:
                left = self._join(left, operator, self._sum(added != (operator == "-"), _PRECEDENCE[operator]))
        return left

    def _operand(self, added: bool) -> list[Term]:
        signs = list(iter(lambda: self._accept("+", "-"), ""))
        if signs.count("-") % 2:
            self._sum(not added, _PRECEDENCE["+"])
            return []
        if self._accept("("):
            return self._parentheses(added)
        kind, text = self._tokens[-1]
        if kind in ("operator", "end"):
            raise self._unexpected()
        token = self._tokens.pop()
        if kind != "number":
            return distinct((index,) for index in self._variables(token))
        if float(text) not in (0, 1):
            raise ValueError(f"The formula has the number {text} as a term. {_ARITHMETIC}")
        self._intercept = added == bool(float(text))  # As in R, wherever it stands. The last one counts.
        return []

    def _parentheses(self, added: bool) -> list[Term]:
        outer, is_bar = self._intercept, self._bar_ahead()
        self._intercept = outer or is_bar
        terms = self._sum(added or is_bar)
        if bar := self._accept("|", "||"):
            effects, by = self._with_intercept(terms), sorted(self._sum(), key=len)
            if not by:
                raise ValueError(_BAR)
            terms, self._intercept = [(index,) for index in self._variables(Bar(effects, by, bar == "|"))], outer
        if not self._accept(")"):
            raise self._unexpected()
        return terms

    def _bar_ahead(self) -> bool:
        """Whether the parentheses just opened are a random effect, which has an intercept of its own."""
        depth = 1
        for kind, text in reversed(self._tokens):
            depth += (text == "(") - (text == ")") if kind == "operator" else 0
            if not depth or (depth == 1 and kind == "operator" and text in ("|", "||")):
                break
        return depth > 0

    def _join(self, left: list[Term], operator: str, right: list[Term]) -> list[Term]:
        if operator == "+":
            self._spend(len(left))
            return distinct(left + right)
        if operator == "-":
            self._spend(len(left))
            removed = set(map(frozenset, right))
            return [term for term in left if frozenset(term) not in removed]
        if not (left and right):
            raise ValueError(f"The formula needs a column on each side of {operator}. {_ARITHMETIC}")
        if len(left) == 1 and left == right:
            self.self_products += left
        if operator == "%in%":
            return self._product(left, [sum(right, ())])
        if operator == "/":
            return distinct(left + self._product([sum(left, ())], right))
        products = self._product(left, right)
        return products if operator == ":" else distinct(left + right + products)

    def _power(self, base: list[Term]) -> list[Term]:
        kind, text = self._tokens[-1]
        if kind != "number" or not float(text).is_integer() or float(text) < 1:
            raise ValueError(f"In a formula, ^ takes the highest order of interactions, such as 2. {_ARITHMETIC}")
        order, terms = int(float(self._tokens.pop().text)), base
        if len(base) == 1 and order > 1:
            self.self_products += base
        for _ in range(min(order, len(base)) - 1):
            terms = self._product(terms, base)
        return terms

    def _product(self, left: list[Term], right: list[Term]) -> list[Term]:
        terms = distinct(first + second for first in left for second in right)
        self._spend(len(left) * len(right))
        return terms

    def _spend(self, products: int) -> None:
        self._products += products
        if self._products > MOST_PRODUCTS:
            raise ValueError(f"Expanding the formula takes over the limit of {MOST_PRODUCTS:,} steps. Simplify it.")
