"""The default prior of a DPGLM whose outcomes are yet to be observed, as by `pm.observe`."""

import math

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_dpglm import kernels
from pymc_dpglm.baselines.first_fit import DispersionError, QuasiFit
from pymc_dpglm.core import validation
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import Counts, Domain, Interval, interior
from pymc_dpglm.core.graphs import UNCOMPILED
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.families.protocol import Family, FamilyPrior, Options

_PRIOR_DRAWS, _LEFT_OUT = 400, 0.005
"""The grid covers all rows' means in these draws from the prior, but for this share of the draws at each end."""
_LONGEST = 900
"""In dispersions. A longer grid would need too many atoms, or a kernel as wide as the residuals."""
_FEWEST_ROWS = 20
_NEAR_A_BOUND = 1e-3
"""On the arcsine scale of an interval."""


def _prior_means(name: str, mu: TensorVariable, support: Domain) -> Floats:
    """Draws by rows, on the variance-stabilising scale. A mean outside the support is NaN."""
    try:
        means = pm.draw(mu, _PRIOR_DRAWS, random_seed=0, mode=UNCOMPILED).reshape(_PRIOR_DRAWS, -1)
    except NotImplementedError:
        raise ValueError(
            f"With nothing observed, the grid of {name} is set from the prior of mu, which is improper. Give its "
            "variables proper priors, or pass observed=."
        ) from None
    if not (inside := interior(support, means)).any():
        raise ValueError(f"The prior of mu lies outside the support of {name}, {validation.describe(support)}.")
    return support.stabilise(np.where(inside, means, np.nan)[inside.any(axis=1)])


def _stand_ins(support: Domain, ends: Floats, dispersion: float, n_rows: int, trials: Floats | None) -> Observations:
    """Outcomes with Normal errors about means that run evenly between the ends, on the variance-stabilising scale."""
    places = np.linspace(ends[0], ends[1], n_rows) + dispersion * special.ndtri((np.arange(n_rows) + 0.5) / n_rows)
    if isinstance(support, Interval):
        places = places.clip(_NEAR_A_BOUND, math.pi - _NEAR_A_BOUND)
    if isinstance(support, Counts):  # Zeros would get a point mass, whose prior needs their real share.
        return Observations.of(support.unstabilise(places.clip(min=2.0)).round(), support)
    if trials is None:
        return Observations.of(support.unstabilise(places), support)
    trials = np.resize(trials[trials > 0], n_rows)
    return Observations.of((trials * support.unstabilise(places)).round(), support, trials=trials)


def _no_first_fit(name: str, outcomes: Observations) -> QuasiFit:
    raise DispersionError(name, "nothing is observed")


def prior_without_outcomes(
    name: str,
    family: type[Family],
    mu: TensorVariable,
    support: Domain,
    options: Options,
    n_rows: int,
    trials: Floats | None,
) -> FamilyPrior:
    """What the family would choose for outcomes of the given dispersion, wherever the prior of mu might put them."""
    assert options.dispersion is not None
    if isinstance(options.kernel, kernels.Exact) and not isinstance(support, Counts):
        raise ValueError(f"With nothing observed, the Exact kernel needs a baseline= that has the values of {name}.")
    means = _prior_means(name, mu, support)
    lowest = np.quantile(np.nanmin(means, axis=1), _LEFT_OUT)
    highest = np.quantile(np.nanmax(means, axis=1), 1 - _LEFT_OUT)
    if family.scales:  # A shifted baseline goes wherever the mean does.
        lowest = highest = np.nanmedian(means)
    if options.baseline is None and highest - lowest > _LONGEST * options.dispersion:
        raise ValueError(
            f"With nothing observed, the grid of {name} must cover the prior of mu, from "
            f"{support.unstabilise(lowest):.3g} to {support.unstabilise(highest):.3g}. That is over {_LONGEST} "
            "dispersions, which is too many. Narrow the priors, or pass observed=."
        )
    ends = np.array([lowest, highest])
    outcomes = _stand_ins(support, ends, options.dispersion, max(n_rows, _FEWEST_ROWS), trials)
    if obstacle := family.obstacle(name, outcomes, options):
        raise obstacle.error(family)
    return family.choose(name, outcomes, options, _no_first_fit, outcomes.y)[0]
