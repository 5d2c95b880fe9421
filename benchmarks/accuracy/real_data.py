"""`sigma="auto"` on twenty real data sets: its held-out score beside gamlss's, and how well the shifted model samples.

    python benchmarks/shifted_real_data.py [NAME ...] [--shifted-only] [--seed 0]

Fits have the default settings. Scores are mean log densities of the held-out third, less that of gamlss, whose family
and regression for sigma were chosen by BIC (gamlss.R). The checks are those of the shifted fit, kept or not.
"""

import argparse
import logging
import time
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import pandas as pd
import practice_cases

import pymc_dpglm as dp
from pymc_dpglm.fitting import fit as fitting

GAMLSS = pd.read_csv(Path(__file__).with_name("practice_scores.csv"), index_col="case")["gamlss"]


def auto_and_its_candidates(formula: str, train: pd.DataFrame, **options: Any) -> list[dp.Fit]:
    """The fit that `sigma="auto"` keeps, and then the tilted and the shifted one that it tried."""
    tried, sampled = [], fitting._sampled

    def remembering(*arguments: Any) -> dp.Fit:
        tried.append(sampled(*arguments))
        return tried[-1]

    with mock.patch.object(fitting, "_sampled", remembering):
        return [dp.fit(formula, train, sigma="auto", **options), *tried]


def measure(name: str, shifted_only: bool, seed: int) -> dict[str, Any]:
    (table, link), start = practice_cases.load(name), time.process_time()
    train, test, terms = table[~table["test"]], table[table["test"]], " + ".join(table.filter(regex="^x"))
    options, figures = {"link": link, "cores": 1, "random_seed": seed, "progressbar": False}, {}
    if shifted_only:
        shifted = dp.fit(f"y ~ {terms}", train, sigma=terms, **options)
    else:
        kept, tilted, shifted = auto_and_its_candidates(f"y ~ {terms}", train, **options)
        figures = {"auto": kept.score(test).mean() - GAMLSS[name], "kept shifted": kept.idata is shifted.idata}
        figures |= {"tilted": tilted.score(test).mean() - GAMLSS[name], "advised": bool(tilted.diagnose().advice)}
    diagnosis = shifted.diagnose()
    return figures | {
        "shifted": shifted.score(test).mean() - GAMLSS[name],
        "divergences": int(shifted.idata.sample_stats["diverging"].sum()),
        "ESS": diagnosis.mixing["ess_bulk"].min(),
        "R-hat": diagnosis.mixing["r_hat"].max(),
        "no warning": diagnosis.ok,
        "seconds": time.process_time() - start,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(practice_cases.CASES))
    parser.add_argument("--shifted-only", action="store_true", help="leave out the tilted fits")
    parser.add_argument("--seed", type=int, default=0)
    options, rows = parser.parse_args(), {}
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    for name in options.names:
        rows[name] = measure(name, options.shifted_only, options.seed)
        print(f"{name}:", *(f"{key} {value:.4g}," for key, value in rows[name].items()), flush=True)
    table = pd.DataFrame(rows).T.astype(float)
    for column in table.filter(["auto", "tilted", "shifted"]):
        print(
            f"{column}: ahead of gamlss by {table[column].mean():.4f}, in {(table[column] > 0).sum()} of {len(table)}"
        )
    print(f"Shifted fits with no warning: {table['no warning'].sum():.0f} of {len(table)}")


if __name__ == "__main__":
    main()
