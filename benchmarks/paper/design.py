"""The paper's simulation design: its truth, its data, and the analyses that are compared."""

import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from scipy import optimize, special, stats
from statsmodels.othermod.betareg import BetaModel

import pymc_dpglm as dp
from benchmarks import command

COEFFICIENTS = {"null": (1.0, 0.0), "regression": (0.2, 0.7)}
CDF_LEVELS = (np.arange(20) + 0.5) / 20
"""A plain mean over these quantiles of the true baseline is the paper's mean weighted by its density."""
X_VALUES, EXCEEDANCE_LEVELS = np.array([0.0, 0.25, 0.5]), np.array([0.1, 0.25, 0.5, 0.75, 0.9])
EDGES = np.linspace(-0.05, 1.05, 551)
GRID = (EDGES[1:] + EDGES[:-1]) / 2


class Truth(NamedTuple):
    """The baseline, as probabilities of the cells between `EDGES`."""

    masses: np.ndarray

    @classmethod
    def from_density(cls, density: np.ndarray) -> "Truth":
        masses = density * (GRID > 0) * (GRID < 1)
        return cls(masses / masses.sum())

    @classmethod
    def read(cls, path: Path | None) -> "Truth":
        """From a CSV with the columns y and density. Without one, 0.3 Beta(5, 3.5) + 0.7 Beta(12, 1.9)."""
        if path is None:
            return cls.from_density(0.3 * stats.beta(5, 3.5).pdf(GRID) + 0.7 * stats.beta(12, 1.9).pdf(GRID))
        try:
            table = pd.read_csv(path, skipinitialspace=True, index_col=False).rename(columns=str.strip)
            y, density = table.dropna(how="all")[["y", "density"]].astype(float).sort_values("y").to_numpy().T
        except (OSError, KeyError, ValueError) as error:
            sys.exit(f"{path} must be a UTF-8 file with the comma-separated numeric columns y and density: {error}")
        if not (len(y) > 1 and (y >= 0).all() and (y <= 1).all() and (density >= 0).all() and density.any()):
            sys.exit(f"{path} must give a density, not negative and none missing, at values of y from 0 to 1.")
        return cls.from_density(np.interp(GRID, y, density, left=0, right=0))

    @property
    def mean(self) -> float:
        return float(self.masses @ GRID)

    def quantile(self, levels: Any, mean: float) -> np.ndarray:
        """Of the baseline tilted to this mean."""

        def tilted(theta: float) -> np.ndarray:
            weights = self.masses * np.exp(theta * (GRID - mean))
            return weights / weights.sum()

        masses = tilted(optimize.brentq(lambda theta: tilted(theta) @ GRID - mean, -200, 200))
        return np.interp(levels, np.append(0, masses.cumsum()), EDGES)


class Data(NamedTuple):
    """A data set, and the outcomes at which exceedance is wanted: one row for each of `X_VALUES`."""

    x: np.ndarray
    y: np.ndarray
    limits: np.ndarray


def cdf_name(level: float) -> str:
    return f"CDF {level:.3f}"


def exceedance_name(x: float, level: float) -> str:
    return f"exceedance {x:g} {level:g}"


def simulate(rng: np.random.Generator, scenario: str, n: int, truth: Truth) -> tuple[Data, dict[str, float]]:
    """x has standard deviation one, as in the paper's tables and the authors' code."""
    (intercept, slope), x = COEFFICIENTS[scenario], rng.uniform(-np.sqrt(3), np.sqrt(3), n)
    y = np.array([truth.quantile(rng.random(), mean) for mean in special.expit(intercept + slope * x)])
    limits = [truth.quantile(EXCEEDANCE_LEVELS, mean) for mean in special.expit(intercept + slope * X_VALUES)]
    values = {"intercept": intercept, "slope": slope} | {cdf_name(level): level for level in CDF_LEVELS}
    values |= {exceedance_name(at, level): 1 - level for at in X_VALUES for level in EXCEEDANCE_LEVELS}
    return Data(x, y, np.array(limits)), values


def simulate_for_beta_regression(rng: np.random.Generator, **design: Any) -> tuple[Data, dict[str, float]]:
    data, values = simulate(rng, **design)
    return data, {name: values[name] for name in ("intercept", "slope")}


def beta_regression(data: Data, rng: np.random.Generator) -> pd.DataFrame:
    """With the log precision linear in x. The intervals are the Normal approximation to a flat prior's posterior."""
    design = np.column_stack([np.ones(len(data.x)), data.x])
    start = [special.logit(data.y.mean()), 0.0, 1.0, 0.0]  # From statsmodels' own start, one fit in twenty fails.
    fit = BetaModel(data.y, design, exog_precision=design).fit(start, method="bfgs", maxiter=1000, disp=False)
    if not fit.mle_retvals["converged"]:
        raise RuntimeError("Beta regression did not converge.")
    table = np.column_stack([fit.params, fit.conf_int()])[:2]
    return pd.DataFrame(table, ["intercept", "slope"], ["mean", "lower", "upper"])


def _distances(density: np.ndarray, truth: Truth) -> dict[str, float]:
    differences = density / density.sum() - truth.masses
    gaps = np.abs(differences.cumsum())
    return {"KS": gaps.max(), "Wasserstein": gaps @ np.diff(EDGES), "TV": np.abs(differences).sum() / 2}


def dpglm(data: Data, rng: np.random.Generator, method: str, truth: Truth, tune: int, draws: int) -> dict[str, Any]:
    """`method` is "defaults", or the algorithm for the paper's model. At most 300 evenly spaced draws are used."""
    with pm.Model():
        beta, parts = pm.Normal("beta", 0, 2.5, shape=2), {"support": (0, 1)}
        if method != "defaults":
            silverman = 0.9 * min(data.y.std(ddof=1), stats.iqr(data.y) / 1.34) * len(data.y) ** -0.2
            baseline = dp.TiltedGammaCRM("baseline", 1.0, base=pm.Uniform.dist(0, 1), n_atoms=100)
            parts = {"baseline": baseline, "kernel": dp.kernels.Uniform(silverman / 4)}
        dp.DPGLM("y", pm.math.invlogit(beta[0] + beta[1] * pm.Data("x", data.x)), observed=data.y, **parts)
        steps = [dp.LaplaceStep([beta]), dp.CRMStep(algorithm="paper" if method == "paper" else "exact")]
        idata = pm.sample(draws=draws, tune=tune, chains=1, step=steps, random_seed=rng, **command.QUIET)
        idata = idata.isel(draw=slice(None, None, -(-draws // 300)))
        at_m0, at_x = dp.conditional(idata, mu=truth.mean), dp.conditional(idata, data={"x": X_VALUES})

    found = dict(zip(["intercept", "slope"], idata.posterior["beta"].values[0].T, strict=True))
    cdfs = at_m0.cdf(truth.quantile(CDF_LEVELS, truth.mean)).values[0, :, 0].T
    found |= dict(zip(map(cdf_name, CDF_LEVELS), cdfs, strict=True))
    above = at_x.exceedance(data.limits.ravel()).values.reshape(-1, len(X_VALUES), *data.limits.shape)
    for i, j in np.ndindex(data.limits.shape):
        found[exceedance_name(X_VALUES[i], EXCEEDANCE_LEVELS[j])] = above[:, i, i, j]
    return found | _distances(at_m0.pdf(GRID).values[0, :, 0].mean(axis=0), truth)
