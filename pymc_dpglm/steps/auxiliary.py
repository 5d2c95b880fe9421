"""The gamma random walk on the auxiliary variables u, in the paper's sampler as printed."""

import math

import numpy as np

from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.numerics import vector_math
from pymc_dpglm.numerics.compiling import filling

DELTA = 2.0
"""The shape of the walk, for each row in a group."""


@filling(lambda terms, *_: np.zeros(len(terms)))
def walk(terms: Floats, masses: Floats, sizes: Ints, factors: Floats, thresholds: Floats, changes: Floats) -> None:
    """Metropolis steps for each u in turn, against Proposition 2. The log of the factor by which each changed.

    `terms[g, k]` is group g's part of psi at place k, where the base and the rows together have `masses[k]`. `factors`
    and `thresholds` have a row for each step.
    """
    rates = 1 + terms.sum(axis=0)
    for step in range(len(factors)):
        for g in range(len(sizes)):
            shape, factor = DELTA * sizes[g], factors[step, g]
            log_ratio = (sizes[g] - 2 * shape) * math.log(factor) + shape * (factor - 1 / factor)
            growth = (factor - 1) * math.exp(changes[g])
            for k in range(len(rates)):
                log_ratio -= masses[k] * vector_math.log(1 + growth * terms[g, k] / rates[k])
            if thresholds[step, g] < log_ratio:
                changes[g] += math.log(factor)
                for k in range(len(rates)):
                    rates[k] += growth * terms[g, k]
