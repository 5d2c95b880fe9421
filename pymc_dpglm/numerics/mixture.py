"""The likelihood of rows that have a density, with z summed out, its gradients, and draws. Atoms are ascending."""

import math
from typing import NamedTuple

import numpy as np

from pymc_dpglm.numerics import families, vector_math
from pymc_dpglm.numerics.compiling import Floats, Ints, compiled, inlined
from pymc_dpglm.numerics.families import Family, log_kernel, log_shape
from pymc_dpglm.numerics.tilting import Tilt, count_below, inside, tilts
from pymc_dpglm.numerics.vector_math import finite

_BAND_TOLERANCE = 1e-9
"""The largest share of a row's density that the atoms outside its band may hold."""
_LANES = 4


class Rows(NamedTuple):
    """A kernel, and a mean and an outcome for each row. Atoms at `points` share in the tilt but explain no row."""

    kernel: Family
    mu: Floats
    y: Floats
    points: Floats = np.empty(0)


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
def workspace(atoms: Floats, log_weights: Floats, rows: Rows) -> Floats:
    """For the smoothed atoms: their values, log weights, slopes and offsets, room for shares, and their ranks."""
    ranks, size = np.empty(len(atoms), np.intp), 0
    for h in range(len(atoms)):
        ranks[size], kept = h, True
        for point in rows.points:
            kept &= atoms[h] != point
        size += kept
    work, kernel = np.empty((6, size)), rows.kernel
    for k in range(size):
        h = ranks[k]
        work[0, k], work[1, k], work[5, k] = atoms[h], log_weights[h], h
    for k in range(size):
        work[2, k], work[3, k] = families.of_atom(kernel, work[0, k])
    return work


@inlined
def _usable(work: Floats) -> bool:
    """Whether there are smoothed atoms, all finite and in the kernel's domain."""
    total = 0.0
    for row in range(4):
        for h in range(work.shape[1]):
            total += work[row, h]
    return finite(total) and work.shape[1] > 0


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
            share = vector_math.exp(work[1, h] + tilt.theta * distance - level + shape)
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
    work = workspace(atoms, log_weights, rows)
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
    work = workspace(atoms, log_weights, rows)
    if not (kernel.scale > 0 and _usable(work)):
        return in_outcome, in_scale
    tilted = tilts(atoms, log_weights, rows.mu)
    for i in range(len(rows.y)):
        mu, y = rows.mu[i], rows.y[i]
        if inside(atoms, mu):
            band = _explain(kernel, work, mu, y, Tilt(tilted.theta[i], tilted.log_total[i], 0.0))
            for h in range(band.start, band.stop):
                if work[4, h] > 0:
                    _, by_outcome, by_scale = families.scores(kernel, y, work[0, h])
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
def pick_each(probabilities: Floats, uniforms: Floats) -> Ints:
    """One index from each row of probabilities."""
    labels = np.empty(len(uniforms), np.intp)
    for i in range(len(labels)):
        labels[i] = _pick(probabilities[i], uniforms[i])
    return labels


@compiled
def draw_labels(atoms: Floats, log_weights: Floats, rows: Rows, uniforms: Floats) -> Ints:
    """For each row, whose mean is inside the atoms, the index of an atom drawn given y."""
    labels = np.empty(len(rows.y), np.intp)
    work = workspace(atoms, log_weights, rows)
    tilted = tilts(atoms, log_weights, rows.mu)
    for i in range(len(labels)):
        band = _explain(rows.kernel, work, rows.mu[i], rows.y[i], Tilt(tilted.theta[i], tilted.log_total[i], 0.0))
        labels[i] = int(work[5, band.start + _pick(work[4, band.start : band.stop], uniforms[i] * band.total)])
    return labels


@compiled
def log_kernels(kernel: Family, y: Floats, z: Floats) -> Floats:
    """log K(y_i | z_i) for each row."""
    values = np.empty(len(y))
    for i in range(len(y)):
        values[i] = log_kernel(kernel, y[i], z[i])
    return values


@compiled
def draw_latents(atoms: Floats, log_weights: Floats, means: Floats, uniforms: Floats) -> Floats:
    """One z for each mean."""
    tilted = tilts(atoms, log_weights, means)
    latents, shares = means.copy(), np.empty(len(atoms))
    for i in range(len(means)):
        if inside(atoms, means[i]):
            for h in range(len(atoms)):
                shares[h] = vector_math.exp(
                    log_weights[h] + tilted.theta[i] * (atoms[h] - means[i]) - tilted.log_total[i]
                )
            latents[i] = atoms[_pick(shares, uniforms[i])]
    return latents


@compiled
def draw_around(kernel: Family, z: Floats, rng: np.random.Generator) -> Floats:
    """One outcome for each z inside the kernel's domain."""
    outcomes = np.empty(len(z))
    for i in range(len(z)):
        outcomes[i] = families.draw(kernel, z[i], rng)
    return outcomes
