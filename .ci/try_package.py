"""Use each runtime dependency once through the installed package. `.ci/run` runs this on their oldest versions."""

from importlib import metadata, resources

import arviz as az
import numpy as np
import pandas as pd

import pymc_dpglm as dp

assert metadata.version("pymc-dpglm") == dp.__version__
assert (resources.files(dp) / "py.typed").is_file()

rng = np.random.default_rng(0)
data = pd.DataFrame({"x": rng.random(200), "arm": rng.choice(["a", "b"], 200)})
data["y"] = data["x"] + (data["arm"] == "b") + rng.normal(0, 0.3, 200)
dp.fit("y ~ ns(x, df=2) + arm", data, draws=400, tune=100, chains=2, random_seed=0, progressbar=False).save("fit.nc")
fit = dp.load("fit.nc")
assert abs(fit.summary().loc["arm[T.b]", "mean"] - 1) < 0.2
assert az.loo(fit.compute_log_likelihood(), pointwise=True).pareto_k.max() < 1
dp.plot_quantiles(fit, "x").figure.savefig("quantiles.png")

study = dp.study.run(lambda rng: (rng.normal(size=50), {"m": 0}), lambda y, _: {"m": y.mean()}, replicates=20)
assert abs(study.table["bias"].item()) < 0.2
print("The wheel works.")
