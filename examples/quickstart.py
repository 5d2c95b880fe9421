"""The share of income that 235 Belgian households spent on food, in Ernst Engel's data of 1857.

Prints the coefficients, a comparison with Beta regression and a table of quantiles. Saves two pictures in the
current folder.
"""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable
from statsmodels.datasets import engel

import pymc_dpglm as dp

SAMPLING = {"draws": 1000, "tune": 400, "chains": 4, "cores": 2, "random_seed": 1857}


def mean_share(income: np.ndarray) -> TensorVariable:
    intercept, slope = pm.Normal("intercept", 0, 2.5), pm.Normal("slope", 0, 2.5)
    return pm.math.invlogit(intercept + slope * pm.math.log(pm.Data("income", income) / 1000))


def main() -> None:
    households = engel.load_pandas().data
    income, share = households["income"].to_numpy(), (households["foodexp"] / households["income"]).to_numpy()

    with pm.Model():
        pm.Beta("food share", mu=mean_share(income), nu=pm.LogNormal("precision", 3, 2), observed=share)
        beta_regression = pm.compute_log_likelihood(pm.sample(**SAMPLING), progressbar=False)

    with pm.Model():
        dp.DPGLM("food share", mu=mean_share(income), support=(0, 1), observed=share)
        idata = pm.compute_log_likelihood(pm.sample(**SAMPLING), progressbar=False)
        predictive = pm.sample_posterior_predictive(idata, random_seed=1857, progressbar=False)
        chosen = dp.conditional(idata, data={"income": [500, 1000, 2000]})
        curves = dp.conditional(idata, data={"income": np.geomspace(income.min(), income.max(), 40)})

    print(az.summary(idata, var_names=["intercept", "slope"]).to_string(), end="\n\n")
    print(az.compare({"DPGLM": idata, "Beta regression": beta_regression}).to_string(), end="\n\n")
    print(chosen.table("quantile", [0.1, 0.5, 0.9]).round(3).to_string(index=False))

    ax = dp.plot_quantiles(curves)
    ax.set(xscale="log", xlabel="income (Belgian francs a year)")
    ax.set_xticks([500, 1000, 2000, 4000], ["500", "1,000", "2,000", "4,000"])
    ax.set_xticks([], minor=True)
    plt.savefig("quantiles.png", dpi=130)

    _, ax = plt.subplots(figsize=(6.8, 4.2), layout="constrained")
    for index, replicate in enumerate(predictive.posterior_predictive["food share"].values[0, ::10]):
        ax.ecdf(replicate, color="#56B4E9", alpha=0.3, label=None if index else "posterior predictive")
    ax.ecdf(share, color="black", label="observed")
    ax.set(xlabel="food share", ylabel="share of households at or below")
    ax.legend(frameon=False)
    plt.savefig("posterior_predictive.png", dpi=130)
    print("\nSaved quantiles.png and posterior_predictive.png")


if __name__ == "__main__":
    main()
