"""The running sums against the dense matrix."""

import numpy as np
import pytest

from pymc_dpglm.baselines.grid.prior import Grid
from pymc_dpglm.numerics import ramps


@pytest.mark.parametrize("middle", [-1.0, 0.0, 0.7, 2.0, 2.5, 9.0, 10.0])
@pytest.mark.parametrize("end_masses", [0.0, 1.0])
def test_both_products_match_the_matrix_wherever_the_middle_lies(middle, end_masses):
    atoms, rng = np.array([0.0, 0.5, 1.5, 2.0, 4.0, 4.2, 9.0]), np.random.default_rng(0)
    masses, unused = end_masses * np.isin(atoms, [0.0, 9.0]), np.zeros(7)
    grid = Grid(atoms, unused, masses, unused, rng.uniform(0.5, 2, 7), unused, unused, middle, 1.0)
    vector = rng.normal(size=7)
    np.testing.assert_allclose(ramps.times(grid.running_ramps, vector), grid.ramps @ vector, atol=1e-12)
    np.testing.assert_allclose(ramps.transposed_times(grid.running_ramps, vector), vector @ grid.ramps, atol=1e-12)
