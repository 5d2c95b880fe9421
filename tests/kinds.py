"""One table with an outcome of every kind, and the call that fits each."""

import numpy as np
import pandas as pd

import pymc_dpglm as dp


def outcomes(n=120, seed=0):
    rng = np.random.default_rng(seed)
    x, end = rng.uniform(-1, 1, n), rng.uniform(2, 8, n)
    real, positive, share = x + rng.normal(0, 0.5, n), rng.gamma(4, np.exp(1 + x / 2) / 4), rng.beta(5 + 3 * x, 4)
    cost = positive * (rng.random(n) < 0.7)
    columns = {"x": x, "end": end, "arm": np.resize(["a", "b"], n), "copies": np.arange(n) % 3, "g": np.arange(n) // 10}
    columns |= {"real": real, "positive": positive, "share": share, "cost": cost, "debt": -cost}
    columns |= {"time": np.minimum(positive, end), "event": positive < end, "clipped": (1.8 * share - 0.5).clip(0, 1)}
    columns |= {
        "count": rng.poisson(positive),
        "inflated": rng.poisson(20 * cost),
        "successes": rng.binomial(12, share),
    }
    columns |= {"steep": 100 * x + real, "grade": pd.cut(real, [-9, 0, 0.5, 1, 9], labels=list("ABCD"))}
    columns |= {"peaked": np.sinh(5 * rng.uniform(-1, 1, n) ** 3), "rounded": np.round(3 * real) / 2}
    columns |= {"heaped": np.where(rng.random(n) < 0.3, 0.25, real), "floored": real.clip(min=-0.5)}
    return pd.DataFrame(columns)


COUNT = {"link": "log", "support": "count"}
KINDS = {
    "line": ("real ~ x + arm", {}),
    "strong signal": ("steep ~ x", {}),
    "peaked": ("peaked ~ arm", {}),
    "smooths": ("real ~ s(x, k=5) + s(end, k=4)", {}),
    "interval": ("share ~ x", {"link": "cloglog"}),
    "zeros, weighted": ("cost ~ x", {"link": "log", "weights": "copies"}),
    "upper bound": ("debt ~ 1", {"support": (None, 0)}),
    "both bounds": ("clipped ~ x", {"link": "logit"}),
    "counts": ("count ~ x + offset(log(end))", COUNT),
    "zeros apart": ("inflated ~ arm", COUNT),
    "Poisson kernel": ("count ~ x", {"link": "log", "kernel": dp.kernels.Poisson()}),
    "scores": ("grade ~ x", {}),
    "binary": ("event ~ x", {"link": "probit"}),
    "trials": ("cbind(successes, 12 - successes) ~ x", {}),
    "censored": ("Surv(time, event) ~ x", {"link": "log"}),
    "lattice": ("rounded ~ x", {}),
    "heap": ("heaped ~ x", {}),
    "heap at an end": ("floored ~ x", {}),
}
