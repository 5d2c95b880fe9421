"""The likelihood with z summed out, its gradients, and draws of z and y. Atoms are ascending."""

import math
from typing import NamedTuple

import numpy as np

from pymc_dpglm.numerics import families
from pymc_dpglm.numerics.compiling import Floats, Ints, compiled, inlined
from pymc_dpglm.numerics.families import Family, log_kernel, log_shape
from pymc_dpglm.numerics.special import finite, vector_exp
from pymc_dpglm.numerics.tilting import Tilt, count_below, inside, tilts

BEYOND = -1
"""The label of a row whose mean lies beyond the outermost atoms."""

_BAND_TOLERANCE = 1e-9
"""The largest share of a row's density that the atoms outside its band may hold."""
_LANES = 4


class Rows(NamedTuple):
    """One DPGLM term: its kernel, and a mean and an outcome for each row."""

    kernel: Family
    mu: Floats
    y: Floats


class _Band(NamedTuple):
    """The atoms from `start` to `stop` explain a row. Their unnormalised shares sum to `total`."""

    start: int
    stop: int
    total: float
    pull: float
    logp: float


def ascending(baseline: Floats) -> tuple[Floats, Floats]:
    """The atoms and log weights of a (2, H) baseline, by increasing atom."""
    order = baseline[0].argsort()
    return baseline[0][order], baseline[1][order]


@compiled
def _workspace(kernel: Family, atoms: Floats, log_weights: Floats) -> Floats:
    """Rows: atoms, log weights, the kernel's slopes and offsets, and room for one row's shares."""
    work = np.empty((5, len(atoms)))
    for h in range(len(atoms)):
        work[0, h], work[1, h] = atoms[h], log_weights[h]
        work[2, h], work[3, h] = families.of_atom(kernel, atoms[h])
    return work


@inlined
def _usable(work: Floats) -> bool:
    """Whether the baseline is finite and has every atom in the kernel's domain."""
    total = 0.0
    for row in range(4):
        for h in range(work.shape[1]):
            total += work[row, h]
    return finite(total)


@inlined
def band_limits(kernel: Family, atoms: Floats, y: float) -> tuple[int, int]:
    """The atoms within the kernel's reach of y, and enough more to fill whole vector registers."""
    lowest, highest = families.reach(kernel, y)
    start = count_below(atoms, lowest)
    size = min((count_below(atoms, highest) - start + _LANES) // _LANES * _LANES, len(atoms))
    start = min(start, len(atoms) - size)
    return start, start + size


@inlined
def _explain(kernel: Family, work: Floats, mu: float, y: float, tilt: Tilt) -> _Band:
    """Sum one row's mixture, leaving each atom's share in `work[4]`. `pull` is E[z | y] - mu."""
    statistic, shift, constant = families.of_outcome(kernel, y)
    n_atoms = work.shape[1]
    start, stop = band_limits(kernel, work[0], y)
    # The kernel is unimodal in z and the tilted weights sum to one, so K just outside the band bounds the rest.
    outside = -math.inf
    if start > 0:
        outside = log_shape(kernel, statistic, shift, work[2, start - 1], work[3, start - 1])
    if stop < n_atoms:
        outside = max(outside, log_shape(kernel, statistic, shift, work[2, stop], work[3, stop]))

    level = tilt.log_total
    for attempt in range(2):
        total = pull = 0.0
        for k in range(stop - start):
            h = np.uintp(start + k)
            distance = work[0, h] - mu
            shape = log_shape(kernel, statistic, shift, work[2, h], work[3, h])
            share = vector_exp(work[1, h] + tilt.theta * distance - level + shape)
            work[4, h] = share
            total += share
            pull += share * distance
        log_sum = math.log(total)
        if attempt == 1 or log_sum > max(outside - math.log(_BAND_TOLERANCE), -600.0):
            break
        start, stop, level = 0, n_atoms, -math.inf
        for j in range(n_atoms):
            shape = log_shape(kernel, statistic, shift, work[2, j], work[3, j])
            level = max(level, work[1, j] + tilt.theta * (work[0, j] - mu) + shape)
    logp = log_sum + (level - tilt.log_total) + constant
    if not finite(logp):
        return _Band(0, 0, 0.0, 0.0, -math.inf)
    return _Band(start, stop, total, pull / total, logp)


@compiled
def log_density(atoms: Floats, log_weights: Floats, rows: Rows) -> tuple[Floats, Floats]:
    """log p(y_i | mu_i) and its derivative in mu_i. Where the density is zero the derivative is too."""
    kernel = rows.kernel
    logp, slope = np.empty(len(rows.y)), np.empty(len(rows.y))
    for i in range(len(logp)):
        logp[i], slope[i] = -math.inf, 0.0
    work = _workspace(kernel, atoms, log_weights)
    if not (kernel.scale > 0 and _usable(work)):
        return logp, slope
    tilted = tilts(atoms, log_weights, rows.mu)
    for i in range(len(logp)):
        mu, y = rows.mu[i], rows.y[i]
        if not kernel.lower <= mu <= kernel.upper:
            continue
        if inside(atoms, mu):
            band = _explain(kernel, work, mu, y, Tilt(tilted.theta[i], tilted.log_total[i], 0.0))
            logp[i] = band.logp
            if tilted.variance[i] > 0:
                slope[i] = band.pull / tilted.variance[i]
        else:
            logp[i] = log_kernel(kernel, y, mu)
            if logp[i] > -math.inf:
                slope[i] = families.scores(kernel, y, mu)[0]
    return logp, slope


@compiled
def kernel_scores(atoms: Floats, log_weights: Floats, rows: Rows) -> tuple[Floats, Floats]:
    """The derivatives of log p(y_i | mu_i) in y_i and in the kernel's scale."""
    kernel = rows.kernel
    in_outcome, in_scale = np.zeros(len(rows.y)), np.zeros(len(rows.y))
    work = _workspace(kernel, atoms, log_weights)
    if not (kernel.scale > 0 and _usable(work)):
        return in_outcome, in_scale
    tilted = tilts(atoms, log_weights, rows.mu)
    for i in range(len(rows.y)):
        mu, y = rows.mu[i], rows.y[i]
        if inside(atoms, mu):
            band = _explain(kernel, work, mu, y, Tilt(tilted.theta[i], tilted.log_total[i], 0.0))
            for h in range(band.start, band.stop):
                if work[4, h] > 0:
                    _, by_outcome, by_scale = families.scores(kernel, y, atoms[h])
                    in_outcome[i] += work[4, h] / band.total * by_outcome
                    in_scale[i] += work[4, h] / band.total * by_scale
        elif log_kernel(kernel, y, mu) > -math.inf:
            _, in_outcome[i], in_scale[i] = families.scores(kernel, y, mu)
    return in_outcome, in_scale


@inlined
def _pick(shares: Floats, threshold: float) -> int:
    """The first index at which the running sum passes the threshold, and never one with no share."""
    chosen = 0
    for h in range(len(shares)):
        if shares[h] > 0:
            chosen = h
            threshold -= shares[h]
            if threshold < 0:
                break
    return chosen


@compiled
def draw_labels(atoms: Floats, log_weights: Floats, rows: Rows, uniforms: Floats) -> Ints:
    """The paper's z update: for each row the index of an atom, drawn given y, or `BEYOND`."""
    labels = np.empty(len(rows.y), np.intp)
    work = _workspace(rows.kernel, atoms, log_weights)
    tilted = tilts(atoms, log_weights, rows.mu)
    for i in range(len(labels)):
        labels[i] = BEYOND
        if inside(atoms, rows.mu[i]):
            tilt = Tilt(tilted.theta[i], tilted.log_total[i], 0.0)
            band = _explain(rows.kernel, work, rows.mu[i], rows.y[i], tilt)
            labels[i] = band.start + _pick(work[4, band.start : band.stop], uniforms[i] * band.total)
    return labels


@compiled
def log_kernels(kernel: Family, y: Floats, z: Floats) -> Floats:
    """log K(y_i | z_i) for each row."""
    values = np.empty(len(y))
    for i in range(len(y)):
        values[i] = log_kernel(kernel, y[i], z[i])
    return values


@compiled
def draw_outcomes(
    atoms: Floats, log_weights: Floats, kernel: Family, means: Floats, rng: np.random.Generator
) -> Floats:
    """One outcome for each mean."""
    if not kernel.scale > 0:
        raise ValueError("The DPGLM kernel's scale is not positive. Give it a prior on positive numbers.")
    work = _workspace(kernel, atoms, log_weights)
    if not _usable(work):
        raise ValueError("The baseline is not finite or has atoms outside the support. Narrow its base.")
    tilted = tilts(atoms, log_weights, means)
    outcomes, shares = np.empty(len(means)), work[4]
    for i in range(len(means)):
        z = mu = means[i]
        if not (kernel.lower <= mu <= kernel.upper and finite(mu)):
            raise ValueError("A DPGLM mean is outside the support. Use a link that keeps mu inside it.")
        if inside(atoms, mu):
            for h in range(len(atoms)):
                shares[h] = vector_exp(log_weights[h] + tilted.theta[i] * (atoms[h] - mu) - tilted.log_total[i])
            z = atoms[_pick(shares, rng.random())]
        # A Gamma or Beta kernel whose mean rounded onto a bound is all at that bound.
        degenerate = not finite(families.of_atom(kernel, z)[1])
        outcomes[i] = z if degenerate else families.draw(kernel, z, rng)
    return outcomes
