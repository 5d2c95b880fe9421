"""The regressions of the center's parameters on the `varying` columns.

On standardised columns the slopes of each parameter are Normal(0, tau), with a half Student t prior on tau, so that
little is lost where nothing varies. Each smooth has a tau of its own. The slopes are partly non-centred
(Papaspiliopoulos, Roberts and Sköld 2007): a slope is its raw variable times (information + tau^-2)^(-1/2).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_dpglm.baselines.grid.normalising import softplus_of
from pymc_dpglm.core import saved
from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.core.graphs import Point
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.families.protocol import Component
from pymc_dpglm.families.varying.center import Center, log_odds
from pymc_dpglm.families.varying.sums import COSINES, LOG_NU, LOWER, N_PARAMETERS, SHIFT, SKEW, SPREAD, UPPER
from pymc_dpglm.numerics.differentiated import Differentiated

NAMES = ("shift", "spread", "lower_mass", "upper_mass", "cosine_1", "cosine_2", "cosine_3", "cosine_4")
"""Of the parameters that have slopes. The skew and log nu are the same in all rows."""

_LEVEL_SDS = np.array([0.3, 0.6, 2.0, 2.0, 0.0, 0.0, 0.0, 0.0, 0.25, 1.2])
"""Of each parameter at the columns' means. The cosines need no level, as the jumps play that part."""

_TAU_SCALES = np.array([0.1, 0.07, 0.3, 0.3, 0.07, 0.05, 0.04, 0.03])
_POLYNOMIAL_SD = 1.5
"""Of the level of each polynomial, for outcomes with few values."""
_TAU_DF, _LOG_NU = 3.0, 2.8

_GROUP_SCALES = {SHIFT: 0.15, SPREAD: 0.2, LOWER: 0.5, UPPER: 0.5}
"""The parameters that have random effects, with the prior mean of their standard deviations."""

_MEAN_LOG_SIZE, _VARIANCE_OF_LOG_SIZE = -0.635, 1.23
"""Of the log of a standard Normal variable's size."""

_OWN_SHARE = 0.5
"""About the share of a slope's information that is left once the other regressions have taken theirs."""


class _Softplus(Transform):
    """tau is its scale times log(1 + exp(u)).

    Near a Normal center a shift is just a tilt, so the data leave its tau free until the wall. On the log scale one
    leapfrog step can overshoot far into that wall, and diverges.
    """

    name = "softplus"

    def __init__(self, scales: Floats) -> None:
        self.scales = scales

    def forward(self, value: Any, *inputs: Any) -> Any:
        return value / self.scales + pt.log1mexp(-value / self.scales)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.scales * softplus_of(value, pt)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return np.log(self.scales) - pt.softplus(-value)


class CenterRegressions(NamedTuple):
    """A `VectorRegression`. The coefficients of the user's columns are `matrix` times the levels and the slopes.

    `sloped` lists the parameters that have slopes, and `blocks` numbers each standardised column's tau. `information`
    is about the precision that the rows give the level and each slope, (1 + slopes, parameters). `levels` holds the
    levels' prior means, and `level_sds` their standard deviations, which are zero for those that are fixed.
    `spread_slopes` are those of a first fit, where the search for the mode starts. They are not saved.
    """

    matrix: Floats
    sloped: Ints
    blocks: Ints
    information: Floats
    levels: Floats
    level_sds: Floats = _LEVEL_SDS
    spread_slopes: Floats | None = None

    @classmethod
    def choose(
        cls, matrix: Floats, blocks: Ints, center: Center, levels: Floats, information: Floats
    ) -> "CenterRegressions":
        level_sds = np.append(_LEVEL_SDS, np.full(len(center.heaps), _LEVEL_SDS[LOWER]))
        absent = [k for k, regressed in zip((LOWER, UPPER), center.regressed, strict=True) if not regressed]
        sloped = np.setdiff1d(np.arange(center.n_parameters), [*absent, SKEW, LOG_NU])
        if center.few_values:
            sloped = COSINES + np.arange(center.n_shapes)
            level_sds = np.isin(np.arange(N_PARAMETERS), sloped) * _POLYNOMIAL_SD
        return cls(matrix, sloped, blocks, _OWN_SHARE * information, levels, level_sds)

    @property
    def names(self) -> list[str]:
        """Of the parameters that have slopes."""
        return [NAMES[k] if k < len(NAMES) else f"heap_{k - N_PARAMETERS + 1}" for k in self.sloped]

    @property
    def _levelled(self) -> Ints:
        return np.array([k for k in (*self.sloped, SKEW, LOG_NU) if self.level_sds[k]])

    @property
    def _level_units(self) -> Floats:
        return (self.information[0, self._levelled] + self.level_sds[self._levelled] ** -2) ** -0.5

    @property
    def _tau_scales(self) -> Floats:
        return np.tile(
            _TAU_SCALES[np.where(self.sloped < len(NAMES), self.sloped, LOWER)], (len(np.unique(self.blocks)), 1)
        )

    @property
    def with_groups(self) -> list[Component]:
        return [
            Component(k, NAMES[k], scale, float(self.information[0, k]))
            for k, scale in _GROUP_SCALES.items()
            if k in self.sloped
        ]

    def initial_values(self, prefix: str) -> dict[str, Any]:
        """From no slopes, the cosines could take the spread's part, in a mode that fits far worse."""
        if self.spread_slopes is None or not len(self.blocks):
            return {}
        taus, slopes = math.log(2) * self._tau_scales, np.zeros((len(self.blocks), len(self.sloped)))
        slopes[:, SPREAD] = self.spread_slopes
        taus[:, SPREAD] += np.sqrt(np.bincount(self.blocks, self.spread_slopes**2) / np.bincount(self.blocks))
        raw = slopes * np.sqrt(taus[self.blocks] ** -2 + self.information[1:, self.sloped])
        return {f"{prefix}tau": taus, f"{prefix}slopes_raw": raw}

    def _completed(self, beta: Any, tails: Any, xp: Any) -> Any:
        """The coefficients of all the parameters, from those that are kept in the trace."""
        places, constant = np.eye(len(self.levels)), self.matrix[:, :1]
        return xp.dot(beta, places[self.sloped]) + constant * xp.dot(tails, places[[SKEW, LOG_NU]])[..., None, :]

    def build(self, prefix: str, dim: str | None) -> TensorVariable:
        model, levelled, units = pm.modelcontext(None), self._levelled, self._level_units
        model.add_coord(of_parameters := f"{prefix}parameter", self.names)
        if dim is None:
            model.add_coord(dim := f"{prefix}column", range(len(self.matrix)))
        raw = pm.Normal(f"{prefix}level_raw", 0.0, self.level_sds[levelled] / units)
        levels = self.levels + pt.dot(units * raw, np.eye(len(self.levels))[levelled])
        beta = self.matrix[:, :1] * levels[self.sloped]
        if len(self.blocks):
            scales = self._tau_scales
            taus = pm.HalfStudentT(f"{prefix}tau", _TAU_DF, scales, default_transform=_Softplus(scales))[self.blocks]
            gains = pt.sqrt(1 + self.information[1:, self.sloped] * taus**2)
            raw = pm.Normal(f"{prefix}slopes_raw", 0.0, gains, shape=(len(self.blocks), len(self.sloped)))
            beta += pt.dot(self.matrix[:, 1:], raw * taus / gains)
        beta = pm.Deterministic(f"{prefix}beta", beta, dims=(dim, of_parameters))
        return self._completed(beta, pm.Deterministic(f"{prefix}tails", levels[SKEW:N_PARAMETERS]), pt)

    def in_numpy(self, prefix: str) -> Callable[[Point], Differentiated]:
        levelled, units, sloped, scales = self._levelled, self._level_units, self.sloped, self._tau_scales
        information, level_precisions = self.information[1:, sloped], (units / self.level_sds[levelled]) ** 2
        members = 1.0 * (np.arange(len(scales))[:, None] == self.blocks)
        names = f"{prefix}level_raw", f"{prefix}tau_softplus__", f"{prefix}slopes_raw"

        def at(point: Point) -> Differentiated:
            level_raw = point[names[0]]
            standardised = np.zeros((*level_raw.shape[:-1], *self.information.shape))
            free, raw = (point.get(name, information) for name in names[1:])  # With no slopes these are empty.
            standardised[..., 0, :] = self.levels
            standardised[..., 0, levelled] += units * level_raw
            ratios, slopes = np.logaddexp(0.0, free), special.expit(free)
            sizes, variances = ratios**2 / _TAU_DF, members.T @ (scales * ratios) ** 2
            shares = 1 / (1 + information * variances)
            sds, squares = np.sqrt(variances * shares), raw**2 * shares
            standardised[..., 1:, sloped] = sds * raw
            of_taus = (np.log(slopes) - (_TAU_DF + 1) / 2 * np.log1p(sizes)).sum(axis=(-2, -1))
            log_prior = of_taus + ((np.log(shares) - squares).sum(axis=(-2, -1)) - level_raw**2 @ level_precisions) / 2

            def pullback(cotangent: Floats) -> Point:
                cotangent = self.matrix.T @ cotangent
                in_raw = cotangent[..., 1:, sloped] * sds
                in_log_taus = members @ (in_raw * raw * shares + (1 - shares) * (squares - 1))
                in_log_taus -= (_TAU_DF + 1) * sizes / (1 + sizes)
                return {
                    names[0]: units * cotangent[..., 0, levelled] - level_precisions * level_raw,
                    names[1]: in_log_taus * slopes / ratios + 1 - slopes,
                    names[2]: in_raw - raw * shares,
                }

            return Differentiated(self.matrix @ standardised, log_prior, pullback)

        return at

    def draws(self, prefix: str, flat: Callable[[str], Floats]) -> Floats:
        return self._completed(flat(f"{prefix}beta"), flat(f"{prefix}tails"), np)


def rough_spread(center: Center, levels: Floats, y: Floats, means: Floats, columns: Floats) -> tuple[float, Floats]:
    """The level and the slopes of the log spread, by a ridge regression of the log distances (Harvey 1976)."""
    distances = center.transformation(y) / center.unit - center.locations(means, levels)[0]
    logs, tau = np.log(np.hypot(distances, center.floor / 2)) - _MEAN_LOG_SIZE, 1.0
    for _ in range(10):  # Schall's (1991) iteration for the slopes' size.
        penalty = _VARIANCE_OF_LOG_SIZE * np.append(0.0, np.full(columns.shape[1] - 1, tau**-2))
        inverse = np.linalg.inv(columns.T @ columns + np.diag(penalty))
        coefficients = inverse @ (logs @ columns)
        degrees = (1 - penalty * inverse.diagonal())[1:].sum()
        tau = math.sqrt((coefficients[1:] @ coefficients[1:] + _TAU_SCALES[SPREAD] ** 2) / (degrees + 1))
    return float(coefficients[0]), coefficients[1:]


def prior_levels(center: Center, outcomes: Observations) -> Floats:
    levels = log_odds(center, outcomes)
    levels[LOG_NU] = _LOG_NU
    return levels


REGRESSIONS = saved.record(CenterRegressions, "matrix", "sloped", "blocks", "information", "levels", "level_sds")
