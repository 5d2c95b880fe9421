"""Fits whose draws are written down from a classical posterior, so that many can be checked without sampling."""

import numpy as np
import pandas as pd

import pymc_dpglm as dp
from pymc_dpglm.posterior.formula.from_formula import FormulaPosterior
from pymc_dpglm.regression.specification import build
from tests.frames import unsampled
from tests.models import trace_of

KERNEL_SD = 0.3


def covariates(n, rng):
    return pd.DataFrame(
        {
            "x": rng.uniform(-1, 1, n),
            "age": rng.lognormal(0, 0.5, n),
            "g": rng.random(n) < 0.5,
            "site": rng.choice(list("abcdef"), n, p=[0.4, 0.3, 0.15, 0.1, 0.04, 0.01]),
        }
    )


def normal_fit(formula, data, *, shift=0.0, narrowing=1.0, shape=(2, 200), **options):
    """The Normal linear model's posterior, whose coefficients may be moved by some standard deviations or narrowed."""
    spec, matrices = unsampled(formula, data, kernel=dp.kernels.Normal(KERNEL_SD), varying=False, **options)
    model, rng, X = build(spec, matrices), np.random.default_rng(1), matrices["mu"].X
    y, weights = spec.data.observations.y, spec.data.observations.weights
    unit = np.linalg.inv(X.T * weights @ X)
    estimate = unit @ (X.T * weights @ y)
    sds = np.sqrt(weights @ (y - X @ estimate) ** 2 / rng.chisquare(weights.sum() - len(unit), (*shape, 1)))
    noise = sds * rng.multivariate_normal(np.zeros(len(unit)), unit, shape)
    beta = estimate + shift * noise.std(axis=(0, 1)) + narrowing * noise
    atoms = np.linspace(y.min() - 2 * sds.mean(), y.max() + 2 * sds.mean(), model["y_baseline"].type.shape[1])
    log_weights = -((atoms - y.mean()) ** 2) / (2 * (sds**2 - KERNEL_SD**2))
    others = {name: rng.normal(size=shape) for name in ("y_alpha", "y_phi")}
    trace = trace_of(beta=beta, y_baseline=np.stack(np.broadcast_arrays(atoms, log_weights), axis=2), **others)
    return dp.Fit(FormulaPosterior(spec._replace(engine="gibbs"), model, trace, {}))
