import numpy as np
from scipy import special

from pymc_dpglm.numerics import levy


def test_tail_is_the_exponential_integral():
    log_jumps = np.linspace(-600, 6, 5000)
    np.testing.assert_allclose(levy.tails(log_jumps), special.exp1(np.exp(log_jumps)), rtol=1e-12)


def test_tail_holds_where_the_jump_underflows():
    assert levy.tail(-5000.0) == 5000 - np.euler_gamma


def test_inverse_tail_undoes_the_tail():
    counts = np.logspace(-200, 6, 5000)
    np.testing.assert_allclose(levy.tails(levy.inverse_tails(counts)), counts, rtol=1e-11)
