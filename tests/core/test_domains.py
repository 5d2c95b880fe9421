import numpy as np
import pytest
from scipy import integrate

from pymc_dpglm.core.domains import domain_between

BOUNDS = [(-np.inf, np.inf), (1.0, np.inf), (-np.inf, 7.0), (1.0, 7.0)]


@pytest.mark.parametrize("bounds", BOUNDS)
def test_deviance_and_stabilising_map_follow_from_the_variance_function(bounds):
    domain, z, mean = domain_between(*bounds), 2.5, 5.0
    assert (domain.lower, domain.upper) == bounds
    deviance = 2 * integrate.quad(lambda t: (z - t) / domain.spread(t) ** 2, mean, z)[0]
    assert domain.deviance(z, mean) == pytest.approx(deviance)
    distance = integrate.quad(lambda t: 1 / domain.spread(t), z, mean)[0]
    assert domain.stabilise(mean) - domain.stabilise(z) == pytest.approx(distance)
    assert domain.unstabilise(domain.stabilise(z)) == pytest.approx(z)
