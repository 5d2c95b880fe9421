"""A quick penalised quasi-likelihood fit. It sets the scale of the priors and the sampler's coordinates."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from pymc_dpglm.formula.links import Link
from pymc_dpglm.formula.rows import Data, Grouped
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.domains import Domain, Line

PRIOR_WIDTH = 2.5
"""A coefficient's prior standard deviation, for a column of unit size, in `Level.scale`s."""
_ROUNDS = 12


class Level(NamedTuple):
    """Where the outcomes lie on the link's scale, less the offset, and how widely they vary there."""

    middle: float
    scale: float

    @classmethod
    def of(cls, data: Data, link: Link, offset: Floats) -> "Level":
        mean = np.average(data.y, weights=data.copies)
        if not np.isfinite(link.of(mean)):
            raise ValueError(f"The outcome's mean is {mean:.6g}, which the {link.name} link cannot give.")
        linked = (data.y if link.name == "identity" else _linked(data.y, mean, link)) - offset
        scale = float(np.sqrt(np.cov(linked, aweights=data.copies, ddof=0)))
        middle = link.of(mean) - np.average(offset, weights=data.copies)
        return cls(float(middle), scale if link.name == "identity" and scale > 0 else max(scale, 1.0))


def _linked(y: Floats, mean: float, link: Link) -> Floats:
    """The outcomes are drawn a little towards their mean, so that those on a bound have a link."""
    values = link.of(0.95 * y + 0.05 * mean)
    return np.where(np.isfinite(values), values, link.of(mean))


class RoughFit(NamedTuple):
    """Row i's linear predictor, less its offset, is about Normal(`working[i]`, 1 / `precisions[i]`) to the data.

    `fixed` is its fitted fixed part, `information` that of the coefficients with the random effects integrated
    out, and `spreads` the standard deviation of each random effect.
    """

    working: Floats
    precisions: Floats
    fixed: Floats
    information: Floats
    spreads: Floats


class Linearisation(NamedTuple):
    """What the random effects need of a `RoughFit`. Without random effects all three are empty."""

    working: Floats
    precisions: Floats
    spreads: Floats


def effect_columns(grouped: list[Grouped]) -> list[sparse.csr_array]:
    """For each random effect, its design with one column a group."""
    return [
        sparse.csr_array((column, (np.arange(len(column)), each.codes)), shape=(len(column), each.size))
        for each in grouped
        for column in each.Z.T
    ]


def rough_fit(
    data: Data, link: Link, domain: Domain, level: Level, Q: Floats, offset: Floats, grouped: list[Grouped]
) -> RoughFit:
    """`Q` has orthogonal columns of unit size."""
    y, copies, parts = data.y, data.copies, effect_columns(grouped)
    Z = sparse.hstack([sparse.csr_array((len(y), 0)), *parts], format="csr")
    effect = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
    spreads = np.array([level.scale / 2 / np.sqrt(np.mean(part.data**2)) for part in parts])
    plain = link.name == "identity" or (link.name == "log" and domain.lower < link.origin)
    eta = _linked(y, np.average(y, weights=copies), link)
    reach, left = (eta.min() - 3 * level.scale, eta.max() + level.scale), copies.sum()
    start, step, variance = level.middle * (copies @ Q) / copies.sum(), 1e-4 * level.scale, None
    for _ in range(_ROUNDS):
        mu, slope = link.mean(eta), (link.mean(eta + step) - link.mean(eta - step)) / (2 * step)
        spread = np.nan_to_num((Line() if plain else domain).spread(mu.clip(domain.lower, domain.upper))) + 1e-100
        working, shape = eta - offset + (y - mu) / np.maximum(slope, 1e-100), copies * (slope / spread) ** 2
        pearson = shape @ (working - eta + offset) ** 2 / left
        overall = shape @ (working - np.average(working, weights=shape)) ** 2 / copies.sum()
        variance = overall / 2 if variance is None else np.clip(pearson, 1e-8 * overall, overall)
        precisions = shape / (variance or 1.0)

        # The effects that each column of Q, and the working outcome, would take up.
        weighted, prior = Z.T.multiply(precisions).tocsr(), spreads[effect] ** -2.0
        taken, system = np.zeros((Z.shape[1], Q.shape[1] + 1)), weighted @ Z + sparse.diags_array(prior)
        for k, column in enumerate([*Q.T, working] if parts else ()):
            jacobi = sparse.diags_array(1 / system.diagonal())
            taken[:, k] = cg(system, weighted @ column, rtol=1e-9, maxiter=300, M=jacobi)[0]
        rest = (Q - Z @ taken[:, :-1]).T * precisions
        information, ridge = rest @ Q, (PRIOR_WIDTH * level.scale) ** -2
        fixed = np.linalg.solve(information + ridge * np.eye(len(start)), rest @ working + ridge * start)
        effects = taken[:, -1] - taken[:, :-1] @ fixed
        eta = (Q @ fixed + Z @ effects + offset).clip(*reach)
        squares = effects**2 + 1 / system.diagonal()
        spreads = np.sqrt(np.bincount(effect, squares) / np.bincount(effect))
        left = max(copies.sum() - len(fixed) - (1 - prior / system.diagonal()).sum(), 0.1 * copies.sum())
    return RoughFit(working, precisions, Q @ fixed, (information + information.T) / 2, spreads)
