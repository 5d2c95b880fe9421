"""How well the default fit mixes: four chains of 1,000 + 1,000 draws from dispersed starts.

python -m benchmarks.sampler.mixing [--speech SPEECH.csv] [NAME ...]
"""

import logging
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm

import pymc_dpglm as dp
from benchmarks import command
from benchmarks.cases import designs

CASES = {
    **{name: designs.PUBLIC[name] for name in ("Engel food share", "Engel food spending")},
    "Normal, strong signal": designs.PARAMETRIC["Normal, strong signal"],
    **{name: designs.OTHER_SHAPES[name] for name in ("Bimodal", "Heavy tails, one outlier")},
    **designs.SIZES,
    **designs.KINDS,
    **designs.COUNTS,
    **designs.PUBLIC_KINDS,
}


class Alarms(logging.Handler):
    """Counts what `pm.sample` says about R-hat and effective sample size."""

    count = 0

    def emit(self, record: logging.LogRecord) -> None:
        self.count += any(words in record.getMessage() for words in ("rhat statistic", "effective sample size"))


def measure(case: designs.Case, seed: int) -> dict[str, float]:
    alarms, log = Alarms(), logging.getLogger("pymc")
    with mock.patch.multiple(log, handlers=[alarms], propagate=False), designs.default_model(case) as model:
        # The same jitter as PyMC gives NUTS alone, in the outcome's units. CRMStep disperses the baseline.
        unit = case.y.std() if case.link == "identity" else 1.0
        jitters = unit * np.random.default_rng(seed).uniform(-1, 1, (4, case.X.shape[1]))
        starts = [{"beta": model.initial_point()["beta"] + jitter} for jitter in jitters]
        start = command.cpu_seconds()
        idata = pm.sample(
            draws=1000, tune=1000, chains=4, cores=2, initvals=starts, random_seed=seed, progressbar=False
        )
        seconds = command.cpu_seconds() - start
        report = dp.diagnose(idata)
    ess = {name: report.mixing.ess_bulk.filter(like=name).min() for name in ("beta", "alpha", "likelihood", "CDF")}
    return {
        "R-hat": round(float(report.mixing.r_hat.max()), 3),
        **{f"ESS {name}": round(value) for name, value in ess.items() if not np.isnan(value)},
        "divergences": int(idata.sample_stats["diverging"].sum()),
        "alarms": alarms.count,
        "problems": len(report.problems),
        "CPU seconds": round(seconds),
    }


def main() -> None:
    parser = command.parser(__doc__, names=True, speech=True)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    cases = ({"Speech": partial(designs.speech, arguments.speech)} if arguments.speech else {}) | CASES
    rows = {}
    for name, load in command.chosen(cases, arguments.names).items():
        rows[name] = measure(load(), arguments.seed)
        print(name, rows[name], flush=True)
    print(f"PyMC {pm.__version__}\n{pd.DataFrame.from_dict(rows, orient='index').to_string()}")


if __name__ == "__main__":
    main()
