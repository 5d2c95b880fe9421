"""Fitted means on the speech data, against those of the R package gldrm 1.6, the model's maximum likelihood form.

python -m benchmarks.paper.speech_means SPEECH.csv
"""

from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_dpglm as dp
from benchmarks import command
from benchmarks.cases import designs

GLDRM = pd.Series([0.4135, 0.5528, 0.7733, 0.8784, 0.9258, 0.9507, 0.9658], index=[30, 36, 48, 60, 72, 84, 96])


def main() -> None:
    parser = command.parser(__doc__)
    parser.add_argument("speech", type=Path, help=command.SPEECH)
    path = parser.parse_args().speech
    command.quieten()
    case, ages = designs.speech(path), pd.read_csv(path)["age_months"]
    design = case.X[[np.flatnonzero(ages == age)[0] for age in GLDRM.index]]
    print("Posterior mean less gldrm's, in posterior standard deviations, at ages", GLDRM.index.tolist())
    for prior, build in [("defaults", designs.default_model), ("paper's model", designs.paper_model)]:
        for sampler in ("NUTS", "LaplaceStep"):
            with build(case) as model:
                step = dp.LaplaceStep([model["beta"]]) if sampler == "LaplaceStep" else None
                idata = pm.sample(draws=1000, tune=500, chains=2, cores=2, step=step, random_seed=0, progressbar=False)
                means = dp.conditional(idata, data={"X": design}).mean().values.reshape(-1, len(GLDRM))
            r_hat = float(az.rhat(idata.sample_stats["dpglm_log_likelihood"].values))
            gaps = ((means.mean(axis=0) - GLDRM.to_numpy()) / means.std(axis=0)).round(2)
            print(f"{prior}, {sampler}: {gaps}; sd {means.std(axis=0).round(4)}; log likelihood R-hat {r_hat:.3f}")


if __name__ == "__main__":
    main()
