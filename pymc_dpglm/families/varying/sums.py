"""The sums over atoms: each row's center, its tilt, and its likelihood with all gradients from one pass.

    log w[h] = log J[h] + center[h] + theta a[h]
    r = position[h] - location,        z = r / sd - shift,        sd^2 = exp(2 spread) + floor^2
    x = z (1 - tanh(skew) z / sqrt(2 + z^2))
    center[h] = log width[h] + log t(x; nu) - taper(nu) x^2 / 2 + sum_k c_k cosine_k[h] - wall(r)

A grid is too short to fill vector registers well, so the loops run over a batch of rows, one atom at a time.
docs/varying.md gives the reason for each part. tests/families/varying/plain.py is the plain twin.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.numerics import tilting
from pymc_dpglm.numerics.compiling import filling, inlined
from pymc_dpglm.numerics.mixture import LOG_TOLERANCE, KernelMatrix
from pymc_dpglm.numerics.vector_math import exp, log

SHIFT, SPREAD, LOWER, UPPER, COSINES, SKEW, LOG_NU = 0, 1, 2, 3, 4, 8, 9
"""The columns of a row's parameters. Those of the four cosines start at `COSINES`."""
N_PARAMETERS = 10
"""After these, each heap has a column."""

WALL_WIDTH = 0.4
"""The wall is a Normal tail whose standard deviation is this share of the distance at which it starts."""

CELLS_MASS = 2.5
"""About the integral of a t density whose peak is 1. With it, a point mass's parameter is about its log odds."""

_TAPER, _TAPERED_NU = 0.1, 10.0
"""The taper is the first times (nu / (nu + the second))^4. It vanishes where the tails are heavy.

Any t tail loses to a tilt in the end. In a row far narrower than others, atoms short of the wall would carry the mean.
"""

_NEGLIGIBLE_WALL = 80.0
"""Atoms at which the wall is higher are left out of a row's sums, unless its outcome lies near them."""

_CONVERGED = 1e-2
"""Of a step in theta, times the distance at which the weight lies. The error after it is about its fourth power."""
_LEAST_DAMPING = 0.4
"""Halley's step is Newton's over a factor, which is held above this."""
_MOST_PASSES = 14
"""A row that has not settled by the last but one is solved by itself, with a safeguarded search."""


class Wall(NamedTuple):
    """It starts at the distance `start` from the location. Past that, distance is stretched at the rate `growth`."""

    start: float
    growth: float


class CenterCells(NamedTuple):
    """What all rows' centers share. Positions and widths are on the transformed scale, in units of the residuals' sd.

    `regressed` says whether the first and the last atom have parameters of their own. Those are added to the log
    weight, or if the ends are `apart` take its place. Each of the atoms in `heaps` has one that is added too. A center
    that `is_scale_free` has its shift in the row's own sd, and its tails tapered. Those of saved format 3 are not.
    """

    atoms: Floats
    positions: Floats
    log_widths: Floats
    cosines: Floats
    floor: float
    below: Wall
    above: Wall
    regressed: tuple[bool, bool]
    apart: bool
    heaps: Ints
    is_scale_free: bool


_BATCH = 32


def _record(names: str) -> np.dtype:
    """Each field has one number for each row of a batch. The compiler then knows that fields do not overlap."""
    return np.dtype([(name, float, (_BATCH,)) for name in names.split()], align=True)


_ROWS = _record(
    "mu location shift spread lower upper c1 c2 c3 c4 skew log_nu"  # What is given.
    " precision share lean nu per_nu shifted taper in_taper"  # Functions of the parameters.
    " theta step log_total variance total first second third fourth"  # The tilt, and the moments that find it.
    " above1 above2 above3 below1 below2 below3"  # The absolute moments on each side of the mean.
    " level joint slope weight"  # The sum over the outcome's band, and what multiplies the scores.
    " in_shift in_spread in_skew in_nu in_wall in_c1 in_c2 in_c3 in_c4"  # The gradients.
)
_ATOM = _record("log_weight probability joint in_shift in_spread in_skew in_nu in_wall")
"""An atom's log weight before tilting, with its derivatives, and its probability before and with the outcome."""


@inlined
def _reach(wall: Wall) -> float:
    """The distance from the location at which the wall makes an atom negligible."""
    return (
        wall.start + math.log1p(wall.growth * WALL_WIDTH * wall.start * math.sqrt(2 * _NEGLIGIBLE_WALL)) / wall.growth
    )


@inlined
def _window(cells: CenterCells, rows: Any) -> tuple[int, int]:
    """The start and stop of the atoms that matter to a batch, among which are some on both sides of every mean."""
    size, positions = len(cells.atoms), cells.positions
    start = tilting.count_below(positions, size, rows.location.min() - _reach(cells.below))
    stop = tilting.count_below(positions, size, rows.location.max() + _reach(cells.above))
    start = min(start, tilting.count_below(cells.atoms, size, rows.mu.min()) - 1)
    stop = min(max(stop, tilting.count_below(cells.atoms, size, rows.mu.max()) + 2), size)
    return 0 if cells.regressed[0] and cells.apart else start, size if cells.regressed[1] and cells.apart else stop


@inlined
def _load(rows: Any, chosen: Ints, means: Floats, locations: Floats, parameters: Floats) -> bool:
    """Fill a batch, repeating the last of the chosen rows if they are too few. Returns whether anything changed."""
    changed, fields = (
        False,
        (rows.shift, rows.spread, rows.lower, rows.upper, rows.c1, rows.c2, rows.c3, rows.c4, rows.skew, rows.log_nu),
    )
    for j in range(_BATCH):
        i = chosen[min(j, len(chosen) - 1)]
        changed |= rows.mu[j] != means[i]
        rows.mu[j], rows.location[j] = means[i], locations[i]
    for k in range(N_PARAMETERS):
        field = fields[k]
        for j in range(_BATCH):
            value = parameters[chosen[min(j, len(chosen) - 1)], k]
            changed |= field[j] != value
            field[j] = value
    return changed or parameters.shape[1] > N_PARAMETERS


@inlined
def _add_wall(atom: Any, rows: Any, lanes: Any, position: float, side: float, wall: Wall) -> None:
    precision, unit = (WALL_WIDTH * wall.start) ** -2, 1 / wall.growth
    for j in lanes:
        past = side * (position - rows.location[j]) - wall.start
        rise = wall.growth * past if past > 0 else 0.0
        stretch = exp(rise if rise < 40 else 40.0)
        excess = (stretch - 1) * unit
        atom.log_weight[j] -= precision * excess * excess / 2
        atom.in_wall[j] += side * precision * excess * stretch


@inlined
def _weigh(cells: CenterCells, log_jumps: Floats, work: Any, rows: Any, lanes: Any, start: int, stop: int) -> None:
    """Fill in the log weights of some atoms before tilting, and their derivatives in the parameters."""
    positions, log_widths, cosines, least = cells.positions, cells.log_widths, cells.cosines, cells.floor**2
    for j in lanes:
        free, odds = exp(2 * rows.spread[j]), exp(2 * rows.skew[j])
        rows.precision[j], rows.share[j], rows.lean[j] = (
            1 / math.sqrt(free + least),
            free / (free + least),
            1 - 2 / (odds + 1),
        )
        rows.nu[j], rows.per_nu[j] = exp(rows.log_nu[j]), exp(-rows.log_nu[j])
        rows.shifted[j] = rows.shift[j] / rows.precision[j] if cells.is_scale_free else rows.shift[j]
        lightness = rows.nu[j] / (rows.nu[j] + _TAPERED_NU)
        rows.taper[j] = _TAPER * lightness**4 if cells.is_scale_free else 0.0
        rows.in_taper[j] = 4 * (1 - lightness) * rows.taper[j]
    lowest, highest = rows.location.min(), rows.location.max()
    for h in range(start, stop):
        atom, position, common = work[h], positions[h], log_jumps[h] + log_widths[h]
        wave1, wave2, wave3, wave4 = cosines[0, h], cosines[1, h], cosines[2, h], cosines[3, h]
        for j in lanes:
            lean, nu, per_nu = rows.lean[j], rows.nu[j], rows.per_nu[j]
            z = (position - rows.location[j] - rows.shifted[j]) * rows.precision[j]
            side = z / math.sqrt(2 + z * z)
            x = z * (1 - lean * side)
            base = 1 + x * x * per_nu
            log_base, of_t = log(base), -(1 + per_nu) * x / base
            in_x = of_t - rows.taper[j] * x
            in_z = in_x * (1 - lean * side * (2 - side * side))
            waves = rows.c1[j] * wave1 + rows.c2[j] * wave2 + rows.c3[j] * wave3 + rows.c4[j] * wave4
            atom.log_weight[j], atom.in_wall[j] = (
                common - ((nu + 1) * log_base + rows.taper[j] * x * x) / 2 + waves,
                0.0,
            )
            atom.in_shift[j], atom.in_spread[j] = -in_z * rows.precision[j], -in_z * z * rows.share[j]
            atom.in_skew[j] = -in_x * z * side * (1 - lean * lean)
            atom.in_nu[j] = -(nu * log_base + (of_t + rows.in_taper[j] * x) * x) / 2
        if position < highest - cells.below.start:
            _add_wall(atom, rows, lanes, position, -1.0, cells.below)
        if position > lowest + cells.above.start:
            _add_wall(atom, rows, lanes, position, 1.0, cells.above)
    for end in range(2):
        h, own = end * (len(log_jumps) - 1), rows.upper if end else rows.lower
        atom = work[h]
        for j in range(_BATCH if cells.regressed[end] else 0):
            if cells.apart:
                atom.log_weight[j], atom.in_spread[j] = (
                    log_jumps[h] + log(CELLS_MASS / rows.precision[j]),
                    rows.share[j],
                )
                atom.in_shift[j] = atom.in_skew[j] = atom.in_nu[j] = atom.in_wall[j] = 0.0
            atom.log_weight[j] += own[j]


@inlined
def _add_heaps(cells: CenterCells, work: Any, chosen: Ints, parameters: Floats) -> None:
    """One that lies outside the atoms that were weighed is negligible, and is not read."""
    for k in range(len(cells.heaps)):
        atom = work[cells.heaps[k]]
        for j in range(_BATCH):
            atom.log_weight[j] += parameters[chosen[min(j, len(chosen) - 1)], N_PARAMETERS + k]


@inlined
def _sum_moments(atoms: Floats, work: Any, rows: Any, lanes: Any, start: int, stop: int) -> None:
    """Keep the weights at each row's theta, and sum their powers of the distance above the mean and below it."""
    for j in lanes:
        rows.total[j] = rows.fourth[j] = 0.0
        rows.above1[j] = rows.above2[j] = rows.above3[j] = rows.below1[j] = rows.below2[j] = rows.below3[j] = 0.0
    for h in range(start, stop):
        atom, place = work[h], atoms[h]
        for j in lanes:
            distance = place - rows.mu[j]
            atom.probability[j] = weight = exp(atom.log_weight[j] + rows.theta[j] * distance - rows.log_total[j])
            moment, square = weight * distance, distance * distance
            above = moment if distance > 0 else 0.0
            below = 0.0 if distance > 0 else moment
            rows.total[j] += weight
            rows.above1[j] += above
            rows.below1[j] -= below
            rows.above2[j] += above * distance
            rows.below2[j] += below * distance
            rows.above3[j] += above * square
            rows.below3[j] -= below * square
            rows.fourth[j] += moment * distance * square


@inlined
def _step(rows: Any, lanes: Any) -> int:
    """Take one step in each row's theta. Returns the number of rows whose step was not small.

    At the solution the first moments above and below the mean are equal. The log of their ratio is nearly linear in
    theta even where one tail dominates, so Halley's method on it converges from afar. A small step instead inverts the
    Taylor series of their difference.
    """
    unsettled = 0
    for j in lanes:
        above, below = rows.above1[j], rows.below1[j]
        up, down = rows.above2[j] / above, rows.below2[j] / below
        curvature = rows.above3[j] / above - up * up - rows.below3[j] / below + down * down
        plain = log(below / above) / (up + down)
        damping = 1 + plain * curvature / (2 * (up + down))
        halley = plain / (damping if damping > _LEAST_DAMPING else _LEAST_DAMPING)

        rows.first[j] = above - below
        rows.second[j] = second = rows.above2[j] + rows.below2[j]
        rows.third[j] = third = rows.above3[j] - rows.below3[j]
        newton, kurtosis = (below - above) / second, rows.fourth[j] / second
        bend, is_small = newton * third / (2 * second), newton * newton * kurtosis < _CONVERGED**2
        refined = newton * (1 - bend + 2 * bend * bend - newton * newton * kurtosis / 6)
        rows.step[j] = step = refined if is_small else halley
        rows.theta[j] += step
        settled = is_small & (rows.total[j] > 1e-100) & (rows.total[j] < 1e100)
        rows.variance[j] = 1.0 if settled else math.nan
        unsettled += not settled
    return unsettled


@inlined
def _tilt(atoms: Floats, work: Any, rows: Any, lanes: Any, start: int, stop: int) -> None:
    """Tilt each row's weights to its mean, and fill in their probabilities.

    A center is already near its mean, so the search from zero mostly takes two or three passes.
    """
    for j in lanes:
        rows.theta[j] = rows.log_total[j] = 0.0
    for passes in range(1, _MOST_PASSES + 1):
        _sum_moments(atoms, work, rows, lanes, start, stop)
        if not _step(rows, lanes):
            break
        for j in range(_BATCH if passes == _MOST_PASSES - 1 else 0):
            if not rows.variance[j] > 0:
                own = np.array([work[h].log_weight[j] for h in range(start, stop)])
                rows.theta[j], rows.log_total[j], _ = tilting.solve(atoms[start:stop], own, rows.mu[j], 0.0)
    for j in lanes:
        step = rows.step[j] if rows.variance[j] > 0 else 0.0  # A row that is all on one atom needs no further step.
        total = rows.total[j] + step * (rows.first[j] + step * (rows.second[j] / 2 + step * rows.third[j] / 6))
        rows.theta[j] += step - rows.step[j]
        rows.variance[j] = (rows.second[j] + step * (rows.third[j] + step * rows.fourth[j] / 2)) / total
        rows.step[j], rows.total[j], rows.log_total[j] = step, 1 / total, rows.log_total[j] + log(total)
    for h in range(start, stop):
        atom, place = work[h], atoms[h]
        for j in lanes:
            change = rows.step[j] * (place - rows.mu[j])
            atom.probability[j] *= rows.total[j] * (
                1 + change * (1 + change * (1 / 2 + change * (1 / 6 + change / 24)))
            )


@inlined
def _sum_bands(atoms: Floats, work: Any, rows: Any, lanes: Any, start: int, stop: int, is_whole: bool) -> None:
    """From log K in each atom's `joint`, the likelihood over exp(level) and its derivative in the mean."""
    for j in lanes:
        rows.level[j], rows.joint[j], rows.slope[j] = -1e300 if is_whole else rows.log_total[j], 0.0, 0.0
    for h in range(start, stop if is_whole else start):  # The largest term is taken out, before it can underflow.
        atom, place = work[h], atoms[h]
        for j in lanes:
            term = atom.joint[j] + atom.log_weight[j] + rows.theta[j] * (place - rows.mu[j])
            rows.level[j] = term if term > rows.level[j] else rows.level[j]
    for h in range(start, stop):
        atom, place = work[h], atoms[h]
        for j in lanes:
            distance = place - rows.mu[j]
            atom.joint[j] = term = exp(atom.joint[j] + atom.log_weight[j] + rows.theta[j] * distance - rows.level[j])
            rows.joint[j] += term
            rows.slope[j] += term * distance
    for j in lanes:
        scale = rows.joint[j] * rows.variance[j]
        rows.slope[j] = rows.slope[j] / scale if scale > 0 else 0.0


@inlined
def _score(cells: CenterCells, work: Any, rows: Any, lanes: Any, start: int, stop: int, in_jumps: Floats) -> None:
    """Leave the weighted derivative in each log weight in `joint`, and sum those into the gradients."""
    atoms, cosines = cells.atoms, cells.cosines
    for j in lanes:
        rows.joint[j] = rows.weight[j] / rows.joint[j] if rows.weight[j] != 0 else 0.0
        rows.in_shift[j] = rows.in_spread[j] = rows.in_skew[j] = rows.in_nu[j] = rows.in_wall[j] = 0.0
        rows.in_c1[j] = rows.in_c2[j] = rows.in_c3[j] = rows.in_c4[j] = 0.0
    for h in range(start, stop):
        atom, place, total = work[h], atoms[h], 0.0
        wave1, wave2, wave3, wave4 = cosines[0, h], cosines[1, h], cosines[2, h], cosines[3, h]
        for j in lanes:
            prior = atom.probability[j] * (1 + rows.slope[j] * (place - rows.mu[j]))
            score = rows.joint[j] * atom.joint[j] - rows.weight[j] * prior
            atom.joint[j] = score = score if rows.weight[j] != 0 else 0.0
            total += score
            rows.in_shift[j] += score * atom.in_shift[j]
            rows.in_spread[j] += score * atom.in_spread[j]
            rows.in_skew[j] += score * atom.in_skew[j]
            rows.in_nu[j] += score * atom.in_nu[j]
            rows.in_wall[j] += score * atom.in_wall[j]
            rows.in_c1[j] += score * wave1
            rows.in_c2[j] += score * wave2
            rows.in_c3[j] += score * wave3
            rows.in_c4[j] += score * wave4
        in_jumps[h] += total


@inlined
def _room(n_atoms: int, n_rows: int) -> tuple[Any, Any, Any]:
    """The records of a batch and of each atom, and the range of a batch's rows, whose length the compiler cannot know.

    If it knew, it would unroll the loops before it came to vectorise them. A record does not keep its array alive,
    so take `batch[0]` inside the loop that uses it. Otherwise Numba frees the array first.
    """
    return np.zeros(1, _ROWS), np.zeros(n_atoms, _ATOM), range(np.uintp(_BATCH * min(n_rows, 1)))


@filling(lambda cells, log_jumps, means, *_: np.zeros((len(means), len(log_jumps))))
def probabilities(
    cells: CenterCells, log_jumps: Floats, means: Floats, locations: Floats, parameters: Floats, table: Floats
) -> None:
    """P(z = a_h), with shape (rows, atoms), for means that are inside the atoms."""
    batch, work, lanes = _room(len(log_jumps), len(means))
    order = np.arange(len(means))
    start = stop = 0
    for first in range(0, len(means), _BATCH):
        rows = batch[0]
        chosen = order[first : first + _BATCH]
        if _load(rows, chosen, means, locations, parameters) or not first:
            start, stop = _window(cells, rows)
            _weigh(cells, log_jumps, work, rows, lanes, start, stop)
            _add_heaps(cells, work, chosen, parameters)
            _tilt(cells.atoms, work, rows, lanes, start, stop)
        for h in range(start, stop):
            for j in range(len(chosen)):
                table[first + j, h] = work[h].probability[j]


def _results(cells: CenterCells, log_jumps: Floats, means: Floats, *others: Any) -> tuple[Floats, ...]:
    *_, scored_atoms, weights = others
    n_scored = len(weights)
    by_row = (
        np.full(len(means), np.nan),
        np.zeros(n_scored),
        np.zeros(n_scored),
        np.zeros((n_scored, N_PARAMETERS + len(scored_atoms))),
    )
    return *by_row, np.zeros(len(log_jumps))


@filling(_results)
def log_likelihood(
    cells: CenterCells,
    log_jumps: Floats,
    means: Floats,
    locations: Floats,
    parameters: Floats,
    matrix: KernelMatrix,
    records: Ints,
    order: Ints,
    scored_atoms: Ints,
    weights: Floats,
    out: tuple[Floats, Floats, Floats, Floats, Floats],
) -> None:
    """Each row's log likelihood, and the gradients of their sum under `weights`.

    The gradients are in the means, locations, parameters and log jumps, and are left at zero if there are no weights.
    After the first `N_PARAMETERS` come a row's derivatives in the log weights of the `scored_atoms`, such as the heaps.

    Row i has the record `records[i]`. Only the rows in `order` are taken, whose means must be inside the atoms. Equal
    ones that follow each other there share their work. The others' log likelihood is NaN, as is that of a row whose
    band does not settle it.

    With p the probabilities of the atoms, q the same given the outcome and V the variance of z, the derivative in a
    log weight is q[h] - p[h] (1 + (a[h] - mu) (E_q a - mu) / V), since theta must change to keep the mean.
    """
    size, n_scored, (firsts, ends, values, peaks, outside) = len(log_jumps), len(weights), matrix
    logp, in_means, in_locations, in_parameters, in_jumps = out
    batch, work, lanes = _room(size, len(order))
    start = stop = 0
    for first in range(0, len(order), _BATCH):
        rows = batch[0]
        chosen, low, high, is_whole = order[first : first + _BATCH], size, 0, False
        for i in chosen:
            r = records[i]
            low, high = min(low, firsts[r]), max(high, firsts[r] + ends[r + 1] - ends[r])
            is_whole |= outside[r] == -math.inf
        if _load(rows, chosen, means, locations, parameters) or low < start or high > stop:
            start, stop = _window(cells, rows)
            start, stop = min(start, low), max(stop, high)
            _weigh(cells, log_jumps, work, rows, lanes, start, stop)
            _add_heaps(cells, work, chosen, parameters)
            _tilt(cells.atoms, work, rows, lanes, start, stop)
        for h in range(start, stop):
            atom = work[h]
            for j in lanes:
                atom.joint[j] = -math.inf if low <= h < high else 0.0
        for j, i in enumerate(chosen):
            band, place = np.uintp(firsts[records[i]]), np.uintp(ends[records[i]])
            for k in range(np.uintp(ends[records[i] + 1]) - place):
                work[band + k].joint[j] = values[place + k]
        _sum_bands(cells.atoms, work, rows, lanes, low, high, is_whole)
        for j in lanes:
            rows.level[j], rows.weight[j] = rows.level[j] + log(rows.joint[j]) - rows.log_total[j], 0.0
        for j, i in enumerate(chosen):
            if rows.level[j] >= outside[records[i]] - LOG_TOLERANCE:
                logp[i] = rows.level[j] + peaks[records[i]]
                rows.weight[j] = weights[i] if n_scored and rows.joint[j] > 0 else 0.0
        if not n_scored:
            continue
        _score(cells, work, rows, lanes, start, stop, in_jumps)
        for j, i in enumerate(chosen):
            if rows.weight[j] != 0:
                in_means[i], in_locations[i] = rows.weight[j] * rows.slope[j], rows.in_shift[j] + rows.in_wall[j]
                in_parameters[i, SHIFT], in_parameters[i, SPREAD] = rows.in_shift[j], rows.in_spread[j]
                if cells.is_scale_free:
                    in_parameters[i, SHIFT] /= rows.precision[j]
                    in_parameters[i, SPREAD] += rows.in_shift[j] * rows.shifted[j] * rows.share[j]
                in_parameters[i, LOWER] = work[0].joint[j] if cells.regressed[0] and start == 0 else 0.0
                in_parameters[i, UPPER] = work[size - 1].joint[j] if cells.regressed[1] and stop == size else 0.0
                in_parameters[i, COSINES], in_parameters[i, COSINES + 1] = rows.in_c1[j], rows.in_c2[j]
                in_parameters[i, COSINES + 2], in_parameters[i, COSINES + 3] = rows.in_c3[j], rows.in_c4[j]
                in_parameters[i, SKEW], in_parameters[i, LOG_NU] = rows.in_skew[j], rows.in_nu[j]
                for k, h in enumerate(scored_atoms):
                    in_parameters[i, N_PARAMETERS + k] = work[h].joint[j] if start <= h < stop else 0.0
