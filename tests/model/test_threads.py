"""Fits that run in several threads leave the process's settings as they were."""

import logging
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytensor
import pytest
from threadpoolctl import threadpool_info

import pymc_dpglm as dp
from tests.models import line

X, Y = line()
OPTIONS = [{"varying": False}, {"varying": False}, {}, {"varying": False, "step": "laplace"}]


def coefficients(options):
    fit = dp.fit("y ~ x", {"x": X, "y": Y}, draws=15, tune=15, chains=1, random_seed=0, progressbar=False, **options)
    return fit.idata.posterior["beta"].values


def settings():
    return {
        "flags": {name: getattr(pytensor.config, name) for name in ("mode", "floatX", "linker", "optimizer")},
        "filters": list(warnings.filters),
        "logging": logging.getLogger("pymc").level,
        "threads": [pool["num_threads"] for pool in threadpool_info()],
    }


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_dpglm.SamplingWarning")
def test_fits_in_threads_give_the_draws_of_fits_in_turn_and_change_no_setting():
    expected, before = list(map(coefficients, OPTIONS)), settings()
    with ThreadPoolExecutor(len(OPTIONS)) as pool:
        found = list(pool.map(coefficients, OPTIONS))
    assert settings() == before
    np.testing.assert_allclose(found, expected, rtol=1e-6)
