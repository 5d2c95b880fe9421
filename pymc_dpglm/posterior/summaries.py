"""The mean and the interval of some draws."""

import numpy as np
from scipy import special

from pymc_dpglm.core.arrays import Floats


@np.errstate(all="ignore")
def by_rubins_rules(values: Floats, n_copies: int) -> tuple[Floats, Floats]:
    """The standard deviation and its degrees of freedom (Rubin 1987), where each imputed copy's draws come in turn.

    Pooled draws lack the error of having only so many copies.
    """
    copies = np.array_split(values, min(n_copies, len(values)))
    within = np.mean([each.var(axis=0) for each in copies], axis=0)
    between = (1 + 1 / n_copies) * np.var([each.mean(axis=0) for each in copies], axis=0, ddof=1)
    return np.sqrt(within + between), (n_copies - 1) * (1 + within / between) ** 2


@np.errstate(all="ignore")
def summarise(values: Floats, prob: float, n_copies: int = 1) -> Floats:
    """The mean and the ends of the equal-tailed interval, over the first axis. It overwrites the values.

    The interval of several imputed copies keeps its asymmetry, and is stretched to the length of Rubin's.
    """
    mean, places = values.mean(axis=0), (len(values) - 1) * np.array([1 - prob, 1 + prob]) / 2
    sd, degrees = by_rubins_rules(values, n_copies) if n_copies > 1 else (None, None)
    values.sort(axis=0)  # Several times faster than the partitions of np.quantile, whose result this is.
    below, above = values[np.floor(places).astype(int)], values[np.ceil(places).astype(int)]
    bounds = below + ((above - below).T * (places % 1)).T
    if sd is not None:
        stretch = 2 * special.stdtrit(degrees, (1 + prob) / 2) * sd / (bounds[1] - bounds[0])
        bounds = np.where(np.isfinite(stretch), mean + (bounds - mean) * stretch, bounds)
    return np.stack([mean, *np.where(np.isinf(mean), mean, bounds)])
