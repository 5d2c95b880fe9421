"""How often `diagnose` advises a `sigma`, where the tilted model is true and where it is not.

    python -m benchmarks.accuracy.advice [NAME ...] [--replicates 100]

Each replicate has 300 rows and three covariates. In the first four cases the outcomes are one baseline tilted to each
mean, so any advice is a false alarm.
"""

import functools
from collections.abc import Callable
from unittest import mock

import numpy as np
import pandas as pd
from scipy import special

import pymc_dpglm as dp
from benchmarks import command

ROWS = 300


def two_clumps(eta: np.ndarray, g: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """An even mixture of Normal(-1, 0.5) and Normal(1, 0.5), tilted until its mean is eta."""
    tilts = np.linspace(-6, 6, 2001)
    theta = np.interp(eta, np.tanh(tilts) + tilts / 4, tilts)
    return rng.normal(np.where(rng.random(ROWS) < special.expit(2 * theta), 1, -1) + theta / 4, 0.5)


CASES: dict[str, tuple[str, Callable[..., np.ndarray]]] = {
    "Normal": ("identity", lambda eta, g, rng: rng.normal(eta, 0.5)),
    "gamma": ("log", lambda eta, g, rng: rng.gamma(3, np.exp(eta) / 3)),
    "inverse Gaussian": ("log", lambda eta, g, rng: rng.wald(np.exp(eta), 6)),
    "two clumps": ("identity", two_clumps),
    "spread differs by half": ("identity", lambda eta, g, rng: rng.normal(eta, np.where(g, 0.6, 0.4))),
    "shifted exponential": ("identity", lambda eta, g, rng: eta + 0.5 * (rng.exponential(size=ROWS) - 1)),
}


def simulate(rng: np.random.Generator, case: str) -> tuple[tuple[pd.DataFrame, str], dict[str, float]]:
    data = pd.DataFrame({"x": rng.uniform(-1, 1, ROWS), "z": rng.normal(size=ROWS), "g": rng.random(ROWS) < 0.5})
    link, draw = CASES[case]
    data["y"] = draw((0.6 * data["x"] + 0.2 * data["z"] + 0.1 * data["g"]).to_numpy(), data["g"], rng)
    return (data, link), {}


def analyse(given: tuple[pd.DataFrame, str], rng: np.random.Generator) -> dict[str, float]:
    options = {"tune": 100, "draws": 200, "chains": 1, "random_seed": rng, "progressbar": False}
    with mock.patch.object(dp.Fit, "diagnose", functools.cache(dp.Fit.diagnose)):  # `dp.fit` has asked it once.
        fit = dp.fit("y ~ x + z + g", given[0], link=given[1], step="laplace", **options)
        return {"advised": float(bool(fit.diagnose().advice))}


def main() -> None:
    arguments = command.parser(__doc__, names=True, replicates=100).parse_args()
    scenarios = {"case": list(command.chosen(CASES, arguments.names))}
    results = dp.study.run(simulate, analyse, replicates=arguments.replicates, scenarios=scenarios)
    print(results.table[["case", "replicates", "failed", "mean"]].to_string(index=False))


if __name__ == "__main__":
    main()
