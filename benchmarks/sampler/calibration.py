"""Simulation-based calibration of a whole PyMC model under `pm.sample`.

    python benchmarks/calibration.py [--replicates 500] [--truncated]

The truth's rank among posterior draws is uniform if the sampler is right. The prior is the default one of fixed
stand-in outcomes, since the defaults depend on the data, or else a truncated CRM.
"""

import argparse
import logging
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats
from threadpoolctl import threadpool_limits

import pymc_dpglm as dp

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
    logging.getLogger("pymc").setLevel(logging.ERROR)
    with build(truncated) as model, threadpool_limits(1):
        prior = pm.sample_prior_predictive(len(seeds), random_seed=int(seeds[0]))
        truths = quantities(argparse.Namespace(posterior=prior.prior))
        steps, rows = [pm.NUTS([model["beta"]]), dp.CRMStep()], []
        for index, seed in enumerate(seeds):
            pm.set_data({"outcome": prior.prior_predictive["y"].values[0, index]})
            options = {
                "step": steps,
                "random_seed": int(seed),
                "progressbar": False,
                "compute_convergence_checks": False,
            }
            idata = pm.sample(KEPT * THINNING, tune=100, chains=1, **options).isel(draw=slice(None, None, THINNING))
            rows.append({name: (draws < truths[name][index]).sum() for name, draws in quantities(idata).items()})
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--truncated", action="store_true")
    arguments = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        parts = np.array_split(np.arange(arguments.replicates), 2)
        table = pd.concat(pool.map(ranks, parts, [arguments.truncated] * len(parts)))
    for name, column in table.items():
        counts = np.bincount(column * BINS // (KEPT + 1), minlength=BINS)
        print(f"{name:22} ranks by tenth {counts}, chi-squared p = {stats.chisquare(counts).pvalue:.2f}")


if __name__ == "__main__":
    main()
