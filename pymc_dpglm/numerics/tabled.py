"""The likelihood of rows whose kernel is costly: censored rows, rows on a point mass, and discrete outcomes.

The kernel is tabulated once for each distinct record and atom, and the table is kept while the atoms stay.
"""

import math
from collections.abc import Iterator

import numpy as np

from pymc_dpglm.numerics import kernel_functions, vector_math
from pymc_dpglm.numerics.compiling import Floats, Ints, compiled, inlined
from pymc_dpglm.numerics.kernel_functions import Kernel, Points
from pymc_dpglm.numerics.tilting import Tilts
from pymc_dpglm.numerics.vector_math import finite

_MOST_ENTRIES = 2_000_000
"""A larger table is made in blocks, and not kept."""


class Records:
    """The distinct pairs of y and side among some rows. Row i has record `index[i]`."""

    def __init__(self, kernel: Kernel, points: Points, y: Floats, sides: Floats) -> None:
        distinct, self.index = np.unique(sides + 1j * y, return_inverse=True)
        self._arguments = kernel, points
        self._y, self._sides = distinct.imag.copy(), distinct.real.copy()
        self._recent: list[tuple[Floats, Floats]] = []

    def _table(self, atoms: Floats) -> Floats:
        """Most moves change few atoms, and many are rejected, so columns are taken from the last three tables."""
        recent = self._recent
        for entry in recent:
            if np.array_equal(entry[0], atoms):
                self._recent = [entry, *(other for other in recent if other is not entry)]
                return entry[1]
        table, missing = np.empty((len(self._y), len(atoms))), np.ones(len(atoms), bool)
        for old_atoms, old_table in recent:
            places = old_atoms.searchsorted(atoms).clip(max=len(old_atoms) - 1)
            found = missing & (old_atoms[places] == atoms)
            table[:, found] = old_table[:, places[found]]
            missing &= ~found
        if missing.any():
            table[:, missing] = kernel_functions.log_table(*self._arguments, self._y, self._sides, atoms[missing])
        self._recent = [(atoms.copy(), table), *recent[:2]]
        return table

    def blocks(self, atoms: Floats) -> Iterator[tuple[Ints | slice, Ints, Floats]]:
        """Some rows, the record of each within a table, and that table of log K."""
        size = max(_MOST_ENTRIES // len(atoms), 1)
        if len(self._y) <= size:
            yield slice(None), self.index, self._table(atoms)
            return
        for start in range(0, len(self._y), size):
            part, rows = slice(start, start + size), np.flatnonzero(self.index // size == start // size)
            table = kernel_functions.log_table(*self._arguments, self._y[part], self._sides[part], atoms)
            yield rows, self.index[rows] - start, table


@inlined
def _shares(
    atoms: Floats, log_weights: Floats, mu: float, theta: float, level: float, row: Floats, into: Floats
) -> tuple[float, float, float]:
    """Write each atom's share of a row, relative to exp(level). Their sum, their pull, and the level used."""
    for attempt in range(2):
        total = pull = 0.0
        for h in range(len(atoms)):
            distance = atoms[h] - mu
            into[h] = vector_math.exp(log_weights[h] + theta * distance - level + row[h])
            total += into[h]
            pull += into[h] * distance
        if attempt == 1 or total > 1e-250:
            break
        level = -math.inf
        for h in range(len(atoms)):
            level = max(level, log_weights[h] + theta * (atoms[h] - mu) + row[h])
    return total, pull, level


@compiled
def log_density(
    atoms: Floats, log_weights: Floats, means: Floats, tilted: Tilts, records: Ints, table: Floats
) -> tuple[Floats, Floats]:
    """log p(record | mu) and its derivative in mu. The results mean nothing where mu is beyond the atoms."""
    logp, slope, work = np.empty(len(means)), np.zeros(len(means)), np.empty(len(atoms))
    for i in range(len(means)):
        theta, log_total = tilted.theta[i], tilted.log_total[i]
        total, pull, level = _shares(atoms, log_weights, means[i], theta, log_total, table[records[i]], work)
        logp[i] = math.log(total) + (level - log_total)
        if not finite(logp[i]):
            logp[i] = -math.inf
        elif tilted.variance[i] > 0:
            slope[i] = pull / total / tilted.variance[i]
    return logp, slope


@compiled
def label_probabilities(
    atoms: Floats, log_weights: Floats, means: Floats, tilted: Tilts, records: Ints, table: Floats
) -> Floats:
    """P(z_i = a_h | record i), for means inside the atoms."""
    result = np.empty((len(means), len(atoms)))
    for i in range(len(means)):
        theta, log_total = tilted.theta[i], tilted.log_total[i]
        total = _shares(atoms, log_weights, means[i], theta, log_total, table[records[i]], result[i])[0]
        for h in range(len(atoms)):
            result[i, h] /= total
    return result
