"""The least log score of a new outcome, since no fit has learned how its distribution falls off past its rows.

Of n + 1 exchangeable outcomes the new one is the most extreme with probability 1 / (n + 1). A quarter of that is spread
as a Student t with 2 degrees of freedom, as wide as half the fitted outcomes' range. Atoms out there would do the same,
but tilting lets them carry the mean.
"""

import math

import numpy as np
from scipy import stats

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import Counts, Domain, interior
from pymc_dpglm.core.observations import Observations

_SHARE, _DEGREES = 0.25, 2


@np.errstate(divide="ignore")
def log_floor(lower: Floats, upper: Floats, fitted: Observations, support: Domain) -> Floats:
    """For records with these ends. An outcome that the declared `support` cannot give has none."""
    seen = fitted.y[fitted.informative]
    spread = stats.t(_DEGREES, (seen.max() + seen.min()) / 2, np.ptp(seen) / 2)
    start, stop = np.maximum(lower, support.lower), np.minimum(upper, support.upper)
    chances = np.maximum(spread.sf(start) - spread.sf(stop), spread.cdf(stop) - spread.cdf(start)).clip(min=0)
    possible = (lower >= 0) & (lower == np.floor(lower)) if isinstance(support, Counts) else interior(support, lower)
    logs = np.where(lower == upper, np.where(possible, spread.logpdf(lower), -np.inf), np.log(chances))
    return logs + math.log(_SHARE / (fitted.size + 1))
