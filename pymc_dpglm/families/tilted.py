"""The tilted model as a `Family`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_dpglm import kernels
from pymc_dpglm.baselines.crm import check_baseline, is_baseline
from pymc_dpglm.baselines.distributions import Distributions
from pymc_dpglm.baselines.first_fit import Evidence, FirstFit
from pymc_dpglm.baselines.grid.defaults import choose_defaults
from pymc_dpglm.baselines.grid.direct import DirectGrid
from pymc_dpglm.baselines.grid.prior import Grid, is_grid
from pymc_dpglm.baselines.tilting.components import Components
from pymc_dpglm.baselines.tilting.likelihood import Likelihood, draw_outcomes
from pymc_dpglm.baselines.tilting.mixtures import Mixtures
from pymc_dpglm.baselines.tilting.ops import LatentVariance, LogDensity
from pymc_dpglm.baselines.truncated import initial_atoms
from pymc_dpglm.baselines.truncated.prior import TruncatedPrior
from pymc_dpglm.core import validation
from pymc_dpglm.core.arrays import Floats, Recent
from pymc_dpglm.core.domains import Domain
from pymc_dpglm.core.graphs import known_value
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.core.priors import Prior
from pymc_dpglm.families.protocol import ByRow, Family, FamilyPrior, Options, Parts
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.kernels.discrete import latent_kernel
from pymc_dpglm.kernels.priors import KernelPrior
from pymc_dpglm.numerics import tilting
from pymc_dpglm.numerics.differentiated import DirectTerm


class TiltedPrior(NamedTuple):
    """A baseline and a kernel, each as plain numbers or as the user's own object."""

    baseline: Grid | TruncatedPrior | TensorVariable
    kernel: KernelPrior | Kernel

    def build(self, name: str, support: Domain) -> Parts:
        baseline = self.baseline.build(name) if isinstance(self.baseline, Grid | TruncatedPrior) else self.baseline
        kernel = self.kernel.build(name) if isinstance(self.kernel, KernelPrior) else self.kernel
        return Tilted.assemble(support, baseline, kernel)


def _is_finite_scale(baseline: Any, outcomes: Observations) -> bool:
    """Whether the baseline needs no kernel. Another term's grid is so only if it has these outcomes."""
    if is_grid(baseline) or isinstance(baseline, Grid):
        grid = baseline if isinstance(baseline, Grid) else baseline.owner.op.grid
        return bool(np.isin(outcomes.y, grid.atoms).all())
    return getattr(baseline.owner.op if is_baseline(baseline) else baseline, "n_free", None) == 0


@dataclass(frozen=True)
class Tilted(Family):
    """P(z = a_h) is proportional to w_h exp(theta a_h), where theta gives each row its mean.

    `on_grid` says that the baseline's atoms cannot move.
    """

    on_grid: bool = False

    name = "tilted"
    fit_arguments = frozenset({"baseline", "kernel", "dispersion", "step", "algorithm"})

    @classmethod
    def choose(
        cls, name: str, outcomes: Observations, options: Options, first_fit: FirstFit, start: Floats
    ) -> tuple[FamilyPrior, Evidence | None]:
        baseline, kernel, dispersion = options.baseline, options.kernel, options.dispersion
        if kernel is None and _is_finite_scale(baseline, outcomes):
            kernel = KernelPrior.of(kernels.Exact())
        if baseline is not None and kernel is not None:
            return TiltedPrior(baseline, kernel), None
        defaults = choose_defaults(
            name,
            outcomes,
            first_fit,
            kernel=options.plain_kernel,
            dispersion=dispersion,
            start=start,
            ties=options.ties,
        )
        baseline = defaults.grid if baseline is None else baseline
        return TiltedPrior(baseline, kernel or KernelPrior.of(defaults.kernel)), defaults.evidence

    @classmethod
    def assemble(cls, support: Domain, baseline: Any, kernel: Kernel) -> Parts:
        baseline, scale = (
            pt.as_tensor(baseline).astype("float64"),
            validation.scalar("The kernel's scale", kernel.scale),
        )
        points = baseline.owner.op.fixed.point_values if is_baseline(baseline) else ()
        check_baseline(baseline, kernel := kernel.on(support, points).at(1.0))
        return Parts(cls(kernel, is_grid(baseline)), baseline, scale)

    @classmethod
    def in_numpy(cls, name: str, prior: Any, observations: Observations) -> DirectTerm | None:
        grid, kernel = prior
        if not isinstance(grid, Grid) or isinstance(kernel.scale, Prior):
            return None
        smoothing = kernel.unregistered().on(observations.support, grid.fixed.point_values)
        return DirectGrid(name, grid, Likelihood(smoothing, observations.records))

    def prepare(self, name: str, outcomes: Observations, parts: Parts, at_start: Callable[[str], Floats]) -> None:
        kernel, op = self.kernel, parts.baseline.owner.op if is_baseline(parts.baseline) else None
        if type(kernel) is kernels.Exact:
            atoms = op.fixed.values if op else known_value(parts.baseline[0])
            if atoms is not None and len(strays := np.setdiff1d(outcomes.y[~outcomes.censored], atoms)):
                raise ValueError(
                    f"{name} has {len(strays)} distinct value(s), such as {strays[0]:.12g}, that are no fixed atom of "
                    "its baseline, so the Exact kernel cannot give them. Use a discrete base that has them, or no "
                    "baseline=."
                )
        elif not kernel.discrete:
            on_bounds = outcomes._replace(support=kernel.domain).on_bounds & ~np.isin(outcomes.y, kernel.points)
            if len(bounds := outcomes.y[on_bounds]):
                raise ValueError(
                    f"{name} has {(bounds == bounds[0]).sum()} value(s) exactly on the bound {bounds[0]:.12g}, where "
                    "Beta and Gamma kernels have no density. Give the baseline "
                    f"point_masses={np.unique(bounds).tolist()}."
                )
        if op is not None and op.n_free:
            initial_atoms.place(name, outcomes, kernel, parts.baseline, parts.scale, lambda: at_start("mu"))

    def log_probability(
        self, ends: tuple[Any, Any], baseline: Any, scale: Any, rows: ByRow, *, open_below: bool = False
    ) -> TensorVariable:
        (lower, upper), trials = ends, [rows["trials"]] if "trials" in rows else []
        likelihood = LogDensity(self.kernel, open_below, "weights" if self.on_grid else "baseline")
        return likelihood(rows["mu"], baseline, scale, lower, lower if upper is None else upper, *trials)[0]

    def variance(self, baseline: Any, scale: Any, rows: ByRow) -> TensorVariable:
        """b''(theta), and the kernel's share."""
        width = scale * self.kernel.with_trials(rows.get("trials")).width(rows["mu"], pt)
        return LatentVariance()(rows["mu"], baseline) + width**2

    def draw(self, baseline: Floats, scale: float, rows: ByRow, rng: np.random.Generator) -> Floats:
        return draw_outcomes(baseline, self.kernel.at(scale).with_trials(rows.get("trials")), rows["mu"], rng)

    def distributions(self, name: str) -> Callable[[Floats, float, ByRow], Distributions]:
        kernel, kept = latent_kernel(self.kernel), Recent[Components](1)

        def at(baseline: Floats, scale: float, rows: ByRow) -> Distributions:
            atoms, log_weights = tilting.ascending(baseline)
            components = kept.get(scale, [atoms], lambda atoms: Components(kernel.at(scale), atoms))
            return Mixtures(components, log_weights, rows["mu"])

        return at
