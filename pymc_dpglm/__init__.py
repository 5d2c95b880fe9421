"""The DPGLM for PyMC: model the mean as in any GLM, and learn the whole outcome distribution."""

import warnings as _warnings

# ArviZ 0.23, which PyMC 5 imports, announces its next version. This package works with both.
_warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing a major refactor", FutureWarning)

from pymc_dpglm import kernels, study
from pymc_dpglm.bambi import bambi_family
from pymc_dpglm.diagnostics.diagnosis import diagnose
from pymc_dpglm.distributions.dpglm import DPGLM
from pymc_dpglm.families.tilted.truncated.crm import TiltedGammaCRM
from pymc_dpglm.fitting.fit import fit, load
from pymc_dpglm.fitting.result import Fit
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
from pymc_dpglm.plots.rootogram import plot_rootogram
from pymc_dpglm.posterior.conditional import Conditional
from pymc_dpglm.posterior.from_pymc import conditional
from pymc_dpglm.sampling.crm_step import CRMStep
from pymc_dpglm.sampling.laplace_step import LaplaceStep

__version__ = "0.3.0"
__all__ = [
    "DPGLM",
    "CRMStep",
    "Conditional",
    "Fit",
    "LaplaceStep",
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
    "plot_quantiles",
    "plot_rootogram",
    "study",
]
