"""theta as a piecewise polynomial in the mean, for many rows. Atoms are ascending.

The pieces halve the gaps between some of the atoms, and each is made when a mean first falls in it. A piece is kept
only inside the range of one anchor's series, whose remainder is bounded over every atom, so none can rise and fall
unseen. A result depends on the baseline and the mean alone, and not on which pieces were made before.
"""

from typing import NamedTuple

import numpy as np

from pymc_dpglm.numerics import tilting
from pymc_dpglm.numerics.compiling import Floats, Ints, compiled, inlined
from pymc_dpglm.numerics.tilting import Tilt, Tilts, count_below, inside

_NODES = 10
_TOLERANCE = 1e-8
"""Of theta's last two Chebyshev coefficients, in units of 1 / sd."""
_FIRST_PIECES, _DEEPEST, _CAPACITY = 40, 12, 4096

_PLACES = np.polynomial.chebyshev.chebpts1(_NODES)
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(_PLACES, _NODES - 1))
_TO_POWERS = np.linalg.inv(np.vander(_PLACES, increasing=True))

_UNMADE, _POLYNOMIAL, _DIRECT = 0, -1, -2
"""A piece's link, if it is not the index of its lower half."""
_MIDDLE, _HALF_WIDTH, _LOG_TOTAL, _THETA, _POWERS = range(5)
"""The columns of a piece. The powers of theta's change from the middle follow."""


class TiltTable(NamedTuple):
    """Piece k starts as the gap after `edges[k]`. `size` holds the number of pieces in use."""

    edges: Floats
    links: Ints
    pieces: Floats
    size: Ints


def empty_table(atoms: Floats) -> TiltTable:
    edges = np.unique(np.append(atoms[:: 1 + len(atoms) // _FIRST_PIECES], atoms[-1]))
    pieces, first = np.empty((_CAPACITY, _POWERS + _NODES)), len(edges) - 1
    pieces[:first, _MIDDLE], pieces[:first, _HALF_WIDTH] = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    pieces[:first, _THETA] = 0.0
    return TiltTable(edges, np.zeros(_CAPACITY, np.intp), pieces, np.array([first], np.intp))


@compiled
def _fit(atoms: Floats, log_weights: Floats, piece: Floats) -> bool:
    """Fill a piece, and say whether its polynomial is accurate."""
    middle, half_width = piece[_MIDDLE], piece[_HALF_WIDTH]
    if not inside(atoms, middle):
        return False
    tilt = tilting.solve(atoms, log_weights, middle, piece[_THETA])
    piece[_THETA], piece[_LOG_TOTAL] = tilt.theta, tilt.log_total
    changes = tilting.thetas_near(atoms, log_weights, middle, tilt, half_width, _PLACES) - tilt.theta
    error = 0.0
    for k in range(_NODES):
        power = chebyshev = 0.0
        for j in range(_NODES):
            power += _TO_POWERS[k, j] * changes[j]
            chebyshev += _TO_CHEBYSHEV[k, j] * changes[j]
        piece[_POWERS + k] = power
        error += abs(chebyshev) * (k >= _NODES - 2)
    return error * np.sqrt(tilt.variance) < _TOLERANCE


@compiled
def _make(atoms: Floats, log_weights: Floats, table: TiltTable, mu: float) -> int:
    """Make the pieces down to the one that holds mu, and return that."""
    links, pieces = table.links, table.pieces
    if table.size[0] > _CAPACITY - 2 * _DEEPEST:
        table.size[0] = len(table.edges) - 1
        for k in range(table.size[0]):
            links[k], pieces[k, _THETA] = _UNMADE, 0.0
    k, depth = count_below(table.edges, mu) - 1, 0
    while links[k] >= _UNMADE:
        if links[k] == _UNMADE:
            if _fit(atoms, log_weights, pieces[k]):
                links[k] = _POLYNOMIAL
                break
            if depth == _DEEPEST:
                links[k] = _DIRECT
                break
            links[k], quarter = table.size[0], pieces[k, _HALF_WIDTH] / 2
            table.size[0] += 2
            for side in range(2):
                half = links[k] + side
                links[half], pieces[half, _THETA], pieces[half, _HALF_WIDTH] = _UNMADE, pieces[k, _THETA], quarter
                pieces[half, _MIDDLE] = pieces[k, _MIDDLE] + (2 * side - 1) * quarter
        k, depth = links[k] + (mu > pieces[k, _MIDDLE]), depth + 1
    return k


@inlined
def _on_piece(pieces: Floats, k: int, mu: float) -> Tilt:
    """The log total falls by the integral of theta, and the variance is one over theta's slope."""
    distance, half_width = mu - pieces[k, _MIDDLE], pieces[k, _HALF_WIDTH]
    place = distance / half_width
    change = slope = integral = 0.0
    for j in range(_NODES - 1, -1, -1):
        power = pieces[k, _POWERS + j]
        slope = slope * place + change
        change = change * place + power
        integral = integral * place + power * (1 / (j + 1))
    theta = pieces[k, _THETA]
    return Tilt(theta + change, pieces[k, _LOG_TOTAL] - distance * (theta + integral), half_width / slope)


@compiled
def look_up(atoms: Floats, log_weights: Floats, table: TiltTable, means: Floats) -> Tilts:
    """What `tilting.tilts` gives."""
    edges, links, pieces = table.edges, table.links, table.pieces
    theta, log_total, variance = np.empty(len(means)), np.empty(len(means)), np.empty(len(means))
    lowest, highest, found = atoms[0], atoms[-1], np.empty(len(means), np.intp)
    for i in range(len(means)):  # In a loop of their own, the searches of many rows overlap.
        found[i] = count_below(edges, means[i]) - 1
    for i in range(len(means)):
        mu, k, tilt = means[i], found[i], Tilt(0.0, 0.0, 0.0)
        if lowest < mu < highest:
            while links[k] > 0:
                k = links[k] + (mu > pieces[k, _MIDDLE])
            if links[k] == _UNMADE:
                k = _make(atoms, log_weights, table, mu)
            if links[k] == _POLYNOMIAL:
                tilt = _on_piece(pieces, k, mu)
            else:
                tilt = tilting.solve(atoms, log_weights, mu, pieces[k, _THETA])
        theta[i], log_total[i], variance[i] = tilt
    return Tilts(theta, log_total, variance)
