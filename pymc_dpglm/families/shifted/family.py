"""The shifted model as a `Family`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_dpglm import kernels
from pymc_dpglm.baselines.crm import check_baseline, is_baseline
from pymc_dpglm.baselines.distributions import Distributions
from pymc_dpglm.baselines.first_fit import Evidence, FirstFit
from pymc_dpglm.core import validation
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import Counts, Domain, interior
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.core.priors import Prior
from pymc_dpglm.families.protocol import ByRow, Family, FamilyPrior, Obstacle, Options, Parts, Scale
from pymc_dpglm.families.shifted import density, rounding
from pymc_dpglm.families.shifted.direct import DirectShifted
from pymc_dpglm.families.shifted.equations import to_line
from pymc_dpglm.families.shifted.mixtures import ShiftedMixtures
from pymc_dpglm.families.shifted.prior import ShiftedPrior
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.numerics.differentiated import DirectTerm

_TILT = "Leave sigma out, and pass varying= to let the spread, the shape and the share of zeros follow covariates."


def _residual_sizes(support: Domain, y: Floats, means: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The absolute residuals on the scale of the errors. Rows that are not inside the support get no weight."""
    usable = interior(support, y) & interior(support, means)
    weights, residuals = weights * usable, np.zeros(len(means))
    residuals[usable] = to_line(support, y[usable]) - to_line(support, means[usable])
    return np.abs(residuals - np.average(residuals, weights=weights)), weights


# The residuals give sigma to well within a factor e. On real data one standard deviation of a covariate typically moves
# it by about 15%. A curve in log sigma with a root mean square of 0.3 moves it by a factor of two or three in all.
_SIGMA = Scale("sigma", level_sd=1.0, slopes=Prior("Exponential", {"scale": 0.15}), curves=0.3, sizes=_residual_sizes)


class DefaultErrors(NamedTuple):
    """The `FamilyPrior` that the residuals set."""

    errors: ShiftedPrior

    def build(self, name: str, support: Domain) -> Parts:
        return Parts(Shifted(kernels.Normal(1.0).on(support)), *self.errors.variables(name))


def _check_parts(support: Domain, baseline: Any, kernel: Kernel | None) -> None:
    if isinstance(support, Counts) or (kernel is not None and kernel.discrete):
        raise ValueError(f"sigma shifts a continuous error, but counts and scores keep to whole numbers. {_TILT}")
    if is_baseline(baseline) or not isinstance(kernel, kernels.Normal | None):
        raise ValueError(
            "With sigma the error is a mixture of Normals on a grid, so a TiltedGammaCRM or another kernel cannot "
            "serve. Leave out baseline= and kernel=, or pass a (2, H) tensor and kernels.Normal."
        )


class Shifted(Family):
    """h(y) = m + sigma e, where the errors e have one distribution, and m gives each row its mean."""

    name = "shifted"
    parameters = {"sigma": 0}
    scales = (_SIGMA,)

    @classmethod
    def obstacle(cls, name: str, outcomes: Observations, options: Options) -> Obstacle | None:
        support, kernel = outcomes.support, options.plain_kernel
        is_binary = outcomes.on_bounds.all()
        if isinstance(support, Counts) or is_binary or outcomes.trials is not None or (kernel and kernel.discrete):
            return Obstacle(f"{name} is discrete, and whole numbers cannot be shifted or stretched", _TILT)
        if count := int(((outcomes.upper <= support.lower) | (outcomes.lower >= support.upper)).sum()):
            cause = f"{name} has {count} value(s) on a bound of its support, and a point mass cannot be shifted"
            return Obstacle(cause, f"{_TILT} If those values lie below a limit of detection, give it in censoring=.")
        return rounding.obstacle(name, outcomes) if options.baseline is None else None

    @classmethod
    def choose(
        cls, name: str, outcomes: Observations, options: Options, first_fit: FirstFit, start: Floats
    ) -> tuple[FamilyPrior, Evidence | None]:
        support, outcomes, kernel = outcomes.support, outcomes.repeated(), options.plain_kernel
        _check_parts(support, options.baseline, kernel)
        if isinstance(options.baseline, ShiftedPrior):
            return DefaultErrors(options.baseline), None
        if options.baseline is not None:
            if kernel is None:
                raise ValueError("With sigma, a baseline of your own needs its kernel. Pass kernel=kernels.Normal(sd).")
            return cls.assemble(support, options.baseline, kernel), None
        if kernel is not None:
            raise ValueError("With sigma the default baseline brings its own kernel. Leave out kernel=.")
        fit = first_fit(name, outcomes) if options.dispersion is None else None
        y = outcomes.y if fit is None else fit.outcomes
        means = np.full(outcomes.n_rows, y.mean()) if fit is None else fit.means
        errors = ShiftedPrior.choose(support, y, means, outcomes.weights, options.dispersion)
        return DefaultErrors(errors), Evidence(outcomes, fit, is_shifted=True)

    @classmethod
    def assemble(cls, support: Domain, baseline: Any, kernel: Kernel) -> Parts:
        _check_parts(support, baseline, kernel)
        baseline, scale = (
            pt.as_tensor(baseline).astype("float64"),
            validation.scalar("The kernel's scale", kernel.scale),
        )
        check_baseline(baseline, kernel := kernel.on(support).at(1.0))
        return Parts(cls(kernel), *density.standardised(baseline, scale))

    @classmethod
    def in_numpy(cls, name: str, prior: Any, observations: Observations) -> DirectTerm | None:
        return DirectShifted(name, prior.errors.grid(), observations) if isinstance(prior, DefaultErrors) else None

    def prepare(self, name: str, outcomes: Observations, parts: Parts, at_start: Callable[[str], Floats]) -> None:
        if (bad := ~(at_start("sigma") > 0)).any():
            raise ValueError(
                f"sigma must be positive, but is not in {bad.sum()} of the rows of {name} at the initial point."
            )

    @property
    def domain(self) -> Domain:
        return self.kernel.support

    def log_probability(
        self, ends: tuple[Any, Any], baseline: Any, scale: Any, rows: ByRow, *, open_below: bool = False
    ) -> TensorVariable:
        return density.log_probability(self.domain, *ends, rows["mu"], rows["sigma"], baseline, scale)

    def draw(self, baseline: Floats, scale: float, rows: ByRow, rng: np.random.Generator) -> Floats:
        return density.draw(self.domain, rows["mu"], rows["sigma"], baseline, scale, rng)

    def distributions(self, name: str) -> Callable[[Floats, float, ByRow], Distributions]:
        def at(baseline: Floats, scale: float, rows: ByRow) -> Distributions:
            if not (valid := ((sigmas := rows["sigma"]) > 0) & (sigmas < np.inf)).all():
                raise ValueError(
                    f"The sigma of {name} is {sigmas[~valid][0]:.12g} in some row, but must be positive and "
                    "finite. Ask for covariates that keep it so, or model its logarithm."
                )
            return ShiftedMixtures(baseline, scale, self.domain, rows["mu"], sigmas)

        return at
