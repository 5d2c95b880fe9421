import gc
import os
from pathlib import Path

import matplotlib
import pytensor
import pytest

from pymc_dpglm.graphs import UNCOMPILED

matplotlib.use("agg")
gc.set_threshold(100_000)  # Compiling makes millions of objects that live on, and each collection walks them.


def _clear_stale_numba_cache():
    """Numba notices a change in a function's own file, but not in the files of the functions that it calls."""
    package = Path(__file__).parent.parent / "pymc_dpglm"
    changed = max(path.stat().st_mtime for path in package.glob("numerics/*.py"))
    for cached in package.rglob("*.nb[ic]"):
        if cached.stat().st_mtime < changed:
            cached.unlink()


if "PYTEST_XDIST_WORKER" not in os.environ:
    _clear_stale_numba_cache()


@pytest.fixture(scope="module")
def uncompiled():
    """For short chains, which would not repay compiling their models."""
    with pytensor.config.change_flags(mode=UNCOMPILED):
        yield
