"""Simulation-based calibration of a whole PyMC model under `pm.sample`.

    python -m benchmarks.sampler.calibration [--replicates 500] [--truncated]

The truth's rank among posterior draws is uniform if the sampler is right. The prior is the default one of fixed
stand-in outcomes, since the defaults depend on the data, or else a truncated CRM.
"""

from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import pymc_dpglm as dp
from benchmarks import command

X = np.linspace(-1, 1, 25)
KEPT, THINNING, BINS = 39, 5, 10


def build(truncated: bool) -> pm.Model:
    with pm.Model() as model:
        beta = pm.Normal("beta", [0.0, 1.0], 0.5)
        mu = pm.math.invlogit(beta[0] + beta[1] * X)
        given: dict[str, Any] = {"support": (0, 1), "dispersion": 0.35}
        if truncated:
            alpha, base = pm.InverseGamma("y_alpha", 1.0, 4.0), pm.Uniform.dist(0.02, 0.98)
            baseline = dp.TiltedGammaCRM("y_baseline", alpha, base=base, n_atoms=30, center=dp.kernels.Beta(0.35))
            given = {"baseline": baseline, "kernel": dp.kernels.Beta(0.12)}
        dp.DPGLM("y", mu, observed=pm.Data("outcome", 0.5 + X / 4), **given)
    return model


def quantities(trace: Any) -> dict[str, np.ndarray]:
    at_middle, beta = dp.conditional(trace, mu=0.5), trace.posterior["beta"].values
    values = {"intercept": beta[..., 0], "slope": beta[..., 1], "alpha": trace.posterior["y_alpha"].values}
    values |= {"CDF(0.4) at mean 0.5": at_middle.cdf(0.4).values, "spread at mean 0.5": at_middle.std().values}
    return {name: draws.ravel() for name, draws in values.items()}


def ranks(seeds: np.ndarray, truncated: bool) -> pd.DataFrame:
    with build(truncated) as model:
        prior = pm.sample_prior_predictive(len(seeds), random_seed=int(seeds[0]))
        truths = quantities(SimpleNamespace(posterior=prior.prior))
        steps, rows = [pm.NUTS([model["beta"]]), dp.CRMStep()], []
        for index, seed in enumerate(seeds):
            pm.set_data({"outcome": prior.prior_predictive["y"].values[0, index]})
            options = {"step": steps, "random_seed": int(seed), **command.QUIET}
            idata = pm.sample(draws=KEPT * THINNING, tune=100, chains=1, **options)
            idata = idata.isel(draw=slice(None, None, THINNING))
            rows.append({name: (draws < truths[name][index]).sum() for name, draws in quantities(idata).items()})
    return pd.DataFrame(rows)


def main() -> None:
    parser = command.parser(__doc__, replicates=500)
    parser.add_argument("--truncated", action="store_true")
    parser.add_argument("--jobs", type=int, default=2, help="the seeds depend on it")
    arguments = parser.parse_args()
    parts = np.array_split(np.arange(arguments.replicates), min(arguments.jobs, arguments.replicates))
    table = pd.concat(command.each(partial(ranks, truncated=arguments.truncated), parts, arguments.jobs))
    for name, column in table.items():
        counts = np.bincount(column * BINS // (KEPT + 1), minlength=BINS)
        print(f"{name:22} ranks by tenth {counts}, chi-squared p = {stats.chisquare(counts).pvalue:.2f}")


if __name__ == "__main__":
    main()
