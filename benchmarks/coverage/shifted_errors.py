"""Errors that shift, on simulated data: the share of the truth's gain that the model gets, and its coverage.

    python -m benchmarks.coverage.shifted_errors [--replicates 100]

Each replicate has 600 rows of y = 1 + 2 x + g + spread(g) e, where e is exponential, Student t (3 df) or Gumbel, less
its mean. The model has sigma ~ x + g in every case. The gain is in held-out log score over least squares, on 2,000 new
rows. Coverage is of the 95% intervals of the three coefficients, and of the 5% and 95% quantiles in each group.

It needs nutpie. So that each case is compiled once, its grid is chosen on a pilot sample. As in `dp.fit`, a chain
starts near least squares, and the coefficients are sampled in units of about their standard errors.
"""

from typing import Any

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
from scipy import stats

import pymc_dpglm as dp
from benchmarks import command, scoring
from pymc_dpglm.core.domains import Line
from pymc_dpglm.families.shifted.mixtures import ShiftedMixtures
from pymc_dpglm.families.shifted.prior import ShiftedPrior

ERRORS = {"exponential": stats.expon(), "Student t": stats.t(3), "Gumbel": stats.gumbel_r()}
SPREADS = {"even": np.zeros(3), "by group": np.array([0, 0, np.log(2) / 2])}
BETA, LEVELS, GROUPS = np.array([1.0, 2.0, 1.0]), np.array([0.05, 0.95]), np.array([[1.0, 0, -1], [1.0, 0, 1]])
N_FITTED, N_NEW = 600, 2000


def simulate(error: Any, gamma: np.ndarray, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, float]:
    """The design, the outcomes, and the truth's mean log density."""
    X, e = np.column_stack([np.ones(n), rng.normal(size=n), rng.choice([-1, 1], n)]), error.rvs(n, random_state=rng)
    return X, X @ BETA + np.exp(X @ gamma) * (e - error.mean()), (error.logpdf(e) - X @ gamma).mean()


def compiled_model(X: np.ndarray, y: np.ndarray) -> Any:
    with pm.Model() as model:
        design, unit = pm.Data("X", X), N_FITTED**-0.5
        start = pm.Data("least_squares", np.zeros(3))
        beta = pm.Deterministic(
            "beta", start + unit * pm.Normal("beta_raw", -start / unit, 10 / unit, initval=np.zeros(3))
        )
        gamma = pm.Deterministic("gamma", unit * pm.Normal("gamma_raw", 0, np.array([1, 0.25, 0.25]) / unit))
        prior = ShiftedPrior.choose(Line(), y, X @ np.linalg.lstsq(X, y)[0])
        dp.DPGLM("y", design @ beta, sigma=pm.math.exp(design @ gamma), baseline=prior, observed=pm.Data("outcomes", y))
    return nutpie.compile_pymc_model(model)


def replicate(model: Any, error: Any, gamma: np.ndarray, rng: np.random.Generator) -> dict[str, float]:
    (X, y, _), (new_X, new_y, truth) = (simulate(error, gamma, n, rng) for n in (N_FITTED, N_NEW))
    least_squares, options = np.linalg.lstsq(X, y)[0], {"seed": int(rng.integers(2**31)), "progress_bar": False}
    model = model.with_data(X=X, outcomes=y, least_squares=least_squares)
    posterior = nutpie.sample(model, chains=1, tune=250, draws=600, target_accept=0.9, **options).posterior
    draws = [posterior[name].values[0] for name in ("y_baseline", "y_kernel_scale", "beta", "gamma")]

    def at(rows: np.ndarray, step: int) -> list[ShiftedMixtures]:
        chosen = list(zip(*draws, strict=True))[::step]
        return [ShiftedMixtures(baseline, c, Line(), rows @ b, np.exp(rows @ g)) for baseline, c, b, g in chosen]

    scores = [each.log_density(new_y) for each in at(new_X, 6)]
    plain = stats.norm.logpdf(new_y, new_X @ least_squares, np.std(y - X @ least_squares)).mean()
    quantiles = (GROUPS @ BETA)[:, None] + np.exp(GROUPS @ gamma)[:, None] * (error.ppf(LEVELS) - error.mean())
    covered = scoring.draws_cover(np.array([each.quantiles(LEVELS) for each in at(GROUPS, 1)]), quantiles)
    return {
        "gain": scoring.log_scores(scores).mean() - plain,
        "truth's gain": truth - plain,
        "coefficients": scoring.draws_cover(draws[2], BETA).mean(),
        "5% quantile": covered[:, 0].mean(),
        "95% quantile": covered[:, 1].mean(),
    }


def main() -> None:
    parser = command.parser(__doc__, replicates=100)
    parser.add_argument("--errors", nargs="*", default=list(ERRORS), choices=list(ERRORS))
    options = parser.parse_args()
    command.quieten(ignored="")
    for name in options.errors:
        error, rng = ERRORS[name], np.random.default_rng(list(ERRORS).index(name))
        for spread, gamma in SPREADS.items():
            model = compiled_model(*simulate(error, gamma, N_FITTED, rng)[:2])
            rows = pd.DataFrame([replicate(model, error, gamma, rng) for _ in range(options.replicates)])
            means, lost = rows.mean(), rows["gain"] < 0
            means["share"] = means["gain"] / means["truth's gain"]
            print(f"{name}, {spread}:", *(f"{key} {value:.3f}," for key, value in means.items()), flush=True)
            if lost.any():  # One new row past the end of the fitted tail is enough to do that.
                share = rows["gain"][~lost].sum() / rows["truth's gain"][~lost].sum()
                print(f"  {lost.sum()} replicate(s) lost to least squares. Without them the share is {share:.3f}.")


if __name__ == "__main__":
    main()
