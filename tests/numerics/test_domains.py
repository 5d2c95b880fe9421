import numpy as np
import pytest
from scipy import integrate

from pymc_dpglm.numerics.domains import domain_between, offsets

BOUNDS = [(-np.inf, np.inf), (1.0, np.inf), (-np.inf, 7.0), (1.0, 7.0)]


@pytest.mark.parametrize("bounds", BOUNDS)
def test_deviance_and_stabilising_map_follow_from_the_variance_function(bounds):
    domain, z, mean = domain_between(*bounds), 2.5, 5.0
    assert (domain.lower, domain.upper) == bounds
    deviance = 2 * integrate.quad(lambda t: (z - t) / domain.spread(t) ** 2, mean, z)[0]
    assert domain.deviance(z, mean) == pytest.approx(deviance)
    assert domain.score(z, mean) == pytest.approx(integrate.quad(lambda t: domain.spread(t) ** -2, mean, z)[0])
    distance = integrate.quad(lambda t: 1 / domain.spread(t), z, mean)[0]
    assert domain.stabilise(mean) - domain.stabilise(z) == pytest.approx(distance)
    assert domain.unstabilise(domain.stabilise(z)) == pytest.approx(z)


@pytest.mark.parametrize("bounds", BOUNDS)
def test_compiled_offsets_match_numpy(bounds):
    domain, atoms = domain_between(*bounds), np.linspace(1 + 1e-9, 7 - 1e-9, 37)
    expected = 0.3 * atoms - 4.0 * domain.deviance(atoms, 5.0) / 2
    np.testing.assert_allclose(offsets(domain, atoms, 0.3, 4.0, 5.0), expected, rtol=1e-12, atol=1e-12)
