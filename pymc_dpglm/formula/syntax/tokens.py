"""Splitting a formula into names, numbers, whole calls and operators."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from pymc_dpglm.formula.limits import MOST_CHARACTERS, MOST_DEPTH

QUOTED = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`"""
"""Text in quotes, or a name in backticks."""

_TOKEN = re.compile(
    rf"""(?P<quoted>{QUOTED})
    |(?P<call>(?:\w+::)?[\w.]*\w(?=\s*\(|\[)|(?=\{{))
    |(?P<number>(?:\d+\.?\d*|\.\d+)(?![\w.]))
    |(?P<name>[\w.]+)
    |(?P<operator>%in%|\*\*|\|\||\S)""",
    re.VERBOSE,
)
_PUNCTUATION = re.compile(rf"{QUOTED}|[][(){{}},|~]")
_KEYWORD = re.compile(r"\s*([\w.]+)\s*=(?!=)(.*)", re.DOTALL)
_CLOSING = {"(": ")", "[": "]", "{": "}"}


class Token(NamedTuple):
    """`kind` is quoted, call, number, name or operator."""

    kind: str
    text: str


def _punctuation(text: str, start: int = 0) -> Iterator[tuple[int, str, int]]:
    """Each bracket, comma, bar and tilde outside quotes: its place, itself, and the brackets open after it."""
    expected: list[str] = []
    for match in _PUNCTUATION.finditer(text, start):
        mark = match[0]
        if mark in _CLOSING:
            expected.append(_CLOSING[mark])
        elif mark in _CLOSING.values() and (not expected or expected.pop() != mark):
            raise ValueError(f"The formula cannot be read: a {mark} closes nothing in {text[: match.end()][-60:]!r}.")
        if len(expected) > MOST_DEPTH:
            raise ValueError(f"The formula has parentheses nested deeper than the limit of {MOST_DEPTH}.")
        if len(mark) == 1:
            yield match.start(), mark, len(expected)
    if expected:
        raise ValueError(f"The formula cannot be read: a {expected[-1]} is missing.")


def split(text: str, separator: str) -> list[str]:
    """The parts between the commas, bars or tildes that lie outside all quotes and brackets."""
    if len(text) > MOST_CHARACTERS:
        raise ValueError(f"The formula has {len(text):,} characters, but the limit is {MOST_CHARACTERS:,}.")
    places = [place for place, mark, depth in _punctuation(text) if mark == separator and not depth]
    return [text[start + 1 : stop].strip() for start, stop in zip([-1, *places], [*places, len(text)], strict=True)]


def _end_of_brackets(text: str, start: int) -> int:
    return next(place + 1 for place, _, depth in _punctuation(text, start) if not depth)


def tokenize(text: str) -> list[Token]:
    """A call runs to the end of its brackets, and over any that follow, as in ``f(x)[:, 0]`` or ``f(x).clip(0)``."""
    tokens, place = [], 0
    while match := _TOKEN.search(text, place):
        place = match.end()
        while match.lastgroup == "call" and (more := re.compile(r"\s*(?:\.\w+)*[([{]").match(text, place)):
            place = _end_of_brackets(text, more.end() - 1)
        word = text[match.start() : place]
        tokens.append(Token(str(match.lastgroup), word[1:-1] if word[0] + word[-1] == "{}" else word))
    return tokens


def as_call(text: str) -> tuple[str, list[str]] | None:
    """The function and the arguments of text that is one call. R's ``package::`` is left off."""
    match = re.match(r"(?:\w+::)?([\w.]+)\s*\(", text)
    if not match or _end_of_brackets(text, match.end() - 1) < len(text):
        return None
    return match[1], split(text[match.end() : -1], ",")


def bind(text: str, arguments: list[str], names: tuple[str, ...], usage: str) -> dict[str, str]:
    """Arguments by name, as R matches them: the named ones first, and then the others in order."""
    keywords = [_KEYWORD.fullmatch(argument) for argument in arguments]
    named = {match[1]: match[2].strip() for match in keywords if match}
    unnamed = [argument for argument, match in zip(arguments, keywords, strict=True) if not match]
    bound = named | dict(zip([name for name in names if name not in named], unnamed, strict=False))
    if len(bound) < len(arguments) or not bound.keys() <= set(names) or names[0] not in bound or "" in bound.values():
        raise ValueError(f"{text} cannot be read. Write {usage}.")
    return bound
