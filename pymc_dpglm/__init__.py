"""The DPGLM for PyMC: model the mean as in any GLM, and learn the whole outcome distribution."""

from pymc_dpglm import kernels
from pymc_dpglm.distributions.crm import TiltedGammaCRM
from pymc_dpglm.distributions.dpglm import DPGLM
from pymc_dpglm.sampling.crm_step import CRMStep
from pymc_dpglm.sampling.laplace_step import LaplaceStep

__version__ = "0.1.0"
__all__ = ["DPGLM", "CRMStep", "LaplaceStep", "TiltedGammaCRM", "kernels"]
