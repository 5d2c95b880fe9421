"""Simulation-based calibration of the default model, as `dp.fit` samples it (Talts et al. 2018).

    python -m benchmarks.sampler.varying_calibration [NAME ...] [--replicates 200]

One simulated data set fixes the grid, the center and the priors. Each replicate then draws all the parameters from
those priors and 40 outcomes from them, and samples. If the sampler is right, the rank of each true value among its
posterior draws is uniform. This prints the p-values of chi-squared tests of that.
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor

import pymc_dpglm as dp
from benchmarks import command, scoring
from pymc_dpglm.core.graphs import UNCOMPILED
from pymc_dpglm.engines import running
from pymc_dpglm.fitting.result import formula_posterior
from pymc_dpglm.regression.specification import build, matrices_of

N_ROWS, N_DRAWS, THINNING, N_BINS = 40, 49, 4, 5
CASES: dict[str, dict[str, Any]] = {"zeros": {}, "counts": {"support": "count"}}
NAMES = (
    "mean_beta",
    "lack_of_fit_tau",
    "lack_of_fit_coefficients",
    "varying_beta",
    "varying_tails",
    "varying_tau",
    "y_alpha",
    "y_log_jumps",
)


def quantities(values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each array's first axis is the draws."""
    found = {"intercept": values["mean_beta"][:, 0], "slope": values["mean_beta"][:, 1], "alpha": values["y_alpha"]}
    found |= {"lack of fit": values["lack_of_fit_tau"], "a curve": values["lack_of_fit_coefficients"][:, 0]}
    for k, name in enumerate(["shift", "spread", "zeros"]):
        found |= {name: values["varying_beta"][:, 0, k], f"{name}'s slope": values["varying_beta"][:, 1, k]}
    found |= {"skew": values["varying_tails"][:, 0], "tau": values["varying_tau"][:, 0, 1]}
    return found | {"a jump": values["y_log_jumps"][:, values["y_log_jumps"].shape[1] // 2]}


def p_values(kind: str, replicates: int) -> dict[str, float]:
    rng, x = np.random.default_rng(list(CASES).index(kind)), np.linspace(-1, 1, N_ROWS)
    y = rng.gamma(3, 4 / 3, N_ROWS) * (np.arange(N_ROWS) % 4 > 0)
    data = pd.DataFrame({"x": x, "y": rng.poisson(y) if kind == "counts" else y})
    spec = formula_posterior(
        dp.fit(
            "y ~ x",
            data,
            link="log",
            approximate=True,
            priors={"sd(lack_of_fit)": pm.HalfNormal.dist(0.2)},
            **CASES[kind],
        )
    ).specification
    mean, varying = spec.predictors
    basis: Any = mean.fixed  # Its default prior is so wide that most outcomes would lie off the grid.
    narrow = mean._replace(fixed=basis._replace(means=basis.start, sds=np.full(2, 2.0)))
    spec, ranks = spec._replace(predictors=[narrow, varying]), []
    model = build(spec, matrices_of(spec.designs, spec.data, {}))
    *truths, outcomes = pm.draw([model[name] for name in (*NAMES, "y")], replicates, rng)
    true = quantities(dict(zip(NAMES, truths, strict=True)))
    for number, y in enumerate(outcomes):
        rows = spec.data._replace(observations=spec.data.observations.updated(recorded=y.astype(float)))
        options = {"chains": 1, "tune": 100, "draws": N_DRAWS * THINNING, "random_seed": rng, "progressbar": False}
        posterior = running.run(spec._replace(data=rows), {}, options, approximate=False).posterior
        drawn = quantities({name: posterior[name].values[0, ::THINNING] for name in NAMES})
        ranks.append([(drawn[name] < true[name][number]).sum() for name in true])
    return dict(zip(true, scoring.uniformity(ranks, N_DRAWS, N_BINS), strict=True))


def main() -> None:
    arguments = command.parser(__doc__, names=True, replicates=200).parse_args()
    command.quieten(ignored="")
    for kind in command.chosen(CASES, arguments.names):
        with pytensor.config.change_flags(mode=UNCOMPILED):
            found = p_values(kind, arguments.replicates)
        print(f"{kind}:", *(f"{name} {p:.3f}," for name, p in found.items()), flush=True)


if __name__ == "__main__":
    main()
