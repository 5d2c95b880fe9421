"""Two outcomes of each patient, with DPGLM margins joined by a Gaussian copula. The data are simulated.

Each outcome is turned into a Normal score through its own CDF, and the two scores are given a correlation (Song 2000,
Scandinavian Journal of Statistics 27). The margins keep their meaning, so the coefficients still describe the means.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

import pymc_dpglm as dp

PATIENTS = 300
TRUTH = {"cost_slope": 0.5, "quality_slope": 0.8, "correlation": -0.6}


def simulate(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A dose, a skewed cost and a quality of life from 0 to 1. At any dose, those who cost more fare worse."""
    dose, rho = rng.uniform(-1, 1, PATIENTS), TRUTH["correlation"]
    first, second = special.ndtr(rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], PATIENTS)).T
    mean_cost, mean_quality = np.exp(1 + TRUTH["cost_slope"] * dose), special.expit(TRUTH["quality_slope"] * dose)
    cost = mean_cost * stats.weibull_min.ppf(first, 2) / stats.weibull_min.mean(2)
    return dose, cost, stats.beta.ppf(second, 12 * mean_quality, 12 * (1 - mean_quality))


def normal_score(margin: pt.TensorVariable, y: np.ndarray) -> pt.TensorVariable:
    """From the smaller tail, since a CDF near one has lost its digits."""
    below, above = (pt.exp(tail(margin, y, warn_rvs=False)) for tail in (pm.logcdf, pm.logprob.basic.logccdf))
    return pt.sign(above - below) * pm.math.probit(pt.minimum(below, above))


def build(dose: np.ndarray, cost: np.ndarray, quality: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        mean_cost = pt.exp(pm.Normal("cost_intercept", 0, 3) + pm.Normal("cost_slope") * dose)
        mean_quality = pt.sigmoid(pm.Normal("quality_intercept", 0, 3) + pm.Normal("quality_slope") * dose)
        first = normal_score(dp.DPGLM("cost", mean_cost, support=(0, None), observed=cost), cost)
        second = normal_score(dp.DPGLM("quality", mean_quality, support=(0, 1), observed=quality), quality)

        # The copula's density is that of the second score given the first, over that of the second alone.
        rho = pm.Uniform("correlation", -1, 1)
        given_first = pm.Normal.dist(rho * first, pt.sqrt(1 - rho**2))
        pm.Potential("copula", pm.logp(given_first, second, warn_rvs=False) + second**2 / 2 + np.log(2 * np.pi) / 2)
    return model


def main() -> None:
    with build(*simulate(np.random.default_rng(0))):
        # CRMStep warns that its proposals ignore the potential. It accepts about half of them here.
        idata = pm.sample(chains=4, random_seed=1)
        print(dp.diagnose(idata, var_name="cost"), end="\n\n")
    draws = pd.DataFrame({name: idata.posterior[name].values.ravel() for name in TRUTH})
    table = {"truth": TRUTH, "mean": draws.mean(), "lower": draws.quantile(0.025), "upper": draws.quantile(0.975)}
    print(pd.DataFrame(table).round(3))


if __name__ == "__main__":
    main()
