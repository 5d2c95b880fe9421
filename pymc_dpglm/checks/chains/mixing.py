"""Whether the chains have mixed: R-hat and the bulk effective sample size (Vehtari et al. 2021)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_dpglm.checks.chains.statistics import r_hat_and_ess
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.findings import Finding, SamplingWarning
from pymc_dpglm.core.shims import trace_group

_HIGHEST_R_HAT, _LOWEST_ESS = 1.01, 400
_QUANTITIES_AT_ONCE = 200


def scalars(posterior: xr.Dataset, names: list[str]) -> dict[str, Floats]:
    """The (chain, draw) values of each element of some variables."""
    series = {}
    for name in names:
        values = posterior[name].transpose("chain", "draw", ...)
        for index in np.ndindex(values.shape[2:]):
            labels = ", ".join(str(values[dim].values[k]) for dim, k in zip(values.dims[2:], index, strict=True))
            series[f"{name}[{labels}]" if index else name] = values.values[(..., *index)]
    return series


def mixing_table(series: dict[str, Floats]) -> pd.DataFrame:
    """One row for each (chain, draw) array. One that never moves has an infinite R-hat and no effective draws."""
    arrays, parts = list(series.values()), [np.empty((0, 2))]
    for start in range(0, len(arrays), _QUANTITIES_AT_ONCE):
        values = np.array(arrays[start : start + _QUANTITIES_AT_ONCE], dtype=float)
        is_constant = np.ptp(values, axis=(1, 2))[:, None] == 0
        parts.append(np.where(is_constant, [np.inf, 0.0], np.column_stack(r_hat_and_ess(values))))
    return pd.DataFrame(np.vstack(parts), list(series), ["r_hat", "ess_bulk"])


def has_mixed(table: pd.DataFrame) -> bool:
    return bool((table.ess_bulk >= _LOWEST_ESS).all() and not (table.r_hat > _HIGHEST_R_HAT).any())


def slow_mixing(table: pd.DataFrame, n_chains: int) -> Iterator[Finding]:
    """The problems that a longer run would mend."""
    if n_chains > 1 and (count := int((table.r_hat > _HIGHEST_R_HAT).sum())):
        yield (
            Finding(
                SamplingWarning,
                f"The chains disagree on {count} of the quantities (R-hat is {table.r_hat.max():.3f} for "
                f"{table.r_hat.idxmax()}).",
                "Raise tune and draws.",
            )
        )
    if count := int((~(table.ess_bulk >= _LOWEST_ESS)).sum()):
        ess = table.ess_bulk.fillna(0)
        slowest = f"{ess.min():.0f} for {ess.idxmin()}"
        yield Finding(
            SamplingWarning,
            f"There are under {_LOWEST_ESS} effective draws for {count} of the quantities ({slowest}).",
            "Raise draws.",
        )


def divergences(idata: Any) -> int:
    stats = trace_group(idata, "sample_stats")
    return int(stats["diverging"].sum()) if stats is not None and "diverging" in stats else 0
