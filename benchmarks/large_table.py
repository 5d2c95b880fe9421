"""The peak memory of `Conditional.table` for 100,000 rows by 4,000 draws, against that of the whole array.

    python benchmarks/large_table.py

Memory does not depend on which draws they are, so a short chain is repeated to make up the number.
"""

import resource
import sys
import time

import cases
import numpy as np
import pymc as pm

import pymc_dpglm as dp

ROWS, DRAWS = 100_000, 4000


def main() -> None:
    case = cases.PUBLIC["Engel food share"]()
    with cases.default_model(case):
        idata = pm.sample(200, tune=200, chains=1, random_seed=0, progressbar=False, compute_convergence_checks=False)
        design = np.column_stack([np.ones(ROWS), np.linspace(-2, 2, ROWS)])
        conditional = dp.conditional(idata.isel(draw=np.arange(DRAWS) % 200), data={"X": design})
    start = time.perf_counter()
    table = conditional.table("exceedance", 0.7)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"{len(table):,} rows in {time.perf_counter() - start:.0f} s")
    print(f"The whole process peaked at {peak / 1e6:.0f} MB, {peak / (8 * ROWS * DRAWS):.2f} of the array's size")


if __name__ == "__main__":
    main()
