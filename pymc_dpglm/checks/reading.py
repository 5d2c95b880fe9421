"""Formulas, labels and survey designs that may not mean what their writer does."""

import difflib
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.core.findings import DataWarning, Finding, ModelWarning
from pymc_dpglm.data.survey import Survey
from pymc_dpglm.formula.columns import Columns

_FEW_CLUSTERS = 12
"""With fewer degrees of freedom the variance is itself so uncertain that intervals may be too short."""
_INVISIBLE = re.compile(r"[\s\u200b-\u200d\ufeff]")


_STRAY = ".,;:_'\"*"
_CODE = re.compile(r"-?(9+[6-9]|7{2,}|8{2,})|-[1-9]")
"""Numbers that codebooks use for an answer that is missing."""
_FEWEST_OTHER_VALUES, _GAP_TO_A_CODE, _GAP_TO_ANY = 5, 0.25, 3.0
"""The gaps are to the other values, in units of their range."""
_FEWEST_EFFECTIVE_CLUSTERS = 3.0
_MOST_LEVELS, _COMMON_LEVEL, _FEWEST_LETTERS, _NEAR_SPELLING = 50, 10, 3, 0.8
"""For stray labels. The last lets one letter in five be wrong."""


def _code_among(values: Floats, counts: np.ndarray) -> int | None:
    """The place of an end of the ascending values that stands apart as a code does."""
    for end, others in ((-1, values[:-1]), (0, values[1:])):
        if (
            end == -1 and _CODE.fullmatch(f"{others[-1]:g}") and values[-1] - others[-1] <= 3
        ):  # As 98 and 99 come in pairs.
            others = others[:-1]
        gap, is_code = np.abs(others - values[end]).min(), _CODE.fullmatch(f"{values[end]:g}") is not None
        is_only_negative = values[end] < 0 <= others[0] and gap > 2 * np.median(np.diff(others)) and counts[end] > 1
        is_far = gap > np.ptp(others) * (_GAP_TO_A_CODE if is_code and counts[end] > 1 else _GAP_TO_ANY)
        is_like_one = values[end] % 1 == 0 and values[end] != 0 and 2 < counts[end] < counts.sum() / 4
        if (is_far and (is_code or is_like_one)) or (is_code and is_only_negative):
            return end
    return None


def of_missing_codes(columns: Columns) -> Iterator[Finding]:
    """Such as an age of 999."""
    for name, column in columns.items():
        if isinstance(column, np.ndarray):
            values, counts = np.unique(column[np.isfinite(column)], return_counts=True)
            if len(values) > _FEWEST_OTHER_VALUES and (end := _code_among(values, counts)) is not None:
                yield Finding(
                    DataWarning,
                    f"{name} is {values[end]:g} in {counts[end]} row(s), far from its other values, and is fitted as "
                    "it stands.",
                    "If that is a code for a missing value, replace it by NaN.",
                )


def of_lookalike_levels(columns: Columns) -> Iterator[Finding]:
    """Labels that differ only in case, in spaces, in stray punctuation or in how a letter is encoded."""
    for name, column in columns.items():
        spellings: dict[str, list[str]] = {}
        for level in column.categories if isinstance(column, pd.Categorical) else ():
            letters = unicodedata.normalize("NFKC", level).casefold()
            spellings.setdefault(_INVISIBLE.sub("", letters).strip(_STRAY) or letters, []).append(level)
        if alike := [" and ".join(map(repr, levels)) for levels in spellings.values() if len(levels) > 1]:
            yield (
                Finding(
                    DataWarning,
                    f"The column {name!r} has labels that differ only in case, spaces, stray punctuation or encoding, "
                    f"and are fitted as different levels: {'; '.join(alike[:5])}.",
                    "If they mean the same, respell them, as with .str.strip().str.lower().",
                )
            )


def _is_slip_of(stray: str, usual: str) -> bool:
    """Labels that differ in their digits alone, as those of sites do, are meant to differ."""
    stray, usual = (re.sub(r"\d", "", label.casefold()) for label in (stray, usual))
    is_near = usual in stray or difflib.SequenceMatcher(None, stray, usual).ratio() >= _NEAR_SPELLING
    return is_near and stray != usual and len(usual) >= _FEWEST_LETTERS


def of_stray_levels(columns: Columns) -> Iterator[Finding]:
    """A label of one row that is a common label misspelt, or with something attached."""
    for name, column in columns.items():
        if isinstance(column, pd.Categorical) and len(counts := column.value_counts()) <= _MOST_LEVELS:
            pairs = itertools.product(counts.index[counts == 1], counts.index[counts >= _COMMON_LEVEL])
            for stray, usual in itertools.islice((pair for pair in pairs if _is_slip_of(*pair)), 1):
                yield Finding(
                    DataWarning,
                    f"The column {name!r} has the label {stray!r} in one row, and {usual!r} in {counts[usual]}. They "
                    "are fitted as different levels.",
                    "If they mean the same, respell that row.",
                )


def of_self_products(names: Iterable[str]) -> Iterator[Finding]:
    """Terms that a formula crosses with themselves."""
    for name in names:
        base = name if name.isidentifier() or name.endswith(")") else f"({name})"
        yield Finding(
            ModelWarning,
            f"In a formula, ^, ** and * make interactions, and {name} with itself is just {name}: no power of it is "
            "fitted.",
            f"For its square write I({base}^2).",
        )


def of_borrowed_rows(places: Ints, positions: Ints) -> Iterator[Finding]:
    """`places` has each imputed copy's among the stacked rows of all, and `positions` those in the user's table."""
    sources = places // len(positions)
    if len(borrowed := np.argwhere(sources != np.arange(len(places))[:, None])):
        copy, row = borrowed[0]
        yield Finding(
            DataWarning,
            f"Copy {copy + 1} has no row with some level, or combination of levels, that other copies have. So that "
            f"every copy has every coefficient, {len(borrowed)} row(s) are taken from another copy, such as that at "
            f"position {positions[row]} from copy {sources[copy, row] + 1}.",
            "Such a level rests on imputed values alone, so consider merging it with another.",
        )


def of_few_clusters(survey: Survey | None) -> Iterator[Finding]:
    if survey is not None and survey.degrees_of_freedom < _FEW_CLUSTERS:
        yield Finding(
            DataWarning,
            f"The design has only {survey.degrees_of_freedom} degrees of freedom in these rows. The intervals are "
            "widened as by Student's t, but may still be too short.",
            "Treat a result that they only just support with caution.",
        )


def of_leading_clusters(survey: Survey | None, X: Floats, terms: list[str]) -> Iterator[Finding]:
    """A cluster's own residuals cannot show the error of a coefficient that rests on it (Carter and others 2017)."""
    if survey is None or survey.replicates is not None:
        return
    influences = np.linalg.pinv(X * np.sqrt(survey.weights)[:, None]) ** 2
    shares = np.array([np.bincount(survey.clusters, each) / each.sum() for each in influences])
    if len(few := np.flatnonzero((shares**2).sum(axis=1) > 1 / _FEWEST_EFFECTIVE_CLUSTERS)):
        unit = "row" if np.bincount(survey.clusters).max() == 1 else "cluster"
        yield Finding(
            DataWarning,
            f"One {unit} carries {shares[few[0]].max():.0%} of the coefficient {terms[few[0]]}. The variation "
            f"between {unit}s then says little of its error, and its interval can be far too short.",
            "Report it without an interval"
            + (", or model the clusters by a random effect." if unit == "cluster" else "."),
        )
