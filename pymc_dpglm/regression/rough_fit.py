"""A quick penalised quasi-likelihood fit. It sets the scale of the priors and the sampler's coordinates."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import cg

from pymc_dpglm.core import saved
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import Domain, Line
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.data.matrices import Grouped, Matrices
from pymc_dpglm.regression.links import Link

PRIOR_WIDTH = 2.5
"""A coefficient's prior standard deviation, for a column of unit size, in `Level.scale`s."""
_ROUNDS, _ROWS_AT_ONCE = 12, 2000
_PRIOR_DEGREES = 1.0
"""A block's tau keeps its last value with this weight, so that it cannot fall to zero, where no chain can start."""


class Response(NamedTuple):
    """What is regressed. Row i stands for `weights[i]` outcomes, each with a variance divided by `precisions[i]`.

    A row of precision zero is left out of the fit, and still gets a fitted mean.
    """

    y: Floats
    weights: Floats
    precisions: Floats

    @classmethod
    def of(cls, observations: Observations) -> "Response":
        y, weights, trials = observations.recorded, observations.weights, observations.trials
        if trials is None:
            return cls(y, weights, np.ones(len(y)))
        return cls(y / np.maximum(trials, 1), weights * (trials > 0), trials)

    @property
    def mean(self) -> float:
        return float(np.average(self.y, weights=self.weights))


class Level(NamedTuple):
    """Where the outcomes lie on the link's scale, less the offset, and how widely they vary there."""

    middle: float
    scale: float

    @classmethod
    def of(cls, response: Response, link: Link, offset: Floats) -> "Level":
        (y, weights, _), mean = response, response.mean
        if not np.isfinite(link.of(mean)):
            raise ValueError(f"The outcome's mean is {mean:.6g}, which the {link.name} link cannot give.")
        linked = (y if link.name == "identity" else _linked(y, mean, link)) - offset
        scale = float(np.sqrt(np.cov(linked, aweights=weights, ddof=0)))
        middle = link.of(mean) - np.average(offset, weights=weights)
        return cls(float(middle), scale if link.name == "identity" and scale > 0 else max(scale, 1.0))


def _linked(y: Floats, mean: float, link: Link) -> Floats:
    """The outcomes are drawn a little towards their mean, so that those on a bound have a link."""
    values = link.of(0.95 * y + 0.05 * mean)
    return np.where(np.isfinite(values), values, link.of(mean))


class BlockLikelihood(NamedTuple):
    """The rough log likelihood of a penalised block of k coefficients, `rotation @ u`, given those before it, b:

        (score - coupling @ b) @ u - information @ u**2 / 2

    Later blocks and the random effects are integrated out. `tau` is the block's estimated standard deviation.
    """

    rotation: Floats
    information: Floats
    score: Floats
    coupling: Floats
    tau: float


class RoughFit(NamedTuple):
    """Row i's linear predictor, less its offset, is about Normal(`working[i]`, 1 / `precisions[i]`) to the data.

    `means` are the fitted means, and `fixed` is the unpenalised part of their predictor. `information` is that of
    the coefficients of `X @ orthogonal(X, weights)`, with all else integrated out. `spreads` holds the standard
    deviation of each random effect. `degrees_of_freedom` is the effective number of parameters.
    """

    working: Floats
    precisions: Floats
    means: Floats
    fixed: Floats
    information: Floats
    spreads: Floats
    penalised: list[BlockLikelihood]
    degrees_of_freedom: float


class Linearisation(NamedTuple):
    """What the random effects need of a `RoughFit`. Without random effects all three are empty."""

    working: Floats
    precisions: Floats
    spreads: Floats

    @classmethod
    def of(cls, rough: RoughFit) -> "Linearisation":
        kept = slice(None if len(rough.spreads) else 0)
        return cls(rough.working[kept], rough.precisions[kept], rough.spreads)


def effect_columns(grouped: list[Grouped]) -> list[sparse.csr_array]:
    """For each random effect, its design with one column a group."""
    return [
        sparse.csr_array((column, (np.arange(len(column)), each.codes)), shape=(len(column), each.size))
        for each in grouped
        for column in each.Z.T
    ]


def orthogonal(X: Floats, weights: Floats) -> Floats:
    """The upper triangular matrix that turns X into orthogonal columns of unit size."""
    root = np.asarray(np.linalg.qr(X * np.sqrt(weights / weights.sum())[:, None], mode="r"))
    return linalg.solve_triangular(root, np.eye(len(root))) if len(root) else root


def _eliminate(
    information: Floats, score: Floats, widths: list[int], taus: Floats, from_user: Floats
) -> tuple[Floats, list[BlockLikelihood]]:
    """Integrate out the penalised blocks, the last first. `from_user` maps beta to the unpenalised coefficients."""
    blocks = []
    for width, tau in zip(widths[::-1], taus[::-1], strict=True):
        values, rotation = np.linalg.eigh(information[-width:, -width:])
        values, own, coupling = (
            values.clip(min=0),
            rotation.T @ score[-width:],
            rotation.T @ information[-width:, :-width],
        )
        taken = coupling.T / (values + tau**-2)
        information, score = information[:-width, :-width] - taken @ coupling, score[:-width] - taken @ own
        coupling[:, : len(from_user)] = coupling[:, : len(from_user)] @ from_user
        blocks.append(BlockLikelihood(rotation, values, own, coupling, float(tau)))
    return information, blocks[::-1]


def _with_effects_removed(
    Q: Floats, Z: sparse.csr_array, taken: Floats, precisions: Floats, working: Floats
) -> tuple[Floats, Floats]:
    """The information and the score of Q's coefficients, where the effects take up `taken` of each column."""
    information, score = np.zeros((Q.shape[1], Q.shape[1])), np.zeros(Q.shape[1])
    for start in range(0, len(Q), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        rest = (Q[rows] - Z[rows] @ taken if len(taken) else Q[rows]).T * precisions[rows]
        information, score = information + rest @ Q[rows], score + rest @ working[rows]
    return information, score


def rough_fit(response: Response, link: Link, domain: Domain, level: Level, matrices: Matrices) -> RoughFit:
    """Penalised quasi-likelihood (Breslow and Clayton 1993), with the variance function of the support."""
    (y, weights, relative), offset, parts = response, matrices.offset, effect_columns(matrices.grouped)
    to_user, widths = orthogonal(matrices.X, weights), [block.shape[1] for block in matrices.smooths]
    Q, n_fixed = np.hstack([matrices.X @ to_user, *matrices.smooths]), len(to_user)
    block = np.repeat(np.arange(len(widths)), widths)
    Z = sparse.hstack([sparse.csr_array((len(y), 0)), *parts], format="csr")
    effect = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
    spreads = np.array([level.scale / 2 / np.sqrt(np.mean(part.data**2)) for part in parts])
    taus = np.full(len(widths), level.scale / 2)
    plain = link.name == "identity" or (link.name == "log" and domain.lower < link.origin)
    eta = _linked(y, response.mean, link)
    reach, size = (eta.min() - 3 * level.scale, eta.max() + level.scale), weights @ (relative > 0)
    left = size
    start = np.append(level.middle * (weights @ Q[:, :n_fixed]) / weights.sum(), np.zeros(len(block)))
    step, variance = 1e-4 * level.scale, None
    for _ in range(_ROUNDS):
        mu, slope = link.mean(eta), (link.mean(eta + step) - link.mean(eta - step)) / (2 * step)
        spread = np.nan_to_num((Line() if plain else domain).spread(mu.clip(domain.lower, domain.upper))) + 1e-100
        working, shape = eta - offset + (y - mu) / np.maximum(slope, 1e-100), weights * relative * (slope / spread) ** 2
        pearson = shape @ (working - eta + offset) ** 2 / left
        overall = shape @ (working - np.average(working, weights=shape)) ** 2 / size
        variance = overall / 2 if variance is None else np.clip(pearson, 1e-8 * overall, overall)
        precisions = shape / (variance or 1.0)

        # The effects that each column of Q, and the working outcome, would take up.
        weighted, prior = Z.T.multiply(precisions).tocsr(), spreads[effect] ** -2.0
        taken, system = np.zeros((Z.shape[1], Q.shape[1] + 1)), weighted @ Z + sparse.diags_array(prior)
        for k, column in enumerate([*Q.T, working] if parts else ()):
            jacobi = sparse.diags_array(1 / system.diagonal())
            taken[:, k] = cg(system, weighted @ column, rtol=1e-9, maxiter=300, M=jacobi)[0]
        information, score = _with_effects_removed(Q, Z, taken[:, :-1], precisions, working)
        ridge = np.append(np.full(n_fixed, PRIOR_WIDTH * level.scale), taus[block]) ** -2.0
        covariance = np.linalg.inv(information + np.diag(ridge))
        fixed = covariance @ (score + ridge * start)
        effects = taken[:, -1] - taken[:, :-1] @ fixed
        eta = (Q @ fixed + Z @ effects + offset).clip(*reach)

        # The random effects take an EM step. A block's tau takes Schall's (1991), which is faster near zero.
        spreads = np.sqrt(np.bincount(effect, effects**2 + 1 / system.diagonal()) / np.bincount(effect))
        degrees = (1 - ridge * covariance.diagonal())[n_fixed:].clip(min=0)
        squares = np.bincount(block, fixed[n_fixed:] ** 2) + _PRIOR_DEGREES * np.minimum(taus, level.scale) ** 2
        taus = np.sqrt(squares / (np.bincount(block, degrees) + _PRIOR_DEGREES))
        used = n_fixed + degrees.sum() + (1 - prior / system.diagonal()).sum()
        left = max(size - used, 0.1 * size)
    from_user = np.linalg.inv(to_user).astype(float)
    information, blocks = _eliminate((information + information.T) / 2, score, widths, taus, from_user)
    return RoughFit(
        working, precisions, link.mean(eta), Q[:, :n_fixed] @ fixed[:n_fixed], information, spreads, blocks, used
    )


LINEARISATION = saved.record(Linearisation, "precisions", working="working_outcomes", spreads="effect_sds")
