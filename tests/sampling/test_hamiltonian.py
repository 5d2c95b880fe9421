import numpy as np
from scipy import stats

from pymc_dpglm.numerics.domains import Interval
from pymc_dpglm.sampling import base_table, hamiltonian


def test_a_base_that_is_flat_in_the_places_has_no_force_up_to_its_bounds():
    base = stats.beta(0.5, 0.5)
    edges = base_table.cell_edges(0.0, 1.0, base.ppf(base_table.PROBABILITIES))
    table = base_table.BaseTable.from_density(0.0, 1.0, edges, base.logpdf(base_table.midpoints(edges)))
    force = hamiltonian._base_force(table, Interval(0.0, 1.0))
    assert force.start < 0.05
    np.testing.assert_allclose(force.values, 0.0, atol=1e-6)
