"""The package's own exp and log against the C library's, in a compiled sum over 64 numbers, as over a grid.

python -m benchmarks.speed.vector_math
"""

import math
import timeit
from collections.abc import Callable

import numba
import numpy as np

from benchmarks import command
from pymc_dpglm.numerics import vector_math


def seconds(function: Callable[[float], float]) -> float:
    @numba.njit(fastmath={"reassoc", "contract"}, error_model="numpy")
    def total(table: np.ndarray) -> float:
        result = 0.0
        for i in range(table.shape[0]):
            for h in range(table.shape[1]):
                result += function(table[i, h])
        return result

    table = np.random.default_rng(0).uniform(0.01, 30, (1000, 64))
    return min(timeit.repeat(lambda: total(table), number=10, repeat=20))


def main() -> None:
    command.parser(__doc__).parse_args()
    for name in ("exp", "log"):
        print(f"{name}: {seconds(getattr(math, name)) / seconds(getattr(vector_math, name)):.1f} times as fast")


if __name__ == "__main__":
    main()
