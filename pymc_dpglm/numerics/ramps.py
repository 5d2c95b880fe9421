"""Products with the matrix `Grid.ramps`, by running sums. Their cost grows with the atoms, and not with their square.

That matrix takes a function's second derivatives at the atoms to its values, by integrating twice outwards from the
middle. It is their plain twin.
"""

from typing import NamedTuple

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.numerics.compiling import compiled


class Ramps(NamedTuple):
    """The first `n_below` of the ascending atoms lie below the middle. `bent` is 0 at a point mass, and 1 elsewhere."""

    atoms: Floats
    curvatures: Floats
    bent: Floats
    n_below: int


@compiled
def put_times(ramps: Ramps, factors: Floats, falls: Floats) -> None:
    """The matrix times a vector: how far the curvatures, each multiplied by its factor, lower each log weight.

    `falls` must start at zero.
    """
    atoms, curvatures, bent, n_below = ramps
    for start, stop, step in ((n_below, len(atoms), 1), (n_below - 1, -1, -1)):
        slope = fall = 0.0
        for h in range(start + step, stop, step):
            slope += curvatures[h - step] * factors[h - step]
            fall += slope * abs(atoms[h] - atoms[h - step])
            falls[h] = fall * bent[h]


@compiled
def put_transposed_times(ramps: Ramps, gradient: Floats, in_factors: Floats) -> None:
    """A vector times the matrix, which takes a gradient in the falls to that in the factors."""
    atoms, curvatures, bent, n_below = ramps
    for start, stop, step in ((len(atoms) - 1, n_below - 1, -1), (0, n_below, 1)):
        beyond = moment = 0.0
        for h in range(start + step, stop, step):
            beyond += gradient[h - step] * bent[h - step]
            moment += beyond * abs(atoms[h] - atoms[h - step])
            in_factors[h] = moment * curvatures[h]


def times(ramps: Ramps, factors: Floats) -> Floats:
    put_times(ramps, factors, falls := np.zeros(len(factors)))
    return falls


def transposed_times(ramps: Ramps, gradient: Floats) -> Floats:
    put_transposed_times(ramps, gradient, in_factors := np.zeros(len(gradient)))
    return in_factors
