"""The shifted model's effective draws a second, as a ratio to PyMC's Student t regression with the same sigma terms.

    python benchmarks/shifted_speed.py [ROWS ...] [--chains 2] [--draws 1000]

Both are written in PyMC with the same priors and sampled alike, on Student t errors. The rate is the smallest bulk ESS
of a coefficient of the mean or of sigma, over the CPU time of tuning and drawing. Compiling is timed apart.
"""

import argparse
import logging
import time
import warnings
from typing import Any

import arviz as az
import numpy as np
import pymc as pm

import pymc_dpglm as dp


def models(n_rows: int) -> dict[str, pm.Model]:
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(n_rows), rng.normal(size=n_rows), rng.choice([-1, 1], n_rows)])
    y = X @ [1, 2, 0.5] + np.exp(X @ [0, 0, 0.3]) * rng.standard_t(5, n_rows)
    built = {"Student t": pm.Model(), "shifted": pm.Model()}
    for name, model in built.items():
        with model:
            mu, sigma = X @ pm.Normal("beta", 0, 5, shape=3), pm.math.exp(X @ pm.Normal("gamma", 0, 1, shape=3))
            if name == "shifted":
                dp.DPGLM("y", mu, sigma=sigma, observed=y)
            else:
                pm.StudentT("y", nu=pm.Gamma("nu", 2, 0.1), mu=mu, sigma=sigma, observed=y)
    return built


def measure(model: pm.Model, chains: int, draws: int) -> dict[str, float]:
    clock = [time.process_time()]

    def note_time(**_: Any) -> None:
        clock.append(time.process_time())

    options = {"cores": 1, "random_seed": 0, "progressbar": False, "compute_convergence_checks": False}
    idata = pm.sample(draws, tune=draws, chains=chains, model=model, nuts_sampler="pymc", callback=note_time, **options)
    ess, seconds = az.ess(idata, var_names=["beta", "gamma"]), clock[-1] - clock[1]
    least = min(float(ess[name].min()) for name in ("beta", "gamma"))
    return {
        "compiling": clock[1] - clock[0],
        "sampling": seconds,
        "steps": float(idata.sample_stats["n_steps"].mean()),
        "divergences": float(idata.sample_stats["diverging"].sum()),
        "ESS": least,
        "rate": least / seconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="*", type=int, default=[500, 50_000])
    parser.add_argument("--chains", type=int, default=2)
    parser.add_argument("--draws", type=int, default=1000)
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    for n_rows in options.rows:
        rates = []
        for name, model in models(n_rows).items():
            figures = measure(model, options.chains, options.draws)
            print(f"{n_rows} rows, {name}:", *(f"{key} {value:.1f}," for key, value in figures.items()), flush=True)
            rates.append(figures["rate"])
        print(f"Ratio on PyMC {pm.__version__}: {rates[1] / rates[0]:.2f}", flush=True)


if __name__ == "__main__":
    main()
