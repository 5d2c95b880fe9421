"""Assurance from real fits, against the textbook power of a two-arm comparison of Normal means.

    python benchmarks/planning.py [--replicates 100]

The pilot is large, so that its posterior is nearly a point. The textbook power is averaged over what is left of it.
"""

import argparse

import numpy as np
from scipy import stats

import pymc_dpglm as dp

ARMS, SIZES = {"treated": [0, 1]}, [50, 130]


def significant(fit: dp.Fit) -> dict[str, bool]:
    """The t test sees the same data sets, so it shares their luck."""
    y = fit.idata.observed_data["y"].values
    t_test = stats.ttest_ind(y[1::2], y[::2], alternative="greater")
    return {"DPGLM": fit.summary().loc["treated", "lower"] > 0, "t test": t_test.pvalue < 0.025}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicates", type=int, default=100)
    treated = np.arange(4000) % 2
    data = {"treated": treated, "y": np.random.default_rng(0).normal(0.5 * treated, 1)}
    pilot = dp.fit("y ~ treated", data, chains=1, tune=150, draws=300, random_seed=0, progressbar=False)
    options = {"replicates": parser.parse_args().replicates, "step": "laplace", "tune": 60, "draws": 240}
    table = dp.study.assurance(pilot, ARMS, significant, sizes=SIZES, **options)

    arms = pilot.conditional(ARMS)
    effects = (arms.mean().diff("obs").values / arms.std().values.mean(axis=-1, keepdims=True)).ravel()
    power = [stats.nct(n - 2, effects * np.sqrt(n / 4)).sf(stats.t(n - 2).ppf(0.975)).mean() for n in table["n"]]
    print(table.assign(**{"textbook power": power}).round(3).to_string(index=False))


if __name__ == "__main__":
    main()
