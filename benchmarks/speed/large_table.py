"""The time and the peak memory of a table of exceedance for 100,000 rows by 4,000 draws.

    python -m benchmarks.speed.large_table [--rows 100000] [--signal 2] [--sigma]

The peer is the same table from a Normal regression's draws, by SciPy. A stronger `signal`, the slope in residual
standard deviations, makes a longer grid. Neither time nor memory depends on which draws they are, so a short chain is
repeated to make up the number.
"""

import resource
import sys
import time

import numpy as np
import pymc as pm
from scipy import special

import pymc_dpglm as dp
from benchmarks import command

DRAWS, SAMPLED, PEER_BLOCK = 4000, 100, 1000


def main() -> None:
    parser = command.parser(__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--signal", type=float, default=2.0)
    parser.add_argument("--sigma", action="store_true", help="shift the baseline")
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    x, new_x = rng.uniform(-1, 1, 500), rng.uniform(-1, 1, arguments.rows)
    with pm.Model():
        mu = pm.Normal("intercept") + pm.Normal("slope", arguments.signal) * pm.Data("x", x)
        sigma = pm.LogNormal("sigma") if arguments.sigma else None
        dp.DPGLM("y", mu, sigma=sigma, observed=rng.normal(arguments.signal * x))
        idata = pm.sample(draws=SAMPLED, tune=150, chains=1, random_seed=0, **command.QUIET)
        idata = idata.isel(draw=np.arange(DRAWS) % idata.posterior.sizes["draw"])
        dp.conditional(idata, data={"x": x[:1]}).table("exceedance", 0.7)  # So that compiling is not timed.
        conditional = dp.conditional(idata, data={"x": new_x})

    start = time.process_time()
    conditional.table("exceedance", 0.7)
    ours = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)

    intercept, slope = (idata.posterior[name].values for name in ("intercept", "slope"))
    start = time.process_time()
    for block in np.array_split(new_x, 1 + len(new_x) // PEER_BLOCK):
        above = special.ndtr(intercept + slope * block[:, None] - 0.7)
        above.mean(axis=1), np.quantile(above, [0.025, 0.975], axis=1)
    peer = time.process_time() - start

    n_atoms = idata.posterior["y_baseline"].shape[-1]
    print(
        f"{len(new_x):,} rows and {n_atoms} atoms: {ours:.0f} s of CPU, {ours / peer:.1f} times the Normal regression's"
    )
    print(
        f"The whole process peaked at {peak / 1e6:.0f} MB. The whole array has {8 * len(new_x) * DRAWS / 1e6:.0f} MB."
    )


if __name__ == "__main__":
    main()
