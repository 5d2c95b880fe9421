"""The model with `varying` as a `Family`."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import linalg

from pymc_dpglm.baselines.distributions import Distributions
from pymc_dpglm.baselines.first_fit import Evidence, FirstFit, QuasiFit
from pymc_dpglm.baselines.grid.defaults import ENOUGH_OFF_BOUNDS, choose_defaults
from pymc_dpglm.baselines.grid.normalising import from_normal
from pymc_dpglm.baselines.grid.positive import ExponentialScores
from pymc_dpglm.baselines.grid.prior import Grid
from pymc_dpglm.baselines.tilting.components import Components
from pymc_dpglm.baselines.tilting.likelihood import Likelihood, check_means
from pymc_dpglm.core import shims
from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.core.domains import Domain, interior
from pymc_dpglm.core.graphs import known_value
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.families.protocol import ByRow, Family, FamilyPrior, Obstacle, Options, Parts, VectorRegression
from pymc_dpglm.families.varying.center import Center, choose_center
from pymc_dpglm.families.varying.direct import DirectVarying
from pymc_dpglm.families.varying.jumps import RawJumps
from pymc_dpglm.families.varying.likelihood import VaryingLikelihood
from pymc_dpglm.families.varying.mixtures import VaryingMixtures
from pymc_dpglm.families.varying.ops import VaryingDensity
from pymc_dpglm.families.varying.regressions import CenterRegressions, prior_levels, rough_spread
from pymc_dpglm.families.varying.sums import SPREAD
from pymc_dpglm.formula.standardising import standardising
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.kernels.discrete import Binomial, Exact, latent_kernel
from pymc_dpglm.kernels.priors import KernelPrior
from pymc_dpglm.numerics.differentiated import DirectTerm

_INFORMATION_A_ROW = 0.12
"""A row tells far less than a count would about its cell's jump: kernels overlap, and the center takes its share."""

_INFORMATION_WHERE_EXACT = 0.5

_SCORED_ROWS = 10_000
"""So many are enough to estimate a row's information, which only scales the sampler's coordinates."""

_STEADY = 5.0
"""The gamma shape of a steady jump, over that of all the jumps together."""
_RIGID = 1e3
"""An alpha at which the jumps are as good as equal."""
_USUAL_SLOPES = 4
"""The scales of tau are for this many columns. Others are rescaled, so that all together they may vary as much."""


class VaryingPrior(NamedTuple):
    """The `grid` has the jumps' prior. The `regressions` go to the predictor, which builds and saves them."""

    grid: Grid
    kernel: KernelPrior
    center: Center
    regressions: CenterRegressions | None = None

    def smoothing(self, support: Domain) -> Kernel:
        points = self.center.atoms[self.grid.masses > 0]
        return self.kernel.unregistered().on(support, tuple(points.tolist()))

    @property
    def jumps(self) -> Grid:
        """An atom with a regression for its weight has a steady jump, since the two would trade off and mix slowly.

        In saved format 3, whose centers are not scale-free, that jump is like any other.
        """
        grid, is_cell = self.grid, self.grid.masses == 0
        shares = np.where(is_cell, grid.shares, grid.shares.max() or 0.5)
        if self.center.is_scale_free:
            ends = [end for end, regressed in zip((0, -1), self.center.regressed, strict=True) if regressed]
            shares[[*ends, *self.center.heaps]] = _STEADY * shares.sum()
        if self.center.few_values:  # Its polynomials have levels, which take the jumps' place.
            grid = grid._replace(alpha_scale=_RIGID)
        return grid._replace(shares=shares, masses=0 * shares, rows=grid.rows * is_cell)

    def build(self, name: str, support: Domain) -> Parts:
        grid, kernel = self.jumps, self.smoothing(support)
        coordinates = ExponentialScores(grid.alpha_scale, -1)
        alpha = pm.InverseGamma(
            f"{name}_alpha", np.float64(1.0), np.float64(grid.alpha_scale), default_transform=coordinates
        )
        raw = pm.modelcontext(None).register_rv(
            shims.random_variable(RawJumps(), grid.shapes(alpha), grid.posterior_shapes(alpha)), f"{name}_jumps"
        )
        log_jumps = pm.Deterministic(f"{name}_log_jumps", from_normal(raw, grid.posterior_shapes(alpha), pt))
        scale = pt.constant(kernel.scale, dtype="float64")
        return Parts(Varying(kernel.at(1.0), self.center), pt.stack([grid.atoms, log_jumps]), scale)


def _standardised(columns: list[Floats], weights: Floats) -> tuple[Floats, Floats, Ints]:
    """The matrix from the level and slopes to coefficients, the columns that they multiply, and each slope's block."""
    fixed, *smooths = columns
    of_fixed = standardising("varying", fixed, weights)
    of_fixed[:, 1:] *= (_USUAL_SLOPES / max(of_fixed.shape[1] - 1, 1)) ** 0.5
    matrix = linalg.block_diag(of_fixed, *(np.eye(each.shape[1]) for each in smooths))
    widths = [each.shape[1] for each in smooths]
    widths = [width for width in (matrix.shape[1] - 1 - sum(widths), *widths) if width]
    return matrix, np.hstack(columns) @ matrix, np.repeat(np.arange(len(widths)), widths)


@dataclass(frozen=True)
class Varying(Family):
    """The tilted model, with a center for each row. A row's "varying" holds that center's parameters."""

    center: Center

    name = "varying"
    parameters = {"varying": 1}
    fit_arguments = frozenset({"kernel", "dispersion"})
    takes_several_points = True

    @classmethod
    def obstacle(cls, name: str, outcomes: Observations, options: Options) -> Obstacle | None:
        if options.baseline is not None:
            return Obstacle("each row's center lies on the default grid", "Leave out baseline=.")
        if (kernel := options.plain_kernel) is not None and known_value(kernel.scale) is None:
            return Obstacle("the kernel's scale is random", "Give it a number, or leave out kernel=.")
        return None

    @classmethod
    def choose(
        cls, name: str, outcomes: Observations, options: Options, first_fit: FirstFit, start: Floats
    ) -> tuple[FamilyPrior, Evidence | None]:
        matrix, columns, blocks = _standardised(options.columns["varying"], outcomes.weights)
        fits: dict[int, QuasiFit] = {}

        def remembered(name: str, rows: Observations) -> QuasiFit:
            if rows.n_rows not in fits:
                fits[rows.n_rows] = first_fit(name, rows)
            return fits[rows.n_rows]

        def columns_of_rows(rows: Observations) -> Floats:
            return columns[outcomes.positions.searchsorted(rows.positions), 1:]

        choices: dict[str, Any] = {"kernel": options.plain_kernel, "dispersion": options.dispersion, "start": start}
        kernel, grid, evidence = choose_defaults(
            name, outcomes, remembered, columns=columns_of_rows, ties=options.ties, **choices
        )
        rows = outcomes.repeated()

        def fit_to(some: Observations) -> tuple[Floats, Floats]:
            if options.dispersion is not None or len(grid.atoms) == 2:
                return some.y, np.full(some.n_rows, some.y.mean())
            return (fit := remembered(name, some)).outcomes, fit.means

        center, (y, means) = choose_center(grid, kernel, rows, fit_to), fit_to(rows)
        grid = grid._replace(
            rows=grid.rows * (_INFORMATION_WHERE_EXACT if isinstance(kernel, Exact) else _INFORMATION_A_ROW)
        )
        prior, levels = VaryingPrior(grid, KernelPrior.of(kernel), center), prior_levels(center, rows)
        slopes = None
        is_smooth = interior(outcomes.support, y) & ~np.isin(y, grid.atoms[grid.masses > 0])
        if not kernel.discrete and is_smooth.sum() >= ENOUGH_OFF_BOUNDS:
            own = columns[outcomes.positions.searchsorted(rows.positions[is_smooth])]
            levels[SPREAD], slopes = rough_spread(center, levels, y[is_smooth], means[is_smooth], own)
        some = np.sort(np.random.default_rng(0).permutation(outcomes.n_rows)[:_SCORED_ROWS])
        scored = outcomes.take(some)
        means = means[rows.positions.searchsorted(scored.positions)]
        likelihood = VaryingLikelihood(center, Likelihood(prior.smoothing(outcomes.support), scored.records))
        parameters = np.tile(levels, (len(means), 1))
        parameters[:, SPREAD] += 0.0 if slopes is None else columns[some, 1:] @ slopes
        scores = likelihood.evaluate(0 * grid.atoms, means, parameters, np.ones(len(means)))[1]
        # The mean square of a parameter's score is its Fisher information. The cap keeps an outlier from setting it.
        per_row = scored.weights @ np.minimum(scores.parameters**2, 25.0) / scored.size
        information = np.outer(outcomes.weights @ columns**2, per_row)
        regressions = CenterRegressions.choose(matrix, blocks, center, levels, information)._replace(
            spread_slopes=slopes
        )
        return prior._replace(regressions=regressions), evidence

    @classmethod
    def regressions(cls, prior: Any) -> dict[str, VectorRegression]:
        return {"varying": prior.regressions}

    @classmethod
    def assemble(cls, support: Domain, baseline: Any, kernel: Kernel) -> Parts:
        raise ValueError("With varying the outcomes set the baseline and the kernel, so they cannot be given alone.")

    @classmethod
    def in_numpy(cls, name: str, prior: Any, observations: Observations) -> DirectTerm:
        tilted = Likelihood(prior.smoothing(observations.support), observations.records)
        return DirectVarying(name, prior.jumps, VaryingLikelihood(prior.center, tilted))

    def narrowed_variables(self, name: str) -> dict[str, float]:
        """Many rows on one value fix its probability, so its jump must make up for any change in the center.

        The posterior is then a curved ridge. A Normal's draws would leave it, and their shares would vary two to five
        times too much. The jumps alone can give those shares their uncertainty.
        """
        has_masses = (self.kernel.discrete or self.kernel.points) and not isinstance(self.kernel, Binomial)
        return (
            {f"{name}_alpha_scores__": 0.1, "varying_level_raw": 0.7}
            if has_masses and not self.center.few_values
            else {}
        )

    def key(self) -> tuple[Any, ...]:
        return *super().key(), self.center.digest

    def log_probability(
        self, ends: tuple[Any, Any], baseline: Any, scale: Any, rows: ByRow, *, open_below: bool = False
    ) -> TensorVariable:
        (lower, upper), trials = ends, [rows["trials"]] if "trials" in rows else []
        parameters = rows["mu"], rows["varying"].ravel(), baseline[1], scale
        return VaryingDensity(self.center, self.kernel, open_below)(
            *parameters, lower, lower if upper is None else upper, *trials
        )

    def draw(self, baseline: Floats, scale: float, rows: ByRow, rng: np.random.Generator) -> Floats:
        kernel, means = self.kernel.at(scale).with_trials(rows.get("trials")), rows["mu"]
        check_means(kernel, means)
        mixtures = VaryingMixtures(
            Components(kernel, self.center.atoms), self.center, baseline[1], means, rows["varying"]
        )
        return kernel.draw(mixtures.draw_latents(rng), rng)

    def distributions(self, name: str) -> Callable[[Floats, float, ByRow], Distributions]:
        components = functools.cache(lambda scale: Components(latent_kernel(self.kernel).at(scale), self.center.atoms))

        def at(baseline: Floats, scale: float, rows: ByRow) -> Distributions:
            return VaryingMixtures(components(scale), self.center, baseline[1], rows["mu"], rows["varying"])

        return at
