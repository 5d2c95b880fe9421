"""Simulation studies and sample size."""

from pymc_dpglm.study.planning import assurance, plot_assurance
from pymc_dpglm.study.results import Results
from pymc_dpglm.study.runner import run

__all__ = ["Results", "assurance", "plot_assurance", "run"]
