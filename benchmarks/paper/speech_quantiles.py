"""The paper's application under its own model, with one baseline on the default grid, and by the plain call.

    python -m benchmarks.paper.speech_quantiles SPEECH.csv

For each it prints quantiles of intelligibility at three ages with their 95% intervals, and the leave-one-out score.
"""

from pathlib import Path
from typing import Any

import pandas as pd
import pymc as pm

import pymc_dpglm as dp
from benchmarks import command, models
from pymc_dpglm.answers.leave_one_out import leave_one_out
from pymc_dpglm.fitting.result import formula_posterior

AGES, LEVELS = [36, 60, 84], [0.05, 0.5]


def main() -> None:
    parser = command.parser(__doc__)
    parser.add_argument("speech", type=Path, help=command.SPEECH)
    data = pd.read_csv(parser.parse_args().speech).rename(columns={"intelligibility": "y"})
    command.quieten()
    baseline = dp.TiltedGammaCRM.dist(1.0, base=pm.Uniform.dist(0, 1), n_atoms=100)
    analyses: dict[str, dict[str, Any]] = {
        "paper's model": {"baseline": baseline, "kernel": dp.kernels.Uniform(0.011), "step": "laplace", "tune": 300},
        "one baseline": {"varying": False},
        "default": {},
    }
    for name, options in analyses.items():
        fit, warned = models.fit("default", ["ns(age_months, df=3)"], data, link="logit", random_seed=0, **options)
        fitted, table = formula_posterior(fit), fit.conditional({"age_months": AGES}).table("quantile", LEVELS)
        score = leave_one_out(fitted.at_fitted_rows().draws, fitted.specification.data.observations).sum()
        print(f"\n{name}: elpd {score:.1f}", *warned, table.round(3).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    main()
