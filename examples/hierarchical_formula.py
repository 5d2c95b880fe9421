"""Thirty patients, each measured in eight weeks, with an intercept and a slope of their own. The data are simulated.

hierarchical_pymc.py fits the same data by hand. Saves a picture in the current folder.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import special

import pymc_dpglm as dp


def recovery() -> pd.DataFrame:
    """The share of normal movement that a patient has regained. Its mean's logit rises by about 0.2 a week."""
    rng, patient, week = np.random.default_rng(0), np.repeat(np.arange(30), 8), np.tile(np.arange(8), 30)
    level, gain = rng.normal([-0.5, 0.2], [0.6, 0.08], (30, 2))[patient].T
    mean = special.expit(level + gain * week)
    return pd.DataFrame({"patient": patient, "week": week, "movement": rng.beta(40 * mean, 40 * (1 - mean))})


def main() -> None:
    fit = dp.fit("movement ~ week + (1 + week | patient)", recovery(), link="logit", random_seed=1)
    print(fit)
    print(f"\nThe logit of the mean rises by {fit.summary().loc['week', 'mean']:.3f} a week.")

    print("\nThe probability of over 75% in week 7, for patient 3 and for all patients:")
    for rows in ({"week": [7], "patient": [3]}, {"week": [7]}):
        print(fit.conditional(rows).table("exceedance", 0.75).round(3).to_string(index=False))

    dp.plot_quantiles(fit, "week", q=[0.1, 0.5, 0.9])
    plt.savefig("recovery.png", dpi=130)


if __name__ == "__main__":
    main()
