"""Time and memory of a DPGLM fit, as ratios to PyMC's Beta regression on the same design.

    python benchmarks/speed.py SPEECH.csv

Each model runs in a new process: once briefly to fill the compilation caches, then four chains of 1,000 + 1,000
draws. The time covers building the model and all of `pm.sample`.
"""

import argparse
import logging
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import arviz as az
import cases
import numpy as np
import pandas as pd
import pymc as pm

import pymc_dpglm as dp

QUANTILES = [0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95]


def beta_regression(case: cases.Case) -> pm.Model:
    with pm.Model() as model:
        mu = cases.add_mean(case)
        pm.Beta("y", mu=mu, nu=pm.LogNormal("precision", 2, 2), observed=case.y)
    return model


MODELS = {"Beta regression": beta_regression, "DPGLM": cases.default_model}


def measure(name: str, path: Path, draws: int) -> dict[str, float]:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    multiprocessing.set_start_method(None, force=True)  # Chains start as they would in a script.
    case, start = cases.speech(path), time.perf_counter()
    with MODELS[name](case):
        idata = pm.sample(draws, tune=draws, chains=4, cores=2, nuts_sampler="pymc", random_seed=0, progressbar=False)
        result = {
            "seconds": time.perf_counter() - start,
            "ESS of beta": float(az.ess(idata, var_names=["beta"])["beta"].min()),
        }
        peaks = [resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
        result["largest process, MB"] = max(peaks) / (1e6 if sys.platform == "darwin" else 1e3)
        if name == "DPGLM":
            start = time.perf_counter()
            dp.conditional(idata, data={"X": case.X[np.linspace(0, len(case.y) - 1, 100).astype(int)]}).quantile(
                QUANTILES
            )
            result["seconds for 100 x 7 quantiles"] = time.perf_counter() - start
    return result


def in_new_process(name: str, path: Path, draws: int) -> dict[str, float]:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, name, path, draws).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("speech", type=Path, help="a CSV with the columns age_months and intelligibility")
    path = parser.parse_args().speech
    for name in MODELS:
        in_new_process(name, path, 20)
    table = pd.DataFrame({name: in_new_process(name, path, 1000) for name in MODELS})
    table["ratio"] = table["DPGLM"] / table["Beta regression"]
    print(f"PyMC {pm.__version__}\n{table.round(2).to_string(na_rep='')}")


if __name__ == "__main__":
    main()
