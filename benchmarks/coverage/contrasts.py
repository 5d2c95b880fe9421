"""Coverage of the 95% intervals of `Fit.contrast` in simulated trials of 150 patients.

    python -m benchmarks.coverage.contrasts [--replicates 200] [--outcomes ...] [--serial]

The truth is the contrast over each trial's own patients, from SciPy. The peer is a comparison of the two arms' samples
with a percentile bootstrap, which ignores the covariate.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import pymc_dpglm as dp
from benchmarks import command

PATIENTS, LEVELS, RESAMPLES = 150, (0.5, 0.9), 1000


class Outcome(NamedTuple):
    """`at(eta)` is the distribution at a linear predictor."""

    link: str
    at: Callable[[np.ndarray], Any]
    threshold: float


OUTCOMES = {
    "normal": Outcome("identity", lambda eta: stats.norm(eta, 0.7), 1.0),
    "beta": Outcome("logit", lambda eta: stats.beta(10 * special.expit(eta), 10 * special.expit(-eta)), 0.7),
    # No tilting of one baseline gives this family, so the model is only an approximation.
    "weibull": Outcome("log", lambda eta: stats.weibull_min(2, scale=np.exp(eta) / special.gamma(1.5)), 2.0),
}
NAMES = ("mean", *(f"{level:.0%} quantile" for level in LEVELS), "share above")


def _features(rows: Any, threshold: float) -> np.ndarray:
    """The mean, the quantiles and the exceedance probability of the rows' distributions mixed into one."""

    def quantile(level: float) -> float:
        ends = rows.ppf(level)
        return optimize.brentq(lambda y: rows.cdf(y).mean() - level, ends.min(), ends.max())

    return np.array([rows.mean().mean(), *map(quantile, LEVELS), rows.sf(threshold).mean()])


def simulate(name: str, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, float]]:
    outcome, x, arm = OUTCOMES[name], rng.uniform(-1, 1, PATIENTS), np.arange(PATIENTS) % 2
    data = pd.DataFrame({"x": x, "arm": arm, "y": outcome.at(0.6 * x + 0.4 * arm).rvs(random_state=rng)})
    control, treated = (_features(outcome.at(0.6 * x + 0.4 * each), outcome.threshold) for each in (0, 1))
    return data, dict(zip(NAMES, treated - control, strict=True))


def dpglm(name: str, data: pd.DataFrame, rng: np.random.Generator) -> dict[str, Any]:
    options = {"tune": 100, "draws": 400, "chains": 1, "random_seed": rng, "progressbar": False}
    fit = dp.fit("y ~ arm + x", data, link=OUTCOMES[name].link, step="laplace", **options)

    # The study wants the draws that `Fit.contrast` would summarise.
    control, treated = (
        np.column_stack([part.values.reshape(part.sizes["draw"], -1) for part in parts])
        for arm in (fit.conditional(data.assign(arm=value)).average() for value in (0, 1))
        for parts in [(arm.mean(), arm.quantile(LEVELS), arm.exceedance(OUTCOMES[name].threshold))]
    )
    return dict(zip(NAMES, (treated - control).T, strict=True))


def bootstrap(name: str, data: pd.DataFrame, rng: np.random.Generator) -> dict[str, Any]:
    def features(arm: int) -> np.ndarray:
        y = rng.choice(data["y"][data["arm"] == arm], (RESAMPLES, PATIENTS // 2))
        return np.array([y.mean(axis=1), *np.quantile(y, LEVELS, axis=1), (y > OUTCOMES[name].threshold).mean(axis=1)])

    return dict(zip(NAMES, features(1) - features(0), strict=True))


def main() -> None:
    parser = command.parser(__doc__, replicates=200)
    parser.add_argument("--outcomes", nargs="+", choices=OUTCOMES, default=OUTCOMES)
    parser.add_argument("--serial", action="store_true", help="use one core")
    arguments = parser.parse_args()
    options = {"replicates": arguments.replicates, "executor": ThreadPoolExecutor(1) if arguments.serial else None}
    for name in arguments.outcomes:
        for method in (dpglm, bootstrap):
            table = dp.study.run(partial(simulate, name), partial(method, name), **options).table
            print(f"{name}, {method.__name__}\n{table.round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main()
