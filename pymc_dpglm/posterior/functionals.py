"""Z-scores, restricted means and the CRPS, from what any `Distributions` can answer."""

import math

import numpy as np
from scipy import special

from pymc_dpglm.baselines.distributions import Distributions
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.records import just_below
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.kernels.discrete import Exact
from pymc_dpglm.numerics.quadrature import Quadrature, Rule
from pymc_dpglm.posterior.draws import Draws

ROWS_A_RULE = 128
"""Rows that lie far apart each need nodes of their own, so a shared rule's cost can grow as this number squared."""


def log_mid_tails(mixtures: Distributions, y: Floats, kernel: Kernel) -> Floats:
    """(rows, 2): the logs of P(Y < y) and P(Y > y), each with half of P(Y = y), as in a mid-p-value (Lancaster 1961).

    Each is the likelihood of a censored record, which is computed on the log scale and so does not underflow.
    """
    unbounded = np.full(len(y), np.inf)
    ends = [(-unbounded, y), (y, unbounded)]
    if kernel.discrete or kernel.points:
        ends += [(-unbounded, just_below(y)), (np.nextafter(y, np.inf), unbounded)]
    copies = mixtures.take(np.tile(np.arange(len(y)), len(ends)))
    logs = copies.log_density(*np.hstack(ends)).reshape(-1, 2, len(y))
    return np.logaddexp.reduce(logs).T - math.log(len(logs))


def z_scores(log_tails: Floats) -> Floats:
    """The standard Normal's quantile, from the smaller of the two `log_mid_tails`."""
    below, above = log_tails.T
    return np.sign(above - below) * special.ndtri_exp(np.minimum(below, above).clip(max=math.log(0.5)))


def quadrature_for(draws: Draws, mixtures: Distributions, highest: float = math.inf) -> Quadrature:
    """For the exceedance curves up to `highest` of some rows, whose distributions in one draw are the `mixtures`."""
    kernel, domain = draws.kernel, draws.term.family.domain
    lowest, most = (0.0, math.inf) if kernel.counts else (domain.lower, domain.upper)
    bulk = mixtures.quantiles(np.array([0.02, 0.98]))
    steps = draws.baseline_and_scale(0)[0][0] if isinstance(kernel, Exact) else kernel.points
    edges = np.unique([bulk.min(), bulk.max(), *steps])
    if kernel.counts:
        edges = np.array([max(edges[0] - 8, 0), edges[-1] + 1])
    elif edges[0] < highest < edges[-1]:
        edges = np.append(edges[edges < highest], highest)
    elif len(edges) == 1:
        edges = edges + np.array([-1, 0, 1])
    return Quadrature(edges, lowest, min(highest, most), counts=kernel.counts)


def restricted_means(rule: Rule, curves: Floats, limits: Floats) -> Floats:
    """(rows, limits): E min(Y, limit), the area under the exceedance curve (Royston and Parmar 2013, BMC Medical
    Research Methodology 13).
    """
    return np.minimum(rule.edges[0] + curves @ rule.up_to(limits).T, limits)


def crps(rule: Rule, curves: Floats, y: Floats, limits: tuple[Floats, Floats] | None = None) -> Floats:
    """Each row's integral of (F(t) - [y <= t])^2 over t (Gneiting and Raftery 2007, JASA 102).

    Between `limits` it is the score of the outcome censored at them (Gneiting and Ranjan 2011, JBES 29).
    """
    lower, upper = limits or (np.array([-np.inf]), np.array([np.inf]))
    start, middle, end = rule.up_to(lower), rule.up_to(y), rule.up_to(upper)
    inside = ((middle - start) * (1 - curves) ** 2 + (end - middle) * curves**2).sum(axis=1)
    # Past the panels the CDF is 0 or 1.
    outside = (np.minimum(rule.edges[0], upper) - y).clip(min=0) + (y - np.maximum(rule.edges[-1], lower)).clip(min=0)
    return inside.clip(min=0) + outside
