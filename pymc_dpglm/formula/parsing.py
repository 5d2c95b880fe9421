"""Reading a formula. Formulaic splits it, expands its terms and decides which factors lose their first level."""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from pymc_dpglm.formula.expressions import Expression, Outside, column_expression, read_expression

Block: TypeAlias = list[tuple[int, bool]]
"""The product of some factors, each with its index and whether it loses its first level. Empty for an intercept."""

_EXAMPLE = '"y ~ x + (1 | group)"'


class Grouping(NamedTuple):
    """`(terms | by)`. `by` indexes the factors whose combinations are the groups."""

    terms: str
    by: list[int]
    correlated: bool


class Parsed(NamedTuple):
    """In `terms`, and in those of a grouping, ``f0`` stands for the first of the `factors`."""

    outcome: Expression
    factors: list[Expression]
    terms: str
    offsets: list[Expression]
    groupings: list[Grouping]


def _expand(terms: str) -> Any:
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        return Formula(terms)
    except FormulaicError as error:
        cause = str(error).splitlines()[0]
        raise ValueError(f"The formula cannot be read: {cause} Write arithmetic inside I(...).") from None


def blocks_of(terms: str, categorical: list[bool]) -> list[Block]:
    """The products that span the terms with no redundancy."""
    sample = pd.DataFrame(
        {f"f{k}": pd.Categorical(["a", "b"]) if kind else [1.0, 2.0] for k, kind in enumerate(categorical)}, [0, 1]
    )
    structure = _expand(terms).get_model_matrix(sample, context={}).model_spec.structure
    scoped = [part for row in structure for part in row.scoped_terms]
    if any(part.scale != 1 for part in scoped):
        raise ValueError("The formula multiplies a term by a number. Write arithmetic inside I(...).")
    return [[(int(each.factor.factor.expr[1:]), each.reduced) for each in part.factors] for part in scoped]


def _depths(words: list[str]) -> Iterator[tuple[int, int]]:
    depth = 0
    for place, word in enumerate(words):
        depth += word == "("
        yield place, depth
        depth -= word == ")"


def _take_out(words: list[str], start: int, stop: int, what: str) -> None:
    """Remove a term that is no part of the fixed design."""
    before, after = "".join(words[:start]), "".join(words[stop:])
    if before.count("(") != before.count(")") or before[-1:] not in ("", "+") or after[:1] not in ("", "+", "-"):
        raise ValueError(f"{what} must be a term of its own, joined to the others by +.")
    words[max(start - 1, 0) : stop] = []


def _groupings(words: list[str]) -> Iterator[Grouping]:
    while bars := [(place, depth) for place, depth in _depths(words) if "|" in words[place]]:
        bar, depth = bars[0]
        edges = [place for place, level in _depths(words) if level == 1 and words[place] in "()"]
        if depth != 1 or words[bar] not in ("|", "||") or not edges[-1] > bar:
            raise ValueError(f"A random effect is written in its own parentheses, as in {_EXAMPLE}.")
        start, stop = max(place for place in edges if place < bar), min(place for place in edges if place > bar)
        terms, by, correlated = " ".join(words[start + 1 : bar]), " ".join(words[bar + 1 : stop]), words[bar] == "|"
        _take_out(words, start, stop + 1, "A random effect")
        if not terms or "|" in by or not by.lstrip("( ").startswith("f"):
            raise ValueError(f"A random effect needs terms, one bar and a grouping column, as in {_EXAMPLE}.")
        for term in _expand(f"0 + {by}"):
            yield Grouping(terms, [int(factor.expr[1:]) for factor in term.factors], correlated)


def _tokens(formula: Any) -> tuple[str, list[Any]]:
    """The text of the outcome, and the tokens after the tilde."""
    from formulaic.errors import FormulaicError
    from formulaic.parser.algos.tokenize import tokenize

    if not isinstance(formula, str):
        raise TypeError(f"formula must be text, such as {_EXAMPLE}, but is a {type(formula).__name__}.")
    try:
        tokens = list(tokenize(formula))
        tildes = [token for token in tokens if token.kind.value == "operator" and "~" in token.token]
        if len(tildes) == 1:
            tilde = formula.index("~", tildes[0].source_start)
            outcome, rest = formula[:tilde].strip(), list(tokenize(formula[tilde + 1 :]))
            if outcome and rest:
                return outcome, rest
    except FormulaicError as error:
        raise ValueError(f"The formula cannot be read: {str(error).splitlines()[0]}") from None
    raise ValueError(f"formula needs an outcome, one ~ and terms, as in {_EXAMPLE}, but is {formula!r}.")


def parse(formula: str, available: list[str], outside: Outside, reserved: Collection[str]) -> Parsed:
    """A dot stands for every column but the outcome's and those `reserved`."""
    text, tokens = _tokens(formula)
    quoted = text[0] == text[-1] and text[0] in "\"'"
    outcome = column_expression(text[1:-1], available) if quoted else read_expression(text, available, outside)
    factors: dict[tuple[str, ...], Expression] = {}

    def stand_in(expression: Expression) -> str:
        key = expression.code.replace(" ", ""), *expression.columns
        factors.setdefault(key, expression)
        return f"f{list(factors).index(key)}"

    words, offsets = [], []
    for token in tokens:
        kind, word = token.kind.value, token.token
        if word == ".":
            others = [name for name in available if name not in (*outcome.columns, *reserved)]
            words.append(f"({' + '.join(stand_in(column_expression(name, available)) for name in others)})")
        elif kind == "python" and word.startswith("offset("):
            offsets.append(read_expression(word[len("offset(") : -1], available, outside))
            words.append("offset")
        elif kind == "python":
            words.append(stand_in(read_expression(word, available, outside)))
        elif kind == "name" or word[0] in "\"'":
            words.append(stand_in(column_expression(word if kind == "name" else word[1:-1], available)))
        elif kind == "operator" and word.rstrip("+-") in ("|", "||"):
            words += filter(None, [word.rstrip("+-"), word.lstrip("|")])
        else:
            words.append("%in%" if word == "in" else word)
    groupings = list(_groupings(words))
    while "offset" in words:
        _take_out(words, words.index("offset"), words.index("offset") + 1, "An offset")

    # A factor that was only subtracted again, as in ". - id", is neither read nor checked.
    terms = " ".join(words) or "1"
    expanded = [_expand(part) for part in (terms, *(grouping.terms for grouping in groupings))]
    used = {factor.expr for part in expanded for term in part for factor in term.factors}
    used |= {f"f{index}" for grouping in groupings for index in grouping.by}
    kept = [factor if f"f{k}" in used else factor._replace(columns=[]) for k, factor in enumerate(factors.values())]
    return Parsed(outcome, kept, terms, offsets, groupings)
