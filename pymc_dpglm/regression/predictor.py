"""One parameter's regression: its fixed, smooth and group terms. The mean and every other parameter has one."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from pymc_dpglm.core import saved
from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.data.matrices import Matrices
from pymc_dpglm.families.protocol import VectorRegression
from pymc_dpglm.formula.design import Design, Effects
from pymc_dpglm.regression.links import LINK, Link
from pymc_dpglm.regression.rough_fit import LINEARISATION, Linearisation
from pymc_dpglm.regression.saved_design import DESIGN
from pymc_dpglm.regression.terms import random_effects
from pymc_dpglm.regression.terms.coefficients import BASIS, Basis
from pymc_dpglm.regression.terms.penalised import PENALISED, Penalised, build_in_turn
from pymc_dpglm.regression.terms.random_effects import EFFECT_PRIOR, EffectPrior
from pymc_dpglm.regression.terms.shrunken import SHRUNKEN, Shrunken


def prefix_of(parameter: str) -> str:
    """What starts the names of a parameter's variables and coefficients."""
    return "" if parameter == "mu" else f"{parameter}_"


def smooth_labels(design: Design, prefix: str) -> list[str]:
    return [f"sd({prefix}{smooth.name})" for smooth in design.smooths]


def slopes_label(prefix: str) -> str:
    return f"sd({prefix}slopes)"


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
    """The posterior draws of all that a predictor needs for the rows of a new group, one row a draw.

    `dense` multiplies `Matrices.dense`. `roots` holds a `covariance_roots` for each set of random effects.
    """

    dense: Floats
    roots: list[Floats]

    def thinned(self, draws: Ints) -> "Coefficients":
        return Coefficients(self.dense[draws], [roots[draws] for roots in self.roots])


class Predictor(NamedTuple):
    """link(parameter) = X beta + smooths + random effects + offsets, with every prior and the sampler's coordinates.

    A parameter that is a vector has its smooths among the `fixed`, and the design's random effects once for each of
    some of its elements. Any lack of fit is the last of the `smooths`.
    """

    parameter: str
    design: Design
    link: Link
    fixed: Basis | Shrunken | VectorRegression
    smooths: list[Penalised]
    effects: list[EffectPrior]
    linearisation: Linearisation

    @property
    def prefix(self) -> str:
        return prefix_of(self.parameter)

    @property
    def is_refitted(self) -> bool:
        """Whether the mean can depart from the formula, so that "beta" has the formula's best fit of it."""
        return self.design.lack_of_fit is not None or self.link.bend is not None

    @property
    def _beta(self) -> str:
        """The name of the fixed coefficients in the linear predictor."""
        return "mean_beta" if self.is_refitted else f"{self.prefix}beta"

    @property
    def grouped(self) -> list[tuple[Effects, EffectPrior]]:
        return list(zip(itertools.cycle(self.design.effects), self.effects, strict=False))

    @property
    def blocks(self) -> list[Penalised]:
        """All the coefficients that have a learned standard deviation in the summary."""
        return [*(self.fixed.blocks if isinstance(self.fixed, Shrunken) else ()), *self.smooths]

    def build(self, matrices: Matrices) -> TensorVariable:
        """Add the coefficients to the current model, and return the parameter in each row."""
        prefix, dim = self.prefix, f"{self.prefix}coefficient" if self.prefix else "term"
        if isinstance(self.fixed, VectorRegression):
            return self._build_vector(self.fixed, matrices, dim)
        pm.modelcontext(None).add_coord(dim, self.design.fixed.names)
        beta, earlier = self.fixed.build(prefix, self._beta, dim)
        if self.is_refitted:  # Nothing depends on this copy, so that a trace may hold the refit here.
            pm.Deterministic("beta", beta, dims=dim)
        curves = build_in_turn(self.smooths, earlier)
        eta = pt.dot(pm.Data(f"{prefix}X", matrices.X, dims=("row", dim)), beta)
        for smooth, columns, coefficients in zip(self.smooths, matrices.smooths, curves, strict=True):
            eta += smooth.curve(columns, coefficients)
        if self.design.offsets:
            eta += pm.Data(f"{prefix}offset", matrices.offset, dims="row")
        if self.effects:
            dense = pt.concatenate([beta, *curves])
            eta += random_effects.build(self.design.effects, self.effects, matrices, dense, self.linearisation)
        return self.link.symbolic_mean(eta)

    def _build_vector(self, regression: VectorRegression, matrices: Matrices, dim: str) -> TensorVariable:
        pm.modelcontext(None).add_coord(dim, [name for _, name in self.design.dense_names])
        eta = pt.dot(pm.Data(f"{self.prefix}X", matrices.dense, dims=("row", dim)), regression.build(self.prefix, dim))
        for column, priors, no_columns, rough in self.effects_by_element(matrices):
            eta = eta[:, column].inc(random_effects.build(self.design.effects, priors, no_columns, pt.zeros(1), rough))
        return eta

    def effects_by_element(
        self, matrices: Matrices
    ) -> Iterator[tuple[int, list[EffectPrior], Matrices, Linearisation]]:
        """For each element of a vector that has random effects: those, with a rough fit that has no coefficients."""
        n_rows, no_columns = len(matrices.X), matrices._replace(X=np.zeros((len(matrices.X), 1)), smooths=[])
        elements = self.fixed.with_groups if isinstance(self.fixed, VectorRegression) and self.effects else []
        for column, _, scale, information in elements:
            priors = [prior for prior in self.effects if prior.column == column]
            spreads = np.full(sum(len(prior.sds) for prior in priors), scale)
            rough = Linearisation(np.zeros(n_rows), np.full(n_rows, information / n_rows), spreads)
            yield column, priors, no_columns, rough

    def initial_values(self, model: pm.Model) -> dict[str, Any]:
        """The model's variables at the rough fit."""
        values, ends = self.fixed.initial_values(self.prefix), np.cumsum([len(prior.sds) for prior in self.effects])
        for prior, end in zip(self.effects, ends, strict=True):
            values |= prior.initial_values(self.linearisation.spreads[end - len(prior.sds) : end], model)
        for block in self.blocks:
            values |= block.initial_values()
        return values

    def summarised(self, posterior: xr.Dataset) -> dict[str, Floats]:
        """The (chain, draw) values of each row of the summary. A vector's coefficients mean too little to be there."""
        prefix, posterior, found = self.prefix, posterior.transpose("chain", "draw", ...), dict[str, Floats]()
        if not isinstance(self.fixed, VectorRegression):
            names = [prefix + name for name in self.design.fixed.names]
            found |= zip(names, np.moveaxis(posterior[f"{prefix}beta"].values, 2, 0), strict=True)
        for effects, prior in self.grouped:
            terms, sds = list(enumerate(effects.terms.names)), posterior[f"{prior.prefix}_sd"].values
            found |= {random_effects.sd_name(effects, term, prior.owner): sds[..., k] for k, term in terms}
            for (j, first), (k, second) in itertools.combinations(terms if prior.shape else (), 2):
                name = f"cor({prior.owner}{first}, {prior.owner}{second} | {effects.name})"
                found[name] = posterior[f"{prior.prefix}_cor"].values[..., j, k]
        return found | {block.label: posterior[f"{block.prefix}_tau"].values for block in self.blocks}

    @property
    def unsummarised(self) -> list[str]:
        """The trace's variables that have a meaning, but are too many for the summary."""
        effects = [f"{prior.prefix}_effects" for prior in self.effects]
        return effects + [f"{block.prefix}_coefficients" for block in self.smooths]

    def coefficients(self, posterior: xr.Dataset) -> Coefficients:
        roots = [covariance_roots(posterior, prior.prefix) for prior in self.effects]
        if isinstance(self.fixed, VectorRegression):
            return Coefficients(self.fixed.draws(self.prefix, partial(flat, posterior)), roots)
        names = self._beta, *(f"{block.prefix}_coefficients" for block in self.smooths)
        return Coefficients(np.concatenate([flat(posterior, name) for name in names], axis=1), roots)

    def group_effects(self, posterior: xr.Dataset, matrices: Matrices, draws: Any) -> Floats | float:
        """The random part of a number's linear predictor at the fitted rows, (draws, rows)."""
        return sum(
            np.einsum("dik,ik->di", flat(posterior, f"{prior.prefix}_effects")[draws][:, each.codes], each.Z)
            for prior, each in zip(self.effects, matrices.grouped, strict=True)
        )

    def simulate(self, coefficients: Coefficients, draw: int, matrices: Matrices, rng: np.random.Generator) -> Floats:
        """The parameter in each row and one draw, with new effects for every group."""
        eta = ((matrices.dense @ coefficients.dense[draw]).T + matrices.offset).T
        for each, prior, roots in zip(
            itertools.cycle(matrices.grouped), self.effects, coefficients.roots, strict=False
        ):
            effects = rng.standard_normal((each.size, each.Z.shape[1])) @ roots[draw].T
            prior.part_of(eta)[:] += (each.Z * effects[each.codes]).sum(axis=1)
        return self.link.mean(eta)


def saved_predictor(of_vector: saved.Codec) -> saved.Codec:
    """`of_vector` saves the family's own regression."""
    return saved.record(
        Predictor,
        "parameter",
        design=DESIGN,
        link=LINK,
        fixed=(
            "coefficients",
            saved.either(Basis, BASIS, "normal", saved.either(Shrunken, SHRUNKEN, "level", of_vector)),
        ),
        smooths=saved.many(PENALISED),
        effects=("random_effects", saved.many(EFFECT_PRIOR)),
        linearisation=LINEARISATION,
    )
