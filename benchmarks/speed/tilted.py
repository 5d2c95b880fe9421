"""Effective draws a CPU-second, memory and compile time of the paper's model, as ratios to PyMC's Beta regression.

    python -m benchmarks.speed.tilted [--speech SPEECH.csv] [--step laplace|nuts|sample] [NAME ...]

Each fit runs on one thread, in a new process. Warm-up counts in the rates, and compiling does not. On the speech
data each method has its own default warm-up, and elsewhere both have the same short one. The time
to the first draw is taken from the start of the process: with warm caches, and for the first case with empty ones.
`--step sample` puts a DPGLM in the Beta regression's own PyMC model, and calls a plain `pm.sample()`.
"""

import multiprocessing
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm

from benchmarks import command
from benchmarks.cases import timed
from benchmarks.cases.timed import Problem

CASES = {
    "10,000 rows": partial(timed.many_rows, 10_000, 300, 500),
    "100,000 rows": partial(timed.many_rows, 100_000, 300, 500),
    "500 groups": timed.many_groups,
    "1,000,000 rows": partial(timed.many_rows, 1_000_000, 80, 20),
}
ONE_THREAD = dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS"], "1")


def measure(load: Callable[[], Problem], ours: bool, step: str | None, brief: bool) -> dict[str, float]:
    command.quieten(ignored="")
    problem = load()
    tune, draws = (15, 5) if brief else (problem.tune, problem.draws)
    options: dict[str, Any] = {"draws": draws, "random_seed": 0} | command.QUIET | ({"tune": tune} if tune else {})
    options |= {"chains": 1 if brief else problem.chains, "cores": 1}
    with command.clock_of_draws() as clock:
        if ours:
            start = time.process_time()
            import pymc_dpglm as dp

            found = {"import, s": time.process_time() - start}
            if step == "sample":
                idata = pm.sample(model=(model := timed.peer(problem, dp.DPGLM)), **options)
                diagnose = partial(dp.diagnose, idata, model=model)
            else:
                fit = dp.fit(problem.formula, problem.data, link=problem.link, varying=False, step=step, **options)
                idata, diagnose = fit.idata, fit.diagnose
        else:
            found, idata = {}, pm.sample(model=timed.peer(problem), nuts_sampler="pymc", **options)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    found |= {"first draw, s": clock[0], "peak, MB": peak, "iteration, ms": 1000 * np.diff(clock[-draws:]).mean()}
    if draws >= 100:
        import arviz as az

        seconds = clock[-1] - clock[0]
        found["coefficients, ESS/s"] = float(az.ess(idata, var_names=["beta"])["beta"].min()) / seconds
        if ours:
            found["CDF values, ESS/s"] = diagnose().mixing["ess_bulk"].filter(like="CDF").min() / seconds
        if ours and step != "sample" and len(problem.data) < 1000:
            start = time.process_time()
            fit.conditional(problem.data[:100]).quantile([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])
            found["7 quantiles of 100 rows / sampling"] = (time.process_time() - start) / seconds
    return found


def in_new_process(*arguments: Any, **environment: str) -> dict[str, float]:
    context = multiprocessing.get_context("spawn")
    with mock.patch.dict(os.environ, ONE_THREAD | environment), ProcessPoolExecutor(1, context) as pool:
        return pool.submit(measure, *arguments).result()


def compare(load: Callable[[], Problem], step: str | None, cold: bool) -> pd.DataFrame:
    columns = {}
    for name, ours in {"Beta regression": False, "DPGLM": True}.items():
        with tempfile.TemporaryDirectory() as folder:
            caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"} if cold else {}
            first = in_new_process(load, ours, step, True, **caches) if cold else None
            again = in_new_process(load, ours, step, True, **caches) if cold else None
            columns[name] = in_new_process(load, ours, step, False, **caches)
        del columns[name]["first draw, s"]
        if first and again:
            columns[name] |= {
                "first draw, warm, s": again["first draw, s"],
                "first draw, cold, s": first["first draw, s"],
            }
    table = pd.DataFrame(columns)
    return table.assign(ratio=table["DPGLM"] / table["Beta regression"])


def main() -> None:
    parser = command.parser(__doc__, names=True, speech=True)
    parser.add_argument("--step", choices=["laplace", "nuts", "sample"], help="by default the choice of dp.fit")
    parser.add_argument("--warm", action="store_true", help="leave out the times to the first draw")
    arguments = parser.parse_args()
    cases = ({"Speech": partial(timed.speech, arguments.speech)} if arguments.speech else {}) | CASES
    names = list(command.chosen(cases, arguments.names))
    for name in names:
        table = compare(cases[name], arguments.step, cold=name == names[0] and not arguments.warm)
        print(f"\n{name}, PyMC {pm.__version__}\n{table.round(2).to_string(na_rep='')}", flush=True)


if __name__ == "__main__":
    main()
