import gc

import matplotlib
import numpy as np
import pytensor
import pytest

from pymc_dpglm.core.graphs import UNCOMPILED

matplotlib.use("agg")
pytensor.config.traceback__limit = 0  # Noting where each variable was made is a large part of building a graph.
gc.set_threshold(100_000)  # Compiling makes millions of objects that live on, and each collection walks them.


def pytest_addoption(parser):
    parser.addoption("--reseed", type=int, default=0, help="with -m statistical: other data and chains, by this number")


def pytest_configure(config):
    """The tests' data and `pm.sample` both get their generators from `default_rng`."""
    if other := config.getoption("reseed"):
        seeded = np.random.default_rng
        np.random.default_rng = lambda seed=None: seeded([other, seed] if isinstance(seed, int) else seed)


@pytest.fixture(scope="module")
def uncompiled():
    """For short chains, which would not repay compiling their models."""
    with pytensor.config.change_flags(mode=UNCOMPILED):
        yield
