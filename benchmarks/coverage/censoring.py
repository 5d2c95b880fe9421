"""Coverage of 95% intervals for the coefficients and the median, with about 30% of 150 outcomes censored.

    python -m benchmarks.coverage.censoring [--replicates 200] [--methods ...]

The peer is the true model, a Weibull regression, on the same data sets.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import pymc_dpglm as dp
from benchmarks import command
from benchmarks.rivals.parametric import approximate_posterior

ROWS, ERROR = 150, stats.weibull_min(2, scale=1 / stats.weibull_min(2).mean())
"""Weibull times are not of the gamma family, on which the prior leans."""


def simulate(rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, float]]:
    x, ends = rng.uniform(-1, 1, ROWS), rng.uniform(0, 9.3, ROWS)
    times = np.exp(1 + x / 2) * ERROR.rvs(ROWS, random_state=rng)
    data = pd.DataFrame({"x": x, "end": ends, "time": np.minimum(times, ends)})
    return data, {"intercept": 1.0, "slope": 0.5, "median at x = 0": np.e * ERROR.median()}


def dpglm(data: pd.DataFrame, rng: np.random.Generator) -> dict[str, Any]:
    options = {"tune": 60, "draws": 200, "chains": 1, "random_seed": rng, "progressbar": False}
    fit = dp.fit("time ~ x", data, link="log", censoring=(None, "end"), step="laplace", **options)
    intercept, slope = fit.idata.posterior["beta"].values[0].T
    found = {"intercept": intercept, "slope": slope, "median at x = 0": fit.conditional({"x": [0]}).quantile(0.5)}
    return found | {"share censored": (data["time"] == data["end"]).mean()}


def weibull(data: pd.DataFrame, rng: np.random.Generator) -> dict[str, Any]:
    x, times, ends = data[["x", "time", "end"]].to_numpy().T

    def loss(parameters: np.ndarray) -> float:
        intercept, slope, shape = *parameters[:2], np.exp(parameters[2])
        hazards = (times * special.gamma(1 + 1 / shape) / np.exp(intercept + slope * x)) ** shape
        return hazards.sum() - np.log(shape * hazards / times)[times < ends].sum()

    intercept, slope, log_shape = approximate_posterior(loss, np.array([1.0, 0.5, 0.8]), rng).T
    median = np.exp(intercept) * np.log(2) ** np.exp(-log_shape) / special.gamma(1 + np.exp(-log_shape))
    return {"intercept": intercept, "slope": slope, "median at x = 0": median}


METHODS = {"DPGLM": dpglm, "Weibull": weibull}


def main() -> None:
    parser = command.parser(__doc__, replicates=200)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    arguments = parser.parse_args()
    for method in arguments.methods:
        table = dp.study.run(simulate, METHODS[method], replicates=arguments.replicates).table
        print(f"{method}\n{table.round(3).to_string()}")


if __name__ == "__main__":
    main()
