"""Kernels K(y | z), which smooth the baseline's atoms. Each has mean z."""

from pymc_dpglm.kernels.compact import Epanechnikov, Triangular, Uniform
from pymc_dpglm.kernels.discrete import Exact, Poisson
from pymc_dpglm.kernels.smooth import Beta, Gamma, Normal

__all__ = ["Beta", "Epanechnikov", "Exact", "Gamma", "Normal", "Poisson", "Triangular", "Uniform"]
