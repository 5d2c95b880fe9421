"""The outcome's distribution at new rows: in a fitted group, in a new group, or over the population of groups."""

import difflib
import hashlib
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pymc_dpglm.formula.columns import Columns, Frame, complete_rows, no_column
from pymc_dpglm.formula.design import Effects, columns_of
from pymc_dpglm.formula.expressions import Outside
from pymc_dpglm.formula.specification import Specification
from pymc_dpglm.numerics.compiling import Floats, Ints
from pymc_dpglm.posterior.draws import Draws, Evaluator
from pymc_dpglm.posterior.mixtures import Averaged, Mixtures
from pymc_dpglm.posterior.terms import Term

_REACH, _MOST_NODES = 7.0, 512
"""A population's effects are integrated over this many standard deviations to each side."""
_NEGLIGIBLE = 1e-4


def flat(posterior: xr.Dataset, name: str) -> Floats:
    values = posterior[name].transpose("chain", "draw", ...).values
    return values.reshape(-1, *values.shape[2:])


def covariance_roots(posterior: xr.Dataset, prefix: str) -> Floats:
    """For each draw, a square root of the covariance of one set of effects."""
    sd = flat(posterior, f"{prefix}_sd")
    if f"{prefix}_cor" not in posterior:
        return sd[:, :, None] * np.eye(sd.shape[1])
    values, vectors = np.linalg.eigh(flat(posterior, f"{prefix}_cor"))
    return sd[:, :, None] * (vectors * np.sqrt(values.clip(min=0))[:, None]) @ vectors.swapaxes(1, 2)


def read_new_rows(spec: Specification, data: Any) -> tuple[Columns, int]:
    """The columns that the mean uses. Those of groups may be absent."""
    frame, design, fitted = Frame(data), spec.design, spec.data.columns
    needed = columns_of([*design.covariates, *design.offsets])
    strangers = [name for name in frame.names if name not in fitted and name not in design.outcome.columns]
    for name in columns_of(design.groupings):
        if name in frame.names:
            needed.append(name)
        elif difflib.get_close_matches(name.casefold(), [other.casefold().strip() for other in strangers], 1, 0.85):
            raise no_column(name, strangers)
    coded = {name for name, column in fitted.items() if isinstance(column, pd.Categorical)}
    coded |= set(columns_of(design.groupings)).union(*(part.as_factors() for part in design.covariates))
    columns = frame.read(dict.fromkeys(needed), coded)
    complete_rows(columns, frame.n_rows, drop=False, advice="Fill them in, or leave those rows out.")
    for name, column in columns.items():
        if name not in coded and isinstance(column, pd.Categorical):
            raise ValueError(f"The column {name!r} was fitted as numbers, but now holds labels such as {column[0]!r}.")
        if name not in coded and name in columns_of(design.covariates):
            low, high = fitted[name].min(), fitted[name].max()
            if (outside := (column < low) | (column > high)).any():
                warnings.warn(
                    f"{outside.sum()} value(s) of {name}, such as {column[outside][0]:.6g}, lie outside the fitted "
                    f"range from {low:.6g} to {high:.6g}. Predictions there are extrapolations.",
                    stacklevel=3,
                )
    return columns, frame.n_rows


class _Varying(NamedTuple):
    """Row i has the effects `draws[:, codes[i]]`."""

    Z: Floats
    codes: Ints
    draws: Floats


def _own_effects(effects: Effects, prefix: str, labels: list[str], posterior: xr.Dataset) -> tuple[Floats, list[str]]:
    """The draws for each label, and the labels that are new. A new group's draws depend on its label alone."""
    places = pd.Index(posterior[f"{prefix}_level"].values).get_indexer(labels)
    draws, new = flat(posterior, f"{prefix}_effects")[:, places], np.flatnonzero(places < 0)
    roots = covariance_roots(posterior, prefix) if len(new) else np.empty(0)
    for k in new:
        rng = np.random.default_rng(int.from_bytes(hashlib.sha256(repr((prefix, labels[k])).encode()).digest()))
        draws[:, k] = np.einsum("dij,dj->di", roots, rng.standard_normal(roots.shape[:2]))
    return draws, [f"{effects.name} {labels[k]!r}" for k in new]


class Predicted(Draws):
    """`new_groups` names the groups among the rows that the fit never saw."""

    def __init__(
        self, term: Term, evaluator: Evaluator, spec: Specification, columns: Columns, n_rows: int, outside: Outside
    ) -> None:
        super().__init__(term, evaluator, n_rows, self._given_groups)
        design, posterior, given = spec.design, evaluator.posterior, (columns, n_rows, outside)
        self._link, self._X, self._offset = spec.choices.link, design.fixed.matrix(*given), design.offset(*given)
        self._beta, self._varying, self._averaged, self.new_groups = flat(posterior, "beta"), [], [], []
        for effects, (prefix, *_) in zip(design.effects, spec.effects, strict=True):
            Z = effects.terms.matrix(*given)
            if columns.keys() >= set(effects.columns):
                groups = effects.groups(columns, outside)
                draws, new = _own_effects(effects, prefix, list(groups.categories), posterior)
                self._varying.append(_Varying(Z, groups.codes.astype(np.intp), draws))
                self.new_groups += new
            else:
                self._averaged.append((Z, covariance_roots(posterior, prefix)))
        if self._averaged:
            # One outcome's distribution changes little over a third of its standard deviation on the link's scale.
            per_copy = spec.rough.precisions[spec.data.copies > 0] / spec.data.copies[spec.data.copies > 0]
            self._spacing, self.block_rows = np.quantile(per_copy, 0.99) ** -0.5 / 3, 128

    def _predictor(self, index: int, rows: slice) -> Floats:
        eta = self._X[rows] @ self._beta[index] + self._offset[rows]
        return eta + sum((Z[rows] * draws[index, groups[rows]]).sum(axis=1) for Z, groups, draws in self._varying)

    def _given_groups(self, index: int, start: int, stop: int) -> Floats:
        return self._link.mean(self._predictor(index, slice(start, stop)))

    def mixtures(self, index: int, rows: slice) -> Mixtures:
        if not self._averaged:
            return super().mixtures(index, rows)
        draw = index * self._stride
        variance = sum(((Z[rows] @ roots[draw]) ** 2).sum(axis=1) for Z, roots in self._averaged)
        nodes, weights = _normal_rule(self._predictor(draw, rows), np.sqrt(variance), self._spacing)
        means = self._link.mean(nodes)
        possible = self.possible(means)
        if (lost := weights @ ~possible).max() > _NEGLIGIBLE:
            raise ValueError(
                f"In row {rows.start + lost.argmax()}, {lost.max():.2%} of the population has a mean of "
                f"{self.term.name} outside its support. Fit with a link that keeps the mean inside."
            )
        weights = sparse.diags_array(1 / (1 - lost)) @ weights[:, possible]
        return Averaged(self.at_means(index, means[possible]), weights)


def _normal_rule(middles: Floats, sds: Floats, spacing: float) -> tuple[Floats, sparse.csr_array]:
    """The trapezoid rule for each row's Normal. Spacings are powers of two, so rows share most of their nodes."""
    sds = np.maximum(sds, 1e-9 * (spacing + np.abs(middles)))
    steps = 2 ** np.floor(np.log2(np.minimum(0.8 * sds, spacing).clip(min=4 * _REACH * sds / _MOST_NODES)))
    counts = np.ceil(2 * _REACH * sds / steps).astype(int) + 1
    rows = np.repeat(np.arange(len(sds)), counts)
    ranks = np.arange(len(rows)) - (counts.cumsum() - counts)[rows]
    places = (np.floor((middles - _REACH * sds) / steps)[rows] + ranks) * steps[rows]
    density = np.exp(-(((places - middles[rows]) / sds[rows]) ** 2) / 2)
    nodes, columns = np.unique(places, return_inverse=True)
    return nodes, sparse.csr_array((density / np.bincount(rows, density)[rows], (rows, columns)))
