"""The commonest priors in NumPy. Each gives a log density, up to a constant, and its derivative."""

from typing import Any

import numpy as np

from pymc_dpglm.core.priors import Prior

OF_SPREADS = ("Exponential", "HalfNormal", "HalfStudentT")


def of_log_spread(prior: Prior, log_value: Any) -> tuple[Any, Any]:
    """For the log of a standard deviation, whose prior is among `OF_SPREADS`."""
    if prior.family == "Exponential":
        size = np.exp(log_value) / prior.arguments["scale"]
        return log_value - size, 1 - size
    square = np.exp(2 * log_value) / prior.arguments["sigma"] ** 2
    if prior.family == "HalfNormal":
        return log_value - square / 2, 1 - square
    nu = prior.arguments["nu"]
    return log_value - (nu + 1) / 2 * np.log1p(square / nu), 1 - (nu + 1) * square / (nu + square)
