"""Whether the chains have mixed: R-hat and the bulk effective sample size (Vehtari et al. 2021)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.shims import trace_group

_HIGHEST_R_HAT, _LOWEST_ESS = 1.01, 400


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
    """A series that never moves is stuck."""
    import arviz as az  # It takes a second to import, and PyMC 6 puts that off.

    rows = {
        name: (float(az.rhat(values)) if len(values) > 1 else np.nan, float(az.ess(values)))
        if np.ptp(values)
        else (np.inf, 0.0)
        for name, values in series.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index", columns=["r_hat", "ess_bulk"])


def mixing_problems(table: pd.DataFrame, idata: Any, n_chains: int) -> Iterator[str]:
    if n_chains == 1:
        yield "One chain cannot show that sampling converged: sample with chains=4."
    elif count := int((table.r_hat > _HIGHEST_R_HAT).sum()):
        yield (
            f"The chains disagree on {count} of the quantities (R-hat is {table.r_hat.max():.3f} for "
            f"{table.r_hat.idxmax()}): raise tune and draws."
        )
    if count := int((~(table.ess_bulk >= _LOWEST_ESS)).sum()):
        ess = table.ess_bulk.fillna(0)
        slowest = f"{ess.min():.0f} for {ess.idxmin()}"
        yield f"There are under {_LOWEST_ESS} effective draws for {count} of the quantities ({slowest}): raise draws."
    stats = trace_group(idata, "sample_stats")
    if stats is not None and "diverging" in stats and (count := int(stats["diverging"].sum())):
        yield f"NUTS diverged in {count} draw(s): pass target_accept=0.95, or centre and scale the covariates."
