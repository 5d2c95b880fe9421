import gc

import matplotlib
import pytensor
import pytest

from pymc_dpglm.graphs import UNCOMPILED

matplotlib.use("agg")
gc.set_threshold(100_000)  # Compiling makes millions of objects that live on, and each collection walks them.


@pytest.fixture(scope="module")
def uncompiled():
    """For short chains, which would not repay compiling their models."""
    with pytensor.config.change_flags(mode=UNCOMPILED):
        yield
