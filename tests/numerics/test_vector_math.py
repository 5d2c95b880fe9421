import numba
import numpy as np
import pytest

from pymc_dpglm.numerics import vector_math

POSITIVE = np.concatenate([np.logspace(-300, 35, 5000), np.linspace(0.001, 30, 5000)])


def apply(name, x):
    function = getattr(vector_math, name)
    return numba.njit(lambda x: np.array([function(value) for value in x]))(np.array(x))


@pytest.mark.parametrize(
    ("name", "twin", "x", "atol"),
    [
        ("exp", np.exp, np.linspace(-699, 699, 20_000), 0),
        ("log", np.log, POSITIVE, 0),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_function_matches_the_libraries(name, twin, x, atol):
    np.testing.assert_allclose(apply(name, x), twin(x), rtol=2e-13, atol=atol)


def test_the_edges_of_the_domains():
    np.testing.assert_array_equal(apply("exp", [-701.0, -1e300, -np.inf]), 0)
    np.testing.assert_array_equal(apply("log", [0, -1, np.inf, np.nan]), [-np.inf, np.nan, np.inf, np.nan])
