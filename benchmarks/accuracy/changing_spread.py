"""The share of the truth's gain over the classical GLM that a fit gets, and its loss where that GLM is true.

    python -m benchmarks.accuracy.changing_spread [--replicates 3] [--varying] [--trends even] [NAME ...]

Each replicate fits 400 rows and scores 5,000 new ones. The classical GLM is fitted by maximum likelihood.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import pymc_dpglm as dp
from benchmarks import command, scoring

FAMILIES: dict[str, Callable[..., Any]] = {
    "identity": lambda eta, scale: stats.norm(eta, scale),
    "log": lambda eta, scale: stats.gamma(scale**-2, scale=np.exp(eta) * scale**2),
    "logit": lambda eta, scale: stats.beta(special.expit(eta) / scale**2, special.expit(-eta) / scale**2),
    "count": lambda eta, scale: stats.nbinom(scale**-2, 1 / (1 + np.exp(eta) * scale**2)),
}
"""From the linear predictor and the dispersion."""
SIGNALS = {"identity": (0.0, 4.0, 0.45), "log": (1.0, 1.5, 0.17), "logit": (0.0, 1.5, 0.08), "count": (6.5, 1.5, 0.2)}
"""The intercept, the slope and the dispersion at x = 0. x is uniform on (-1, 1)."""
TRENDS = {"rises": 0.7, "falls": -0.7, "even": 0.0}
"""The slope of the log dispersion."""


def replicate(kind: str, trend: float, seed: int, varying: bool) -> dict[str, float]:
    rng, (intercept, slope, scale), family = np.random.default_rng(seed), SIGNALS[kind], FAMILIES[kind]
    x = rng.uniform(-1, 1, 5400)
    truth = family(intercept + slope * x, scale * np.exp(trend * x))
    data = pd.DataFrame({"x": x, "y": truth.rvs(random_state=rng)})

    def log_scores(model: Any) -> np.ndarray:
        return (model.logpmf if kind == "count" else model.logpdf)(data["y"])

    def classical(parameters: np.ndarray) -> np.ndarray:
        return log_scores(family(parameters[0] + parameters[1] * x, np.exp(parameters[2])))

    best = optimize.minimize(
        lambda p: -classical(p)[:400].sum(), [intercept, slope, np.log(scale)], method="Nelder-Mead"
    )
    options: dict[str, Any] = {"link": "log", "support": "count"} if kind == "count" else {"link": kind}
    options |= {"varying": varying}
    fit = dp.fit("y ~ x", data[:400], chains=1, tune=100, draws=200, random_seed=seed, progressbar=False, **options)
    glm = classical(best.x)[400:].mean()
    return {"truth": log_scores(truth)[400:].mean() - glm, "DPGLM": scoring.held_out_score(fit, data[400:]) - glm}


def main() -> None:
    parser = command.parser(__doc__, names=True, replicates=3)
    parser.add_argument("--varying", action="store_true")
    parser.add_argument("--trends", nargs="+", choices=TRENDS, default=list(TRENDS))
    arguments = parser.parse_args()
    command.quieten("The fit has problems|.*extrapolations")  # The chains are short.
    for kind in command.chosen(FAMILIES, arguments.names):
        for name, trend in command.chosen(TRENDS, arguments.trends).items():
            seeds = range(arguments.replicates)
            gains = pd.DataFrame(replicate(kind, trend, seed, arguments.varying) for seed in seeds).mean()
            share = f", a share of {gains['DPGLM'] / gains['truth']:.2f}" if trend else ""
            print(
                f"{kind}, {name}: the truth gains {gains['truth']:+.3f}, DPGLM {gains['DPGLM']:+.3f}{share}", flush=True
            )


if __name__ == "__main__":
    main()
