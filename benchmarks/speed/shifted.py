"""The shifted model's effective draws a second, as a ratio to PyMC's Student t regression with the same sigma terms.

    python -m benchmarks.speed.shifted [ROWS ...] [--chains 2] [--draws 1000] [--by-hand] [--varying]

The errors are Student t. The shifted model is fitted by `dp.fit`, or with `--by-hand` it is put in the Student t
regression's own PyMC model. The rate is the smallest bulk ESS of a coefficient of the mean or of sigma, over the CPU
time of each method's own warm-up and the draws. Compiling is timed apart. `--varying` fits those terms by `varying=` in
place of `sigma=`, and its rate is that of the mean's coefficients.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import arviz as az
import numpy as np
import pymc as pm

import pymc_dpglm as dp
from benchmarks import command

COEFFICIENTS = ["beta", "sigma_beta"]


def simulate(n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(n_rows), rng.normal(size=n_rows), rng.choice([-1, 1], n_rows)])
    return X, X @ [1, 2, 0.5] + np.exp(X @ [0, 0, 0.3]) * rng.standard_t(5, n_rows)


def in_pymc(X: np.ndarray, y: np.ndarray, *, shifted: bool, **options: Any) -> Any:
    with pm.Model():
        mu, sigma = X @ pm.Normal("beta", 0, 5, shape=3), pm.math.exp(X @ pm.Normal("sigma_beta", 0, 1, shape=3))
        if shifted:
            dp.DPGLM("y", mu, sigma=sigma, observed=y)
        else:
            pm.StudentT("y", nu=pm.Gamma("nu", 2, 0.1), mu=mu, sigma=sigma, observed=y)
        return pm.sample(compute_convergence_checks=False, nuts_sampler="pymc", **options)


def by_formula(X: np.ndarray, y: np.ndarray, *, argument: str, **options: Any) -> Any:
    return dp.fit(
        "y ~ x + g", {"y": y, "x": X[:, 1], "g": X[:, 2]}, approximate=False, **{argument: "x + g"} | options
    ).idata


def measure(sample: Callable[..., Any], chains: int, draws: int) -> dict[str, float]:
    options, start = {"cores": 1, "random_seed": 0, "progressbar": False}, command.cpu_seconds()
    with command.clock_of_draws(own_sampler=True) as clock:
        idata = sample(chains=chains, draws=draws, **options)
    names = [name for name in COEFFICIENTS if name in idata.posterior]
    ess, seconds = az.ess(idata, var_names=names), clock[-1] - clock[0]
    least = min(float(ess[name].min()) for name in names)
    return {
        "compiling": clock[0] - start,
        "sampling": seconds,
        "steps": float(idata.sample_stats["n_steps"].mean()),
        "divergences": float(idata.sample_stats["diverging"].sum()),
        "ESS": least,
        "rate": least / seconds,
    }


def main() -> None:
    parser = command.parser(__doc__)
    parser.add_argument("rows", nargs="*", type=int, default=[500, 50_000])
    parser.add_argument("--chains", type=int, default=2)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--by-hand", action="store_true", help="write the shifted model in PyMC")
    parser.add_argument("--varying", action="store_true")
    options = parser.parse_args()
    command.quieten(ignored="")
    argument, label = ("varying", "varying") if options.varying else ("sigma", "shifted")
    ours = partial(in_pymc, shifted=True) if options.by_hand else partial(by_formula, argument=argument)
    for n_rows in options.rows:
        rates = []
        for name, method in {"Student t": partial(in_pymc, shifted=False), label: ours}.items():
            figures = measure(partial(method, *simulate(n_rows)), options.chains, options.draws)
            print(f"{n_rows} rows, {name}:", *(f"{key} {value:.1f}," for key, value in figures.items()), flush=True)
            rates.append(figures["rate"])
        print(f"Ratio on PyMC {pm.__version__}: {rates[1] / rates[0]:.2f}", flush=True)


if __name__ == "__main__":
    main()
