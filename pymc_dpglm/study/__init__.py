"""Simulation studies and sample size."""

from pymc_dpglm.study.results import Results
from pymc_dpglm.study.runner import run

__all__ = ["Results", "run"]
