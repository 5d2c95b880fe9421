"""Either kind of tilted baseline as plain numbers."""

from typing import Any

from pymc_dpglm.baselines.grid.prior import GRID, Grid, is_grid
from pymc_dpglm.baselines.truncated.prior import TRUNCATED, TruncatedPrior
from pymc_dpglm.core import saved

BASELINE = saved.either(Grid, GRID, "grid", TRUNCATED)


def described(baseline: Any) -> Grid | TruncatedPrior:
    """A random baseline as plain numbers."""
    return baseline.owner.op.grid if is_grid(baseline) else TruncatedPrior.of(baseline)
