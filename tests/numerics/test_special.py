import numba
import numpy as np
from scipy import special

from pymc_dpglm.numerics.special import digamma, vector_exp


@numba.njit
def _both(x):
    return [vector_exp(value) for value in x], [digamma(abs(value)) for value in x[np.isfinite(x)]]


def test_exp_and_digamma_match_the_libraries():
    x = np.concatenate([np.linspace(-699, 699, 20_000), np.logspace(-9, 1, 100)])
    exps, digammas = _both(x)
    np.testing.assert_allclose(exps, np.exp(x), rtol=2e-13)
    np.testing.assert_allclose(digammas, special.digamma(np.abs(x)), rtol=1e-11, atol=1e-12)


def test_exp_underflows_to_zero():
    assert _both(np.array([-701.0, -1e300, -np.inf]))[0] == [0, 0, 0]
