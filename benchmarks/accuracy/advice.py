"""How often the checks of the model speak, on each kind of outcome, where the model is true and where it is not.

    python -m benchmarks.accuracy.advice [NAME ...] [--replicates 100] [--rows 300]

Each replicate has three covariates and one short chain. In the cases of `TRUE` anything said is a false alarm.

- advice: the share of fits that get any.
- coefficients: the share with a problem that their coefficients disagree with quasi-likelihood's.
- contrast: the share whose contrast of g, in the shares above three thresholds, warns that the model misses it.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import pymc_dpglm as dp
from benchmarks import command, models


class Case(NamedTuple):
    """`draw(eta, data, rng)` gives the outcome, or several columns by name. `options` are those of `dp.fit`."""

    draw: Callable[[np.ndarray, pd.DataFrame, np.random.Generator], Any]
    options: dict[str, Any]
    formula: str = "y ~ x + z + g"


def two_clumps(eta: np.ndarray, data: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """An even mixture of Normal(-1, 0.5) and Normal(1, 0.5), tilted until its mean is eta."""
    tilts = np.linspace(-6, 6, 2001)
    theta = np.interp(eta, np.tanh(tilts) + tilts / 4, tilts)
    return rng.normal(np.where(rng.random(len(eta)) < special.expit(2 * theta), 1, -1) + theta / 4, 0.5)


def tweedie(eta: np.ndarray, data: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """A Poisson sum of exponentials, which is the Tweedie family with power 1.5. Over a third are zero."""
    return rng.gamma(rng.poisson(np.exp(eta / 2)), np.exp(eta / 2))


def scores(eta: np.ndarray, data: pd.DataFrame, rng: np.random.Generator) -> pd.Categorical:
    """Five levels, tilted until the mean score is 4 expit(eta)."""
    tilted = special.softmax(np.log([3, 1, 4, 1, 2]) + np.linspace(-4, 4, 2001)[:, None] * np.arange(5), axis=1)
    cdfs = tilted[np.searchsorted(tilted @ np.arange(5), 4 * special.expit(eta))].cumsum(axis=1)
    return pd.Categorical((rng.random((len(eta), 1)) > cdfs[:, :-1]).sum(axis=1), ordered=True)


def trials(eta: np.ndarray, data: pd.DataFrame, rng: np.random.Generator) -> dict[str, Any]:
    n = rng.integers(5, 30, len(eta))
    return {"y": (y := rng.binomial(n, special.expit(eta))), "failures": n - y}


def censored(eta: np.ndarray, data: pd.DataFrame, rng: np.random.Generator) -> dict[str, Any]:
    time, end = rng.gamma(3, np.exp(eta) / 3), rng.uniform(0.3, 3, len(eta))
    return {"y": np.minimum(time, end), "event": time <= end}


def tabulated(eta: np.ndarray, data: pd.DataFrame, rng: np.random.Generator) -> dict[str, Any]:
    """Counts as a table of frequencies: the first of each set of equal rows has the weight of them all."""
    rows = pd.DataFrame({"x": data["x"].round(), "z": np.sign(data["z"]), "g": data["g"]})
    rows["y"] = rng.poisson(np.exp(0.6 * rows["x"] + 0.2 * rows["z"] + 0.1 * rows["g"]))
    return dict(rows) | {"n": rows.groupby(list(rows))["y"].transform("size") * ~rows.duplicated()}


def in_groups(eta: np.ndarray, data: pd.DataFrame, rng: np.random.Generator) -> dict[str, Any]:
    """Groups of six rows, within each of which g is constant."""
    site = np.arange(len(eta)) // 6
    return {
        "y": rng.normal(eta - 0.1 * data["g"] + rng.normal(0, 0.5, len(eta))[site], 0.5),
        "site": site,
        "g": site % 2 > 0,
    }


def more_zeros(eta: np.ndarray, data: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    kept = np.where(data["g"], 0.6, 0.9)
    return rng.poisson(3 * np.exp(eta) / kept) * (rng.random(len(eta)) < kept)


LOG, COUNT = {"link": "log"}, {"link": "log", "support": "count"}
TRUE = {
    "Normal": Case(lambda eta, data, rng: rng.normal(eta, 0.5), {}),
    "gamma": Case(lambda eta, data, rng: rng.gamma(3, np.exp(eta) / 3), LOG),
    "inverse Gaussian": Case(lambda eta, data, rng: rng.wald(np.exp(eta), 6), LOG),
    "two clumps": Case(two_clumps, {}),
    "counts": Case(lambda eta, data, rng: rng.negative_binomial(2, 1 / (1 + np.exp(eta))), COUNT),
    "zeros": Case(tweedie, LOG),
    "yes or no": Case(lambda eta, data, rng: rng.random(len(eta)) < special.expit(eta - 1), {"link": "logit"}),
    "trials": Case(trials, {}, "cbind(y, failures) ~ x + z + g"),
    "scores": Case(scores, {}),
    "censored": Case(censored, LOG, "Surv(y, event) ~ x + z + g"),
    "weights": Case(tabulated, COUNT | {"weights": "n"}),
    "random effects": Case(in_groups, {}, "y ~ x + z + g + (1 | site)"),
    "smooth": Case(lambda eta, data, rng: rng.normal(eta + np.sin(3 * data["x"]), 0.5), {}, "y ~ s(x) + z + g"),
    "sigma": Case(
        lambda eta, data, rng: eta + (0.2 + 0.2 * data["g"]) * (rng.gamma(3, size=len(eta)) - 3), {"sigma": "g"}
    ),
}
FALSE = {
    "spread differs by half": Case(lambda eta, data, rng: rng.normal(eta, np.where(data["g"], 0.6, 0.4)), {}),
    "shifted exponential": Case(lambda eta, data, rng: eta + 0.5 * (rng.exponential(size=len(eta)) - 1), {}),
    "more zeros in one arm": Case(more_zeros, COUNT),
    "curvature": Case(lambda eta, data, rng: rng.normal(eta + 0.6 * data["x"] ** 2, 0.5), {}),
    "interaction": Case(lambda eta, data, rng: rng.normal(eta + 0.6 * data["x"] * data["g"], 0.5), {}),
}
CASES = TRUE | FALSE


def simulate(case: Case, n_rows: int, rng: np.random.Generator) -> pd.DataFrame:
    data = pd.DataFrame({"x": rng.uniform(-1, 1, n_rows), "z": rng.normal(size=n_rows), "g": rng.random(n_rows) < 0.5})
    drawn = case.draw((0.6 * data["x"] + 0.2 * data["z"] + 0.1 * data["g"]).to_numpy(), data, rng)
    return data.assign(**drawn if isinstance(drawn, dict) else {"y": drawn})


def short_fit(case: Case, data: pd.DataFrame, rng: np.random.Generator) -> dp.Fit:
    options = {"tune": 100, "draws": 200, "chains": 1, "random_seed": rng, "progressbar": False}
    with warnings.catch_warnings(action="ignore"):
        return dp.fit(case.formula, data, **{"varying": False} | options | case.options)


def spoken(fit: dp.Fit, data: pd.DataFrame) -> dict[str, bool]:
    outcomes = data["y"] / (data["y"] + data["failures"]) if "failures" in data else data["y"]
    thresholds = np.unique(np.quantile(np.asarray(outcomes, float), [0.25, 0.5, 0.9], method="lower"))
    with models.warnings_to_user() as warned:
        fit.contrast("g", kind="exceedance", at=thresholds)
    report = fit.diagnose()
    return {
        "advice": bool(report.advice),
        "coefficients": any("quasi-likelihood" in problem for problem in report.problems),
        "contrast": any("cannot follow" in message for message in warned),
    }


def main() -> None:
    parser = command.parser(__doc__, names=True, replicates=100)
    parser.add_argument("--rows", type=int, default=300)
    arguments = parser.parse_args()
    command.quieten()
    for name, case in command.chosen(CASES, arguments.names).items():
        found = []
        for replicate in range(arguments.replicates):
            data = simulate(case, arguments.rows, rng := np.random.default_rng([replicate, *name.encode()]))
            found.append(spoken(short_fit(case, data, rng), data))
        shares = ", ".join(f"{check} {share:.2f}" for check, share in pd.DataFrame(found).mean().items())
        print(f"{name}: {shares}, {len(found)} fits", flush=True)


if __name__ == "__main__":
    main()
