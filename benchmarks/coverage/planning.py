"""Assurance from real fits, against the textbook power of a two-arm comparison of Normal means.

    python -m benchmarks.coverage.planning [--replicates 500] [--trials 10000]

The pilot is large, so that its posterior is nearly a point. The textbook power is averaged over what is left of it.
The t test needs no fit, so it is also run alone on many more trials, which checks how they are simulated.
"""

import numpy as np
import pandas as pd
from scipy import stats

import pymc_dpglm as dp
from benchmarks import command
from pymc_dpglm.study.future_data import Pilot

ARMS, SIZES = {"treated": [0, 1]}, [50, 130]


def t_test(y: np.ndarray) -> bool:
    return stats.ttest_ind(y[1::2], y[::2], alternative="greater").pvalue < 0.025


def significant(fit: dp.Fit) -> dict[str, bool]:
    """The t test sees the same data sets, so it shares their luck."""
    return {"DPGLM": fit.summary().loc["treated", "lower"] > 0, "t test": t_test(fit.idata.observed_data["y"].values)}


def t_test_alone(pilot: Pilot, trials: int) -> pd.Series:
    """Its share of successes at each size."""

    def simulate(rng: np.random.Generator, n: int) -> tuple[np.ndarray, dict[str, float]]:
        return pilot.with_outcomes(pilot.rows(ARMS, n, rng), rng).observations.y, {}

    results = dp.study.run(simulate, lambda y, _: {"met": float(t_test(y))}, replicates=trials, scenarios={"n": SIZES})
    return results.estimates.groupby("n")["estimate"].mean()


def main() -> None:
    parser = command.parser(__doc__, replicates=500)
    parser.add_argument("--trials", type=int, default=10_000, help="for the t test alone")
    arguments = parser.parse_args()
    treated = np.arange(4000) % 2
    data = {"treated": treated, "y": np.random.default_rng(0).normal(0.5 * treated, 1)}
    pilot = dp.fit("y ~ treated", data, chains=1, tune=150, draws=300, random_seed=0, progressbar=False)
    options = {"replicates": arguments.replicates, "step": "laplace", "tune": 60, "draws": 240}
    table = dp.study.assurance(pilot, ARMS, significant, sizes=SIZES, **options)

    arms = pilot.conditional(ARMS)
    effects = (arms.mean().diff("obs").values / arms.std().values.mean(axis=-1, keepdims=True)).ravel()
    power = [stats.nct(n - 2, effects * np.sqrt(n / 4)).sf(stats.t(n - 2).ppf(0.975)).mean() for n in table["n"]]
    alone = table["n"].map(t_test_alone(Pilot.of(pilot), arguments.trials))
    print(table.assign(**{"t test alone": alone, "textbook power": power}).round(3).to_string(index=False))


if __name__ == "__main__":
    main()
