"""A mean that is a smooth unknown function of time, with skewed positive outcomes about it. The data are simulated.

Saves a picture in the current folder.
"""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_dpglm as dp


def main() -> None:
    rng = np.random.default_rng(0)
    hour = rng.uniform(0, 12, 250)
    wait = np.exp(2 + 0.6 * np.sin(hour / 1.5)) * rng.lognormal(0, 0.35, 250)

    with pm.Model():
        covariance = pm.HalfNormal("size", 1) ** 2 * pm.gp.cov.Matern52(1, ls=pm.LogNormal("length", 1, 0.3))
        # The data say much about each basis function, so the centred form samples best.
        process = pm.gp.HSGP(m=[15], c=1.8, parametrization="centered", cov_func=covariance)
        curve = process.prior("curve", X=pm.Data("hour", hour)[:, None])
        dp.DPGLM("wait (minutes)", pm.math.exp(np.log(wait.mean()) + curve), support=(0, None), observed=wait)
        idata = pm.sample(chains=4, random_seed=1, target_accept=0.9)

        print(dp.diagnose(idata))
        print("\nThe probability of waiting over 15 minutes:")
        print(dp.conditional(idata, data={"hour": [2, 7]}).table("exceedance", 15).round(3).to_string(index=False))
        dp.plot_quantiles(dp.conditional(idata, data={"hour": np.linspace(0, 12, 60)}), q=[0.1, 0.5, 0.9])
    plt.savefig("gaussian_process.png", dpi=130)


if __name__ == "__main__":
    main()
