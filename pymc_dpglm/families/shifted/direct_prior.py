"""The errors' random distribution and its prior in NumPy, with gradients by hand. `crm.py` is the plain twin."""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.families.shifted import crm
from pymc_dpglm.families.shifted.equations import Errors


def _log_center(at: Floats, parameters: Floats) -> tuple[Floats, Floats]:
    """The log density of the two-piece Student t, and its derivatives in the first two parameters, (2, places)."""
    skew, df = crm.SKEW_SD * parameters[0], 1 + np.exp(crm.LOG_DF[0] + crm.LOG_DF[1] * parameters[1])
    lean = np.tanh(skew / 2)
    of_df, of_lean = 1 + crm.WIDENING_BY_DF / df, np.sqrt(1 + crm.VARIANCE_BY_LEAN * lean**2)
    x = at * (of_df * of_lean) + crm.MEAN_BY_LEAN * lean
    odds = np.where(x > 0, np.exp(-skew), np.exp(skew))
    stretched = x * (factor := (1 + odds) / 2)
    logs, in_stretched = np.log1p(stretched**2 / df), -(df + 1) * stretched / (df + stretched**2)
    x_in_skew = (at * (of_df * crm.VARIANCE_BY_LEAN * lean / of_lean) + crm.MEAN_BY_LEAN) * ((1 - lean**2) / 2)
    in_skew = in_stretched * (x_in_skew * factor - np.abs(x) * odds / 2)
    in_df = -in_stretched * (factor * at * (of_lean * crm.WIDENING_BY_DF / df**2) + stretched / (2 * df)) - logs / 2
    return -(df + 1) / 2 * logs, np.array([crm.SKEW_SD * in_skew, crm.LOG_DF[1] * (df - 1) * in_df])


def errors_at(grid: crm.ErrorGrid, parameters: Floats) -> tuple[Errors, float, Callable[[Errors], Floats]]:
    """The standardised errors, and the log prior up to a constant.

    Last comes the function from a log likelihood's gradient in the errors to the log posterior's in the parameters.
    """
    leading, coordinates = np.split(parameters, [crm.N_LEADING])
    n_cells, gaps = len(grid.cells), crm.constraint_gaps(grid)
    center, center_slopes = _log_center(np.append(grid.cells, grid.center_at), leading)
    inverse = np.exp(-crm.LOG_SHAPE[0] - crm.LOG_SHAPE[1] * leading[2])
    k = crm.SMALLEST_SHAPE + (excess := 1 / (inverse + 1 / crm.LARGEST_SHAPE))
    precisions, bounded = k + grid.information, np.tanh((center[:n_cells] + grid.cells**2 / 2) / 2)
    origins, units = -2 * bounded * grid.information / precisions, precisions**-0.5
    jumps = np.exp(x := origins + units * coordinates)
    shared = grid.shares @ jumps
    weights = np.exp(log_weights := np.log(shared) + center[n_cells:] + grid.log_widths)
    weights, log_weights = weights / (total := weights.sum()), log_weights - np.log(total)
    centred, moments = grid.atoms - weights @ grid.atoms, gaps @ weights
    sd = np.sqrt(weights @ centred**2 + grid.kernel_scale**2)
    errors, of_jumps = Errors(centred / sd, log_weights, grid.kernel_scale / sd), (x - np.expm1(x)).sum()
    log_prior = k * of_jumps + np.log(units).sum() + n_cells * (k * (np.log(k) - 1) - special.gammaln(k))

    def pullback(gradient: Errors) -> Floats:
        in_log_sd = -(gradient.atoms @ errors.atoms + gradient.scale * errors.scale)
        in_weights = (in_log_sd * errors.atoms / 2 - gradient.atoms.sum()) * errors.atoms - moments @ gaps
        in_logs = gradient.log_weights + weights * in_weights
        in_logs -= weights * in_logs.sum()
        in_x = jumps * ((in_logs / shared) @ grid.shares) + k * (1 - jumps)
        in_center = np.append(-in_x * (1 - bounded**2) * grid.information / precisions, in_logs)
        in_k = (
            of_jumps + n_cells * (np.log(k) - special.digamma(k)) - ((in_x * (x + origins) + 1) / precisions).sum() / 2
        )
        in_leading = np.append(center_slopes @ in_center, in_k * crm.LOG_SHAPE[1] * inverse * excess**2)
        return np.append(in_leading - leading, in_x * units)

    return errors, log_prior - (leading @ leading + moments @ moments) / 2, pullback
