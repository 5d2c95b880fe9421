"""A study with known answers. Run as a script it is slow enough to be killed halfway."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import pymc_dpglm as dp


def simulate(rng, n=25):
    return rng.normal(1.0, 2.0, n), {"mean": 1.0}


def analyse(y, rng):
    return {"mean": y.mean() + 2 / np.sqrt(len(y)) * rng.standard_normal(400), "largest": y.max()}


class Slow(ThreadPoolExecutor):
    def submit(self, *arguments):
        super().submit(time.sleep, 0.05)
        return super().submit(*arguments)


if __name__ == "__main__":
    dp.study.run(simulate, analyse, replicates=60, store=sys.argv[1], executor=Slow(1), progressbar=False)
