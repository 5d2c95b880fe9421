"""When chains have drawn enough."""

import math

import numpy as np

from pymc_dpglm.checks.chains.mixing import has_mixed
from pymc_dpglm.checks.formula_fit import is_trapped, judged_mixing, parameter_mixing, pooled_mixing
from pymc_dpglm.posterior.formula.from_formula import FormulaPosterior

WANTED_ESS, MOST_DRAWS = 1000, 8000
"""The least bulk ESS of all that `diagnose` judges, and the draws of all chains at which they stop without it."""
_LEAST_GROWTH, _MOST_GROWTH, _MARGIN = 1.2, 2.5, 1.1
"""The chains grow by the factor that their ESS calls for, times the margin, within these limits."""


def may_go_on(copies: list[FormulaPosterior]) -> bool:
    """`copies` has the fit to each imputed copy. A longer run will not free a trapped chain."""
    sizes = copies[0].posterior.sizes
    return sizes["draw"] < MOST_DRAWS // sizes["chain"] and not any(map(is_trapped, copies))


def further_draws(copies: list[FormulaPosterior]) -> int:
    """How many more each chain should draw, which is none once all have mixed. The copies' ESS add up."""
    chains, draws = (copies[0].posterior.sizes[name] for name in ("chain", "draw"))
    for mixing in (parameter_mixing, judged_mixing):  # The second costs as much as a few hundred draws.
        tables = list(map(mixing, copies))
        shortfall = WANTED_ESS / max(pooled_mixing(tables)["ess_bulk"].min(), 1.0)
        if shortfall > 1 or not all(map(has_mixed, tables)):
            growth = np.clip(_MARGIN * shortfall, _LEAST_GROWTH, _MOST_GROWTH)
            return min(math.ceil(growth * draws), MOST_DRAWS // chains) - draws
    return 0
