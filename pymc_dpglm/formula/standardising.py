"""Turning a design matrix into a level and standardised columns."""

import numpy as np

from pymc_dpglm.core.arrays import Floats


def constant_in(X: Floats) -> Floats | None:
    """The coefficients that give 1 in every row, if there are any."""
    if (is_constant := np.ptp(X, axis=0) == 0).any():
        return is_constant / X[0, is_constant].sum()
    sizes = np.abs(X).max(axis=0)
    coefficients = np.linalg.lstsq(X / sizes, np.ones(len(X)))[0] / sizes
    return coefficients if np.allclose(X @ coefficients, 1) else None


def standardising(name: str, X: Floats, weights: Floats) -> Floats:
    """The matrix that turns X into a column of ones, followed by its varying columns standardised."""
    if (constant := constant_in(X)) is None:
        raise ValueError(f'{name} needs an intercept. Leave out the "0 +" or "- 1".')
    means, varying = np.average(X, axis=0, weights=weights), np.ptp(X, axis=0) > 0
    sds = np.sqrt(np.average((X - means) ** 2, axis=0, weights=weights))
    return np.column_stack([constant, (np.eye(len(means)) - np.outer(constant, means))[:, varying] / sds[varying]])
