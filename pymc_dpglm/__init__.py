"""The DPGLM for PyMC: model the mean as in any GLM, and learn the whole outcome distribution."""

from pymc_dpglm import kernels, study
from pymc_dpglm.answers.conditional import Conditional, conditional
from pymc_dpglm.answers.diagnose import diagnose
from pymc_dpglm.bambi import bambi_family
from pymc_dpglm.baselines.truncated.crm import TiltedGammaCRM
from pymc_dpglm.core.findings import DataWarning, ModelWarning, SamplingWarning
from pymc_dpglm.core.version import VERSION
from pymc_dpglm.fitting.fit import fit, load
from pymc_dpglm.fitting.result import Fit
from pymc_dpglm.model.dpglm import DPGLM
from pymc_dpglm.model.lack_of_fit import LackOfFit
from pymc_dpglm.plots.calibration import plot_calibration
from pymc_dpglm.plots.contrast import plot_contrast
from pymc_dpglm.plots.distributions import (
    plot_cdf,
    plot_density,
    plot_density_heatmap,
    plot_exceedance,
    plot_exceedance_heatmap,
    plot_quantiles,
)
from pymc_dpglm.plots.lack_of_fit import plot_lack_of_fit
from pymc_dpglm.plots.rootogram import plot_rootogram
from pymc_dpglm.steps.crm_step import CRMStep
from pymc_dpglm.steps.laplace_step import LaplaceStep

__version__ = VERSION
__all__ = [
    "DPGLM",
    "CRMStep",
    "Conditional",
    "DataWarning",
    "Fit",
    "LackOfFit",
    "LaplaceStep",
    "ModelWarning",
    "SamplingWarning",
    "TiltedGammaCRM",
    "bambi_family",
    "conditional",
    "diagnose",
    "fit",
    "kernels",
    "load",
    "plot_calibration",
    "plot_cdf",
    "plot_contrast",
    "plot_density",
    "plot_density_heatmap",
    "plot_exceedance",
    "plot_exceedance_heatmap",
    "plot_lack_of_fit",
    "plot_quantiles",
    "plot_rootogram",
    "study",
]
