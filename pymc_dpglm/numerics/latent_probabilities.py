"""P(z = a_h) at many means, which is most of the work of a prediction."""

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.numerics import vector_math
from pymc_dpglm.numerics.compiling import filling
from pymc_dpglm.numerics.tilting import Tilts


@filling(lambda atoms, log_weights, means, tilted: np.empty((len(means), len(atoms))))
def latent_probabilities(atoms: Floats, log_weights: Floats, means: Floats, tilted: Tilts, table: Floats) -> None:
    """The exponential of `tilting.log_probabilities`, (means, atoms), in one pass and with rows that sum to one."""
    for i in range(len(means)):
        mu, theta, log_total, total = means[i], tilted.theta[i], tilted.log_total[i], 0.0
        for h in range(len(atoms)):
            table[i, h] = vector_math.exp(log_weights[h] + theta * (atoms[h] - mu) - log_total)
            total += table[i, h]
        for h in range(len(atoms)):
            table[i, h] /= total
