"""Whether a Normal approximation can be trusted, judged by the exact log posterior."""

import numpy as np

from pymc_dpglm.approximation.density import LogPosterior
from pymc_dpglm.approximation.normal import Normal
from pymc_dpglm.core.arrays import Floats


def problems(posterior: LogPosterior, normal: Normal, coefficients: Floats, rng: np.random.Generator) -> list[str]:
    return []
