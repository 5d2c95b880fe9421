"""The default fit on twenty real data sets: its held-out log score beside gamlss's, and whether it warns.

    python benchmarks/practice.py [NAME ...]

Scores are means over the held-out third of the rows, as gains over a classical GLM. gamlss.R made the rivals' scores.
"""

import argparse
import logging
import time
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
import practice_cases

import pymc_dpglm as dp


def measure(name: str, seed: int) -> dict[str, Any]:
    table, link = practice_cases.load(name)
    train, test = (table[table["test"] == held_out].drop(columns="test") for held_out in (False, True))
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = dp.fit("y ~ .", train, link=link, random_seed=seed, cores=1, progressbar=False)
    seconds, mixing = time.process_time() - start, fit.diagnose().mixing
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*extrapolations")
        score = fit.score(test).mean()
    return {
        "DPGLM": score,
        "R-hat": mixing["r_hat"].max(),
        "ESS": round(mixing["ess_bulk"].min()),
        "slowest": mixing["ess_bulk"].idxmin(),
        "CPU seconds": round(seconds),
        "warnings": " ".join(str(each.message)[:150].replace("\n", " ") for each in caught),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help="the cases to run; by default all")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    rivals, rows = pd.read_csv(Path(__file__).with_name("practice_scores.csv"), index_col="case"), {}
    for name in arguments.names or practice_cases.CASES:
        rows[name] = measure(name, arguments.seed)
        print(name, f"{rows[name]['DPGLM'] - rivals['version_0.1.0'][name]:+.3f}", rows[name], flush=True)
    table = pd.DataFrame.from_dict(rows, orient="index").join(rivals)
    gains = table[["DPGLM", "version_0.1.0", "gamlss"]].sub(table["glm"], axis=0)
    print(gains.round(3).to_string(), f"\nMeans:\n{gains.mean().round(3).to_string()}", sep="\n")
    print(f"{(table['warnings'] != '').sum()} of {len(table)} fits warned.")


if __name__ == "__main__":
    main()
