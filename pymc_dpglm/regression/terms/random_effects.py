"""Correlated Normal random effects, in coordinates that suit both weak and strong groups.

Each effect is written as its rough conditional mean, given all that was built before it, plus its rough conditional
standard deviation times a raw variable. The raw variable's prior is the one that leaves the effect's own exactly
Normal. With little data that is the non-centred form, and with much the centred form.
"""

import re
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_dpglm.core import saved
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.priors import PRIOR, Prior
from pymc_dpglm.data.matrices import Grouped, Matrices
from pymc_dpglm.formula.design import Effects
from pymc_dpglm.regression.rough_fit import Linearisation, effect_columns
from pymc_dpglm.regression.terms.penalised import BOUNDED_ABOVE

LKJ_SHAPE = 2.0


class EffectPrior(NamedTuple):
    """The priors of one set of effects, whose columns are taken about `middles`. Variables start with `prefix`.

    Names in the summary start with `owner`. The effects of a parameter that is a vector belong to one `column` of it.
    """

    prefix: str
    sds: list[Prior]
    shape: float | None
    middles: Floats
    owner: str = ""
    column: int | None = None

    def part_of(self, eta: Floats) -> Floats:
        """A view of the part of the rows' linear predictor that these effects add to."""
        return eta if self.column is None else eta[:, self.column]

    def centred(self, grouped: Grouped) -> Grouped:
        return grouped._replace(Z=grouped.Z - self.middles)

    def initial_values(self, spreads: Floats, model: pm.Model) -> dict[str, Any]:
        """`spreads` are the rough fit's standard deviations of these effects."""
        values: dict[str, Any] = {}
        for k, (sd, spread) in enumerate(zip(self.sds, spreads, strict=True)):
            if sd.family not in BOUNDED_ABOVE:
                values[f"{self.prefix}_spread_{k}"] = spread
            values[f"{self.prefix}_raw_{k}"] = np.zeros(model[f"{self.prefix}_raw_{k}"].type.shape)
        return values


EFFECT_PRIOR = saved.record(
    EffectPrior, "prefix", "owner", "column", sds=saved.many(PRIOR), shape="lkj_shape", middles="centers"
)


def sd_name(effects: Effects, term: str, owner: str = "") -> str:
    """`owner` is the prefix of the predictor, here and below."""
    return f"sd({owner}{term} | {effects.name})"


def shape_name(effects: Effects, owner: str = "") -> str:
    return f"cor({owner}{effects.name})"


def effect_priors(
    all_effects: list[Effects],
    all_grouped: list[Grouped],
    weights: Floats,
    scale: float,
    chosen: dict[str, Any],
    owner: str,
) -> list[EffectPrior]:
    """Slopes that may correlate with an intercept are centred, so the prior does not depend on a covariate's origin."""
    priors: list[EffectPrior] = []
    for effects, (Z, _) in zip(all_effects, all_grouped, strict=True):
        prefix = re.sub(r"\W", "_", owner + effects.name)
        prefix = prefix if prefix[0].isalpha() else f"group{prefix}"
        while prefix in (prior.prefix for prior in priors):
            prefix += "_more"
        own = [chosen.get(sd_name(effects, term, owner)) for term in effects.terms.names]
        middles = np.zeros(Z.shape[1])
        if (
            effects.correlated
            and not effects.terms.blocks[0]
            and not any(own)
            and shape_name(effects, owner) not in chosen
        ):
            middles[1:] = np.average(Z[:, 1:], axis=0, weights=weights)
        sizes = np.sqrt(np.average((Z - middles) ** 2, axis=0, weights=weights))
        sds = [prior or Prior("Exponential", {"scale": scale / size}) for prior, size in zip(own, sizes, strict=True)]
        shape = chosen.get(shape_name(effects, owner), LKJ_SHAPE) if effects.correlated and len(sds) > 1 else None
        priors.append(EffectPrior(prefix, sds, shape, middles, owner))
    return priors


def _covariance_root(prior: EffectPrior) -> list[list[Any]]:
    """The rows of the lower Cholesky factor. Under an LKJ prior the partial correlations are independent Betas."""
    size, rows = len(prior.sds), []
    for k, sd in enumerate(prior.sds):
        left, row = sd.variable(f"{prior.prefix}_spread_{k}"), []
        for j in range(k):
            if prior.shape is None:
                row.append(0.0)
                continue
            shape = prior.shape + (size - 2 - j) / 2
            share = pm.Beta(f"{prior.prefix}_partial_{k}_{j}", shape, shape)
            row.append(left * (2 * share - 1))
            left = left * 2 * pt.sqrt(share * (1 - share))
        rows.append([*row, left])
    return rows


def _times(matrix: sparse.sparray, vector: TensorVariable) -> TensorVariable:
    entries = matrix.tocoo()
    if matrix.shape[0] == matrix.shape[1] and (entries.row == entries.col).all():
        return matrix.diagonal() * vector
    return pt.inc_subtensor(pt.zeros(matrix.shape[0])[entries.row], entries.data * vector[entries.col])


def _net_precisions(grouped: Grouped, finer: list[tuple[Grouped, Floats]], precisions: Floats) -> Floats:
    """What the rows say of a group's effect, once the groups nested in it may take up their share."""
    dilution = np.ones(len(precisions))
    for other, spreads in finer:
        if len(np.unique(other.codes * grouped.size + grouped.codes)) == other.size > grouped.size:
            dilution += np.bincount(other.codes, precisions * (other.Z**2 @ spreads**2))[other.codes]
    return precisions / dilution


def _report(
    prior: EffectPrior, root: list[list[Any]], columns: list[TensorVariable], effects: Effects, grouped: Grouped
) -> TensorVariable:
    """Add the effects, their standard deviations and their correlations, for the user's own columns."""
    size, (level, term, other) = len(root), (f"{prior.prefix}_{name}" for name in ("level", "term", "other_term"))
    coords = {level: list(grouped.groups.categories), term: effects.terms.names, other: effects.terms.names}
    pm.modelcontext(None).add_coords(coords)
    uncentre = np.eye(size) - np.outer(np.eye(size)[0], prior.middles)
    factor = pt.dot(uncentre, pt.stack([pt.stack([*row, *[0.0] * (size - len(row))]) for row in root]))
    sd = pm.Deterministic(f"{prior.prefix}_sd", pt.sqrt((factor**2).sum(axis=1)), dims=term)
    if prior.shape is not None:
        pm.Deterministic(f"{prior.prefix}_cor", pt.dot(factor, factor.T) / pt.outer(sd, sd), dims=(term, other))
    columns[0] -= sum(middle * column for middle, column in zip(prior.middles, columns, strict=True) if middle)
    pm.Deterministic(f"{prior.prefix}_effects", pt.stack(columns, axis=1), dims=(level, term))

    index = pm.Data(f"{prior.prefix}_index", grouped.codes, dims="row")
    Z = pm.Data(f"{prior.prefix}_Z", grouped.Z, dims=("row", term))
    return sum(Z[:, k] * column[index] for k, column in enumerate(columns))


class RoughConditional(NamedTuple):
    """What the rough fit says of effect `k` of the set at `place`, in each group. `design` has a column a group.

    The log likelihood has the curvature `information`. Its slope at zero is `score`, less `coupling` times the dense
    coefficients and each of `couplings` times an earlier effect.
    """

    place: int
    k: int
    design: sparse.csr_array
    information: Floats
    score: Floats
    coupling: Floats
    couplings: list[sparse.csr_array]


def rough_conditionals(priors: list[EffectPrior], matrices: Matrices, rough: Linearisation) -> list[RoughConditional]:
    """In the order in which the effects are built: the set with the fewest groups first."""
    (working, all_precisions, spreads), found = rough, list[RoughConditional]()
    centred = [prior.centred(grouped) for prior, grouped in zip(priors, matrices.grouped, strict=True)]
    finer = list(zip(centred, np.split(spreads, np.cumsum([len(prior.sds) for prior in priors])), strict=False))
    for place in np.argsort([grouped.size for grouped in centred], kind="stable"):
        precisions = _net_precisions(centred[place], finer, all_precisions)
        for k, design in enumerate(effect_columns([centred[place]])):
            weighted = design.T.multiply(precisions).tocsr()
            information, couplings = (weighted @ design).diagonal(), [weighted @ each.design for each in found]
            parts = information, weighted @ working, weighted @ matrices.dense, couplings
            found.append(RoughConditional(int(place), k, design, *parts))
    return found


def build(
    all_effects: list[Effects],
    priors: list[EffectPrior],
    matrices: Matrices,
    coefficients: TensorVariable,
    rough: Linearisation,
) -> Any:
    """The random part of the linear predictor. `coefficients` are those of `matrices.dense`."""
    total, built = 0.0, list[TensorVariable]()
    for place, k, _, information, score, coupling, couplings in rough_conditionals(priors, matrices, rough):
        prior = priors[place]
        if k == 0:
            root, innovations = _covariance_root(prior), list[TensorVariable]()
        spread, expected = root[k][k], sum(root[k][j] * innovations[j] for j in range(k))
        pull = score - pt.dot(coupling, coefficients) - information * expected
        pull -= sum(_times(matrix, values) for matrix, values in zip(couplings, built, strict=True))
        gain = pt.sqrt(1 + information * spread**2)
        shift = spread * pull / gain
        innovations.append((pm.Normal(f"{prior.prefix}_raw_{k}", -shift, gain, shape=len(score)) + shift) / gain)
        built.append(expected + spread * innovations[k])
        if k == len(root) - 1:
            total += _report(prior, root, built[-len(root) :], all_effects[place], matrices.grouped[place])
    return total
