"""A sample drawn with known probabilities that depend on the outcome. The data are simulated.

A marker is cheap to measure and an exposure is costly, so the study takes everyone with a high marker and a tenth of
the rest. A fit that ignores this is biased. The right likelihood of a row is conditional on its having been sampled:

    p(y | x, sampled) = p(y | x) P(sampled | y) / P(sampled | x)

The first factor is the DPGLM, the second is a constant, and the third needs only the DPGLM's CDF at the threshold
(Lawless, Kalbfleisch and Wild 1999, Journal of the Royal Statistical Society B 61).
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_dpglm as dp

COHORT, THRESHOLD, SHARE_OF_LOW = 2000, 4.0, 0.1
TRUTH = {"intercept": 1.0, "slope": 0.4}


def simulate(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The exposure and the marker of those who were sampled."""
    exposure = rng.uniform(-1, 1, COHORT)
    marker = np.exp(TRUTH["intercept"] + TRUTH["slope"] * exposure) * rng.gamma(5, 1 / 5, COHORT)
    sampled = rng.random(COHORT) < np.where(marker > THRESHOLD, 1.0, SHARE_OF_LOW)
    return exposure[sampled], marker[sampled]


def build(exposure: np.ndarray, marker: np.ndarray, *, corrected: bool) -> pm.Model:
    with pm.Model() as model:
        mu = pt.exp(pm.Normal("intercept", 0, 3) + pm.Normal("slope") * exposure)
        outcome = dp.DPGLM("marker", mu, support=(0, None), observed=marker)
        if corrected:
            low = pt.exp(pm.logcdf(outcome, np.full(len(marker), THRESHOLD), warn_rvs=False))
            pm.Potential("sampling", -pt.log(SHARE_OF_LOW * low + (1 - low)))
    return model


def main() -> None:
    exposure, marker = simulate(np.random.default_rng(0))
    for name in ("naive", "corrected"):
        with build(exposure, marker, corrected=name == "corrected"):
            # CRMStep's proposals would ignore the correction, and hardly ever be accepted. NUTS follows its gradient.
            idata = pm.sample(draws=500, tune=500, chains=2, step=pm.NUTS(), random_seed=1)
        draws = pd.DataFrame({term: idata.posterior[term].values.ravel() for term in TRUTH})
        table = {"truth": TRUTH, "mean": draws.mean(), "lower": draws.quantile(0.025), "upper": draws.quantile(0.975)}
        print(f"\nThe {name} fit, on {len(marker)} of {COHORT} people:\n{pd.DataFrame(table).round(3)}")


if __name__ == "__main__":
    main()
