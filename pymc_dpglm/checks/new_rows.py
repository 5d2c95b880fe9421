"""New rows that lie outside the fitted ones: in a new group, past a covariate's range, or past it within a level."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.core.findings import DataWarning, Finding
from pymc_dpglm.formula.columns import Columns, as_labels
from pymc_dpglm.formula.expressions import columns_of
from pymc_dpglm.posterior.draws import Draws
from pymc_dpglm.regression.specification import Specification

_CLASSES, _EXPECTED_NEAR, _MOST_PAIRED = 10, 12.0, 20
"""Numbers are cut into so many classes. A neighbourhood is empty if independence would have put so many rows there."""
_NEAR, _FAR, _FEW = 0.1, 0.5, 0.05
"""One level's rows never quite cover another's. So a value counts as outside a level's range if it is past it by
`_FAR` times its length, or by `_NEAR` times where that is so of over `_FEW` of the level's new rows."""


def _curves_by_level(spec: Specification, coded: set[str]) -> list[tuple[str, tuple[str, ...]]]:
    """Each numeric column that shares a term with factors or indicators, and those."""
    fitted, found = spec.data.columns, []
    for design in spec.designs.values():
        terms = [[factor.expression for factor, _ in block] for block in design.fixed.blocks]
        for names in map(columns_of, [*terms, *(smooth.expressions for smooth in design.smooths)]):
            if len(names) > 1:
                factors = tuple(name for name in names if name in coded or len(pd.unique(fitted[name])) == 2)
                found += [(name, factors) for name in names if factors and name not in factors]
    return list(dict.fromkeys(found))


def _outside(name: str, values: np.ndarray, low: float, high: float, where: str = "") -> Finding:
    return Finding(
        DataWarning,
        f"{len(values)} value(s) of {name}, such as {values[0]:.6g}, lie outside the fitted range from "
        f"{low:.6g} to {high:.6g}{where}. Predictions there are extrapolations.",
        "Report them as such, or stay within that range.",
    )


def _within_levels(spec: Specification, columns: Columns, name: str, factors: tuple[str, ...]) -> Iterator[Finding]:
    def cells(source: Columns) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([np.asarray(as_labels(source[factor])) for factor in factors])

    fitted, values, new = spec.data.columns, columns[name], cells(columns)
    known, levels = pd.Series(fitted[name], cells(fitted)), list(range(len(factors)))
    ranges = known[spec.data.observations.weights > 0].groupby(level=levels).agg(["min", "max"])
    low, high = ranges.reindex(new if len(factors) > 1 else new.get_level_values(0)).to_numpy(float).T
    excess, codes = np.maximum(low - values, values - high), new.factorize()[0]
    near = excess > _NEAR * (high - low)
    common = (np.bincount(codes, near) / np.bincount(codes))[codes] > _FEW
    if (outside := (excess > _FAR * (high - low)) | (near & common)).any():
        row = np.argmax(outside)
        where = " where " + " and ".join(f"{each} is {level!r}" for each, level in zip(factors, new[row], strict=True))
        yield _outside(name, values[outside & (codes == codes[row])], low[row], high[row], where)


def of_extrapolation(spec: Specification, columns: Columns) -> Iterator[Finding]:
    """At most one finding for each numeric covariate."""
    coded = spec.labelled_columns
    fitted, curves = spec.pooled.columns, _curves_by_level(spec, coded)
    for name in columns_of(spec.covariates):
        if name in coded:
            continue
        values, low, high = columns[name], fitted[name].min(), fitted[name].max()
        if (outside := (values < low) | (values > high)).any():
            yield _outside(name, values[outside], low, high)
        else:
            by_level = (_within_levels(spec, columns, *curve) for curve in curves if curve[0] == name)
            yield from itertools.islice(itertools.chain.from_iterable(by_level), 1)


def of_new_groups(draws: Draws) -> Iterator[Finding]:
    if unseen := getattr(draws, "new_groups", ()):
        cause = f"{len(unseen)} group(s), such as {unseen[0]}, were not fitted, and are predicted as new groups."
        yield Finding(DataWarning, cause, "If that is meant, pass new_groups=True.")


def _classes(fitted: Any, new: Any, is_coded: bool) -> tuple[Ints, Ints, Floats]:
    """The class of each fitted and each new value, and the matrix that says which classes are neighbours."""
    if is_coded or len(pd.unique(fitted)) == 2:
        codes, levels = pd.factorize(np.concatenate([np.asarray(fitted, object), np.asarray(new, object)]))
        return codes[: len(fitted)], codes[len(fitted) :], np.eye(len(levels))
    cuts = np.unique(np.quantile(fitted, np.arange(1, _CLASSES) / _CLASSES))
    near = sum(np.eye(len(cuts) + 1, k=k) for k in (-1, 0, 1))
    return cuts.searchsorted(fitted), cuts.searchsorted(new), np.asarray(near)


def of_new_combinations(spec: Specification, columns: Columns) -> Iterator[Finding]:
    """Two covariates whose values no fitted row has together, so that their interaction is unknown there."""
    if not spec.choices.lack_of_fit:
        return
    names, coded = columns_of(spec.designs["mu"].fixed.expressions)[:_MOST_PAIRED], spec.labelled_columns
    classes = {name: _classes(spec.data.columns[name], columns[name], name in coded) for name in names}
    for first, second in itertools.combinations(names, 2):
        (rows, new_rows, near_rows), (places, new_places, near_places) = classes[first], classes[second]
        counts = np.zeros((len(near_rows), len(near_places)))
        np.add.at(counts, (rows, places), spec.data.observations.weights)
        expected = np.outer(near_rows @ counts.sum(axis=1), near_places @ counts.sum(axis=0)) / counts.sum()
        is_empty = (near_rows @ counts @ near_places == 0) & (expected > _EXPECTED_NEAR)
        if (unseen := np.flatnonzero(is_empty[new_rows, new_places])).size:
            where = " and ".join(f"{name} is {columns[name][unseen[0]]}" for name in (first, second))
            yield Finding(
                DataWarning,
                f"{len(unseen)} row(s) have a combination that no fitted row is near, such as where {where}. "
                "Predictions there are extrapolations.",
                "Report them as such, or keep to combinations that occur.",
            )
            return
