"""Small models and traces that several test files share."""

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr
from scipy import special

import pymc_dpglm as dp
from pymc_dpglm.core.graphs import known_value
from pymc_dpglm.core.shims import PYMC_5
from pymc_dpglm.variable.censoring import family_of, parameters_of

QUIET = {"progressbar": False, "compute_convergence_checks": False}


def sample(draws=150, *, tune=150, chains=1, cores=1, random_seed=0, **kwargs):
    return pm.sample(draws, tune=tune, chains=chains, cores=cores, random_seed=random_seed, **QUIET | kwargs)


def line(n=60, seed=0):
    """y = 1 + 2x + N(0, 0.5)."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, n)
    return x, 1 + 2 * x + rng.normal(0, 0.5, n)


def shares(n=80, seed=0):
    """Beta outcomes with mean expit(0.3 + x) and precision 20."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, n)
    mu = special.expit(0.3 + x)
    return x, rng.beta(20 * mu, 20 * (1 - mu))


def linear(x, name="beta"):
    beta = pm.Normal(name, 0, 3, shape=2)
    return beta[0] + beta[1] * x


def kernel_of(variable):
    return family_of(variable).kernel.at(known_value(parameters_of(variable).scale))


def flat(idata, name):
    values = idata.posterior[name].values
    return values.reshape(-1, *values.shape[2:])


def trace_of(**draws):
    """A trace with the given (chain, draw, ...) arrays as its posterior."""
    if PYMC_5:
        return az.from_dict(posterior=draws)
    return xr.DataTree.from_dict({"posterior": az.dict_to_dataset(draws)})


def fixed_model(kernel, support, baseline):
    """A model whose trace can be written by hand: its mean is b * x."""
    with pm.Model() as model:
        mu = pm.Normal("b") * pm.Data("x", np.array([0.3, 0.5, 0.7]))
        dp.DPGLM("y", mu, support=support, baseline=pm.Flat("baseline", shape=baseline.shape[-2:]), kernel=kernel)
    return model, trace_of(b=np.ones(baseline.shape[:2]), baseline=baseline)
