"""What Numba's cache knows of an Op."""

import pymc_dpglm as dp
from pymc_dpglm.baselines.tilting.ops import LogDensity
from pymc_dpglm.numerics.ops import _for_numba


def key_of(kernel):
    return _for_numba(LogDensity(kernel, False, "weights"))[1]


def test_an_edited_subclass_of_a_kernel_gets_a_new_key_and_our_own_kernel_keeps_its_key():
    def edited(factor):
        class Mine(dp.kernels.Normal):
            def variance(self, z):
                return factor * super().variance(z)

        return Mine(1.0)

    assert key_of(edited(1)) != key_of(edited(2))
    assert key_of(dp.kernels.Normal(1.0)) == key_of(dp.kernels.Normal(1.0))
