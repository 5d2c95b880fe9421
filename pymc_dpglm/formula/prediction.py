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
from pymc_dpglm.formula.design import Design, Effects
from pymc_dpglm.formula.expressions import Outside, columns_of
from pymc_dpglm.formula.penalised import Penalised
from pymc_dpglm.formula.rows import Data, Matrices
from pymc_dpglm.formula.specification import Specification
from pymc_dpglm.numerics.compiling import Floats, Ints
from pymc_dpglm.posterior.averages import averaged
from pymc_dpglm.posterior.draws import Draws
from pymc_dpglm.posterior.evaluator import Evaluator
from pymc_dpglm.posterior.interface import Distributions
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


class Coefficients(NamedTuple):
    """The posterior draws of all that a new group's rows depend on, one row a draw.

    `mean` and `sigma` multiply `Matrices.dense`. `roots` holds a `covariance_roots` for each set of random effects.
    """

    mean: Floats
    sigma: Floats | None
    roots: list[Floats]

    @classmethod
    def of(cls, spec: Specification, posterior: xr.Dataset) -> "Coefficients":
        def joined(name: str, smooths: list[Penalised]) -> Floats:
            return np.hstack(
                [flat(posterior, name), *(flat(posterior, f"{each.prefix}_coefficients") for each in smooths)]
            )

        roots = [covariance_roots(posterior, prior.prefix) for prior in spec.effects]
        return cls(joined("beta", spec.smooths), spec.sigma and joined("sigma_beta", spec.sigma.smooths), roots)

    def thinned(self, draws: Ints) -> "Coefficients":
        sigma = None if self.sigma is None else self.sigma[draws]
        return Coefficients(self.mean[draws], sigma, [roots[draws] for roots in self.roots])

    def simulate(
        self, draw: int, spec: Specification, rows: Data, outside: Outside, rng: np.random.Generator
    ) -> tuple[Floats, Floats | None]:
        """Each row's mean and sigma in one draw, with new effects for every group."""
        matrices = Matrices.of(spec.design, rows, outside)
        eta = matrices.dense @ self.mean[draw] + matrices.offset
        for each, roots in zip(matrices.grouped, self.roots, strict=True):
            effects = rng.standard_normal((each.size, each.Z.shape[1])) @ roots[draw].T
            eta += (each.Z * effects[each.codes]).sum(axis=1)
        if self.sigma is None or spec.choices.sigma is None:
            return spec.choices.link.mean(eta), None
        of_sigma = Matrices.of(spec.choices.sigma, rows, outside)
        return spec.choices.link.mean(eta), np.exp(of_sigma.dense @ self.sigma[draw] + of_sigma.offset)


def read_new_rows(spec: Specification, data: Any) -> tuple[Columns, int]:
    """The columns that the mean and sigma use. Those of groups may be absent."""
    frame, design, fitted = Frame(data), spec.design, spec.data.columns
    needed = columns_of([*spec.covariates, *spec.offsets])
    strangers = [name for name in frame.names if name not in fitted and name not in design.outcome.columns]
    for name in columns_of(design.groupings):
        if name in frame.names:
            needed.append(name)
        elif difflib.get_close_matches(name.casefold(), [other.casefold().strip() for other in strangers], 1, 0.85):
            raise no_column(name, strangers)
    coded = {name for name, column in fitted.items() if isinstance(column, pd.Categorical)}
    coded |= set(columns_of(design.groupings)).union(*(part.as_factors() for part in spec.covariates))
    columns = frame.read(dict.fromkeys(needed), coded)
    complete_rows(columns, frame.n_rows, drop=False, advice="Fill them in, or leave those rows out.")
    for name, column in columns.items():
        if name not in coded and isinstance(column, pd.Categorical):
            raise ValueError(f"The column {name!r} was fitted as numbers, but now holds labels such as {column[0]!r}.")
        if name not in coded and name in columns_of(spec.covariates):
            low, high = fitted[name].min(), fitted[name].max()
            if (outside := (column < low) | (column > high)).any():
                warnings.warn(
                    f"{outside.sum()} value(s) of {name}, such as {column[outside][0]:.6g}, lie outside the fitted "
                    f"range from {low:.6g} to {high:.6g}. Predictions there are extrapolations.",
                    stacklevel=3,
                )
    return columns, frame.n_rows


class _Fixed(NamedTuple):
    """The part of a linear predictor that is the same in every group."""

    X: Floats
    offset: Floats

    @classmethod
    def of(cls, design: Design, columns: Columns, n_rows: int, outside: Outside) -> "_Fixed":
        matrices = Matrices.without_groups(design, columns, n_rows, outside)
        return cls(matrices.dense, matrices.offset)

    def at(self, rows: slice, coefficients: Floats) -> Floats:
        return self.X[rows] @ coefficients + self.offset[rows]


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
        self._link, self._coefficients = spec.choices.link, Coefficients.of(spec, posterior)
        self._mean, self._sigma = (
            _Fixed.of(design, *given),
            spec.choices.sigma and _Fixed.of(spec.choices.sigma, *given),
        )
        self._varying, self._averaged, self.new_groups = [], [], []
        for effects, (prefix, *_), roots in zip(design.effects, spec.effects, self._coefficients.roots, strict=True):
            Z = effects.terms.matrix(*given)
            if columns.keys() >= set(effects.columns):
                groups = effects.groups(columns, outside)
                draws, new = _own_effects(effects, prefix, list(groups.categories), posterior)
                self._varying.append(_Varying(Z, groups.codes.astype(np.intp), draws))
                self.new_groups += new
            else:
                self._averaged.append((Z, roots))
        if self._averaged:
            # One outcome's distribution changes little over a third of its standard deviation on the link's scale.
            per_copy = spec.rough.precisions[spec.data.copies > 0] / spec.data.copies[spec.data.copies > 0]
            self._spacing, self.block_rows = np.quantile(per_copy, 0.99) ** -0.5 / 3, 128

    def _predictor(self, index: int, rows: slice) -> Floats:
        eta = self._mean.at(rows, self._coefficients.mean[index])
        return eta + sum((Z[rows] * draws[index, groups[rows]]).sum(axis=1) for Z, groups, draws in self._varying)

    def _given_groups(self, index: int, start: int, stop: int) -> Floats:
        return self._link.mean(self._predictor(index, slice(start, stop)))

    def sigmas(self, index: int, rows: slice) -> Floats | None:
        if self._sigma is None or self._coefficients.sigma is None:
            return None
        return np.exp(self._sigma.at(rows, self._coefficients.sigma[index * self._stride]))

    def mixtures(self, index: int, rows: slice) -> Distributions:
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
        if (sigmas := self.sigmas(index, rows)) is None:
            return averaged(self.at_means(index, means[possible]), weights)
        # Rows share a node only if they have the same sigma too.
        entries = weights.tocoo()
        pairs, columns = np.unique(means[possible][entries.col] + 1j * sigmas[entries.row], return_inverse=True)
        weights = sparse.csr_array((entries.data, (entries.row, columns)))
        return averaged(self.at_means(index, pairs.real.copy(), pairs.imag.copy()), weights)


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
