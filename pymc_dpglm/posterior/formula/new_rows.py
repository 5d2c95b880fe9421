"""The outcome's distribution at new rows: in a fitted group, in a new group, or over the population of groups."""

import difflib
import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pymc_dpglm.baselines.distributions import Distributions
from pymc_dpglm.baselines.tilting.mixtures import Mixtures
from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.core.records import distinct_rows
from pymc_dpglm.data.matrices import Matrices
from pymc_dpglm.families.protocol import ByRow
from pymc_dpglm.formula.columns import Columns, Frame, complete_rows, no_column
from pymc_dpglm.formula.design import Effects, held_within
from pymc_dpglm.formula.expressions import Namespace, columns_of
from pymc_dpglm.posterior.averages import averaged
from pymc_dpglm.posterior.draws import Draws
from pymc_dpglm.posterior.evaluator import Evaluator
from pymc_dpglm.posterior.formula.extrapolation import Moved, can_be_moved
from pymc_dpglm.posterior.terms import ModelTerm
from pymc_dpglm.regression.predictor import Predictor, covariance_roots, flat
from pymc_dpglm.regression.specification import Specification

_REACH, _MOST_NODES = 7.0, 512
"""A population's effects are integrated over this many standard deviations to each side."""
_NEGLIGIBLE = 1e-4
_HERMITE_NODES = 9, 3
"""Over the effects of a parameter besides the mean, which change a distribution slowly: for one, and for each of
several."""


def read_new_rows(spec: Specification, data: Any) -> tuple[Columns, int]:
    """The columns that the formulas use. Those of groups may be absent."""
    frame, fitted = Frame(data), spec.data.columns
    needed = columns_of([*spec.covariates, *spec.offsets])
    strangers = [name for name in frame.names if name not in fitted and name not in spec.outcome.columns]
    for name in columns_of(spec.groupings):
        if name in frame.names:
            needed.append(name)
        elif difflib.get_close_matches(name.casefold(), [other.casefold().strip() for other in strangers], 1, 0.85):
            raise no_column(name, strangers)
    coded = spec.labelled_columns
    columns = frame.read(dict.fromkeys(needed), coded)
    complete_rows(columns, frame.n_rows, drop=False)
    for name, column in columns.items():
        if name not in coded and isinstance(column, pd.Categorical):
            raise ValueError(f"The column {name!r} was fitted as numbers, but now holds labels such as {column[0]!r}.")
    return columns, frame.n_rows


class _KnownGroups(NamedTuple):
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


class _AtRows:
    """One predictor at some rows. `new_groups` names the groups among them that the fit never saw.

    `averaged` holds the effects that are averaged over, by the column of the parameter that they add to.
    """

    def __init__(
        self,
        predictor: Predictor,
        posterior: xr.Dataset,
        columns: Columns,
        n_rows: int,
        namespace: Namespace,
        matrices: Matrices | None = None,
    ) -> None:
        design, rows = predictor.design, (columns, n_rows, namespace)
        matrices = matrices or Matrices.without_groups(design, *rows)
        self._dense, all_roots = predictor.coefficients(posterior)
        self.link, self._parts, self._offset = predictor.link, matrices.parts, matrices.offset
        self._known, self.new_groups = [], []
        self.averaged: dict[int | None, list[tuple[Floats, Floats]]] = {}
        for (effects, prior), roots in zip(predictor.grouped, all_roots, strict=True):
            Z = effects.terms.matrix(*rows)
            if columns.keys() >= set(effects.columns):
                groups = effects.groups(columns, namespace)
                draws, new = _own_effects(effects, prior.prefix, list(groups.categories), posterior)
                self._known.append((prior, _KnownGroups(Z, groups.codes.astype(np.intp), draws)))
                self.new_groups += new
            else:
                self.averaged.setdefault(prior.column, []).append((Z, roots))

    def eta(self, draw: int, rows: slice) -> Floats:
        """The linear predictor, without the effects that are averaged over."""
        eta, *others = (X[rows] @ self._dense[draw, own] for X, own in self._parts)
        for part in (*others, self._offset[rows]) if eta.ndim == 1 else others:  # A vector has no offset.
            eta += part
        for prior, (Z, groups, draws) in self._known:
            prior.part_of(eta)[:] += (Z[rows] * draws[draw, groups[rows]]).sum(axis=1)
        return eta

    def sd(self, draw: int, rows: slice, column: int | None = None) -> Floats:
        """The standard deviation of those effects' sum."""
        return np.sqrt(sum(((Z[rows] @ roots[draw]) ** 2).sum(axis=1) for Z, roots in self.averaged[column]))


class Predicted(Draws):
    """`new_groups` names the groups among the rows that the fit never saw. The rows' `matrices` may be given."""

    def __init__(
        self,
        term: ModelTerm,
        evaluator: Evaluator,
        spec: Specification,
        columns: Columns,
        n_rows: int,
        namespace: Namespace,
        *,
        are_fitted: bool,
        matrices: Mapping[str, Matrices] | None = None,
    ) -> None:
        super().__init__(term, evaluator, n_rows, self._given_groups)
        self._arguments = evaluator, spec, columns, namespace, are_fitted
        rows = evaluator.posterior, columns, n_rows, namespace
        self._predictors = {
            each.parameter: _AtRows(each, *rows, (matrices or {}).get(each.parameter)) for each in spec.predictors
        }
        self.new_groups = list(dict.fromkeys(name for each in self._predictors.values() for name in each.new_groups))
        self._averages = any(each.averaged for each in self._predictors.values())
        if self._averages:
            self.block_rows = 128
        ranges, self._at_edge = spec.designs.get("varying", spec.designs["mu"]).ranges, None
        held = held_within(ranges, columns)
        is_inside = all(np.array_equal(held[name], columns[name]) for name in ranges)
        if not (are_fitted or is_inside) and can_be_moved(term.kernel):
            self._at_edge = _AtRows(spec.predictors[0], evaluator.posterior, held, n_rows, namespace)
        if self._predictors["mu"].averaged:
            # One outcome's distribution changes little over a third of its standard deviation on the link's scale.
            weights, precisions = spec.data.observations.weights, spec.predictors[0].linearisation.precisions
            self._spacing = np.quantile(precisions[weights > 0] / weights[weights > 0], 0.99) ** -0.5 / 3

    def of_rows(self, rows: Ints) -> Draws:
        evaluator, spec, columns, namespace, are_fitted = self._arguments
        own = {name: column[rows] for name, column in columns.items()}
        some = Predicted(self.term, evaluator, spec, own, len(rows), namespace, are_fitted=are_fitted)
        some.n_draws, some._stride = self.n_draws, self._stride
        return some

    def _given_groups(self, draw: int, rows: slice) -> ByRow:
        return {name: each.link.mean(each.eta(draw, rows)) for name, each in self._predictors.items()}

    def _over_the_mean(self, draw: int, rows: slice) -> tuple[Floats, sparse.csr_array]:
        """The means at the nodes of an integral over the mean's effects, and each row's weights on them."""
        mean = self._predictors["mu"]
        if not mean.averaged:
            return mean.link.mean(eta := mean.eta(draw, rows)), sparse.eye_array(len(eta), format="csr")
        nodes, weights = _normal_rule(mean.eta(draw, rows), mean.sd(draw, rows), self._spacing)
        possible = self.possible(means := mean.link.mean(nodes))
        if (lost := weights @ ~possible).max() > _NEGLIGIBLE:
            raise ValueError(
                f"In row {rows.start + lost.argmax()}, {lost.max():.2%} of the population has a mean of "
                f"{self.term.name} outside its support. Fit with a link that keeps the mean inside."
            )
        return means[possible], sparse.diags_array(1 / (1 - lost)) @ weights[:, possible]

    def _given(self, index: int, parameters: ByRow, rows: slice) -> Distributions:
        if self._at_edge is None:
            return self.at(index, parameters)
        at_edge = self.at(
            index, parameters | {"mu": self._at_edge.link.mean(self._at_edge.eta(index * self._stride, rows))}
        )
        assert isinstance(at_edge, Mixtures)
        return Moved(at_edge, parameters["mu"])

    def mixtures(self, index: int, rows: slice) -> Distributions:
        draw = index * self._stride
        if not self._averages:
            return self._given(index, self.parameters(index, rows), rows)
        means, weights = self._over_the_mean(draw, rows)
        if not self.term.own:
            return averaged(self.at(index, {"mu": means}), weights)
        entries = weights.tocoo()
        owners, shares, parameters = entries.row, entries.data, {"mu": means[entries.col]}
        for name in self.term.own:
            parameters[name] = (predictor := self._predictors[name]).eta(draw, rows)[owners]
            nodes, parts = np.polynomial.hermite_e.hermegauss(_HERMITE_NODES[len(predictor.averaged) > 1])
            for column in predictor.averaged:  # Each node so far is split, by the Gauss-Hermite rule.
                parameters = {key: values.repeat(len(nodes), axis=0) for key, values in parameters.items()}
                eta = parameters[name] if column is None else parameters[name][:, column]
                eta += np.outer(predictor.sd(draw, rows, column)[owners], nodes).ravel()
                owners, shares = owners.repeat(len(nodes)), np.outer(shares, parts / parts.sum()).ravel()
            parameters[name] = predictor.link.mean(parameters[name])
        # Rows share a node only if all its parameters are the same.
        distinct, columns = distinct_rows(list(np.column_stack(list(parameters.values())).T))
        at_nodes = {name: values[distinct] for name, values in parameters.items()}
        return averaged(self.at(index, at_nodes), sparse.csr_array((shares, (owners, columns))))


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


def usual_values(spec: Specification, variable: str) -> list[Any]:
    """To compare: all the levels of a factor or of a variable with two values, and otherwise the outer quartiles."""
    columns, observations = spec.data
    counted = observations.weights > 0
    column, weights = columns[variable][counted], spec.averaging_weights[counted]
    levels = pd.Series(column).drop_duplicates().sort_values().tolist()
    if isinstance(column, pd.Categorical) or spec.is_coded(variable) or len(levels) == 2:
        return levels
    weighted: Any = {} if (weights == 1).all() else {"weights": weights, "method": "inverted_cdf"}
    return np.unique(np.quantile(column, [0.25, 0.75], **weighted)).tolist()
