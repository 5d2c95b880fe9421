"""Formulas, labels and survey designs that may not mean what their writer does."""

import re
import unicodedata
from collections.abc import Iterable, Iterator

import pandas as pd

from pymc_dpglm.core.findings import DataWarning, Finding, ModelWarning
from pymc_dpglm.data.survey import Survey
from pymc_dpglm.formula.columns import Columns

_FEW_CLUSTERS = 20
"""With fewer degrees of freedom the variance is itself so uncertain that intervals may be too short."""
_INVISIBLE = re.compile(r"[\s\u200b-\u200d\ufeff]")


def of_lookalike_levels(columns: Columns) -> Iterator[Finding]:
    """Labels that differ only in case, in spaces or in how a letter is encoded."""
    for name, column in columns.items():
        spellings: dict[str, list[str]] = {}
        for level in column.categories if isinstance(column, pd.Categorical) else ():
            letters = unicodedata.normalize("NFKC", level).casefold()
            spellings.setdefault(_INVISIBLE.sub("", letters), []).append(level)
        if alike := [" and ".join(map(repr, levels)) for levels in spellings.values() if len(levels) > 1]:
            yield (
                Finding(
                    DataWarning,
                    f"The column {name!r} has labels that differ only in case, spaces or encoding, and are fitted as "
                    f"different levels: {'; '.join(alike[:5])}.",
                    "If they mean the same, respell them, as with .str.strip().str.lower().",
                )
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


def of_few_clusters(survey: Survey | None) -> Iterator[Finding]:
    if survey is not None and survey.degrees_of_freedom < _FEW_CLUSTERS:
        yield Finding(
            DataWarning,
            f"There are only {len(survey.strata)} clusters in {survey.strata[-1] + 1} stratum(s), so the design has "
            f"{survey.degrees_of_freedom} degrees of freedom. The intervals are widened as by Student's t, but may "
            "still be too short.",
            "Do not rely on them for a covariate that few clusters have.",
        )
