"""The default prior of a baseline: a gamma CRM on a grid, around a center that learns its variance function."""

import math
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import InvGammaRV, NormalRV

from pymc_dpglm.baselines.crm import CRMRV, ONE_BASELINE
from pymc_dpglm.baselines.fixed_atoms import FixedAtoms
from pymc_dpglm.baselines.grid.normalising import STIRLING_FROM, from_normal, log_slope, to_normal
from pymc_dpglm.core import internals, saved, shims
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.numerics.ramps import Ramps

PHI_SDS = np.array([0.4, 0.4, 0.25])
"""Of the Normal prior on the level, slope and curvature of the log variance function."""


def variance_features(places: Floats) -> Floats:
    """The (places, 3) matrix that multiplies phi in the log of the variance function: Hermite polynomials."""
    return np.column_stack([np.ones(len(places)), places, (places**2 - 1) / 2])


class Grid(NamedTuple):
    """A gamma CRM whose base is discrete, as plain numbers. Each array has one element for each ascending atom.

    The jump J of an atom is Gamma(k, 1), with k = alpha `shares` + `masses`. An atom with a mass is a point mass. Its
    weight is J / k times the center's, so the center is the prior mean. alpha is InverseGamma(1, `alpha_scale`).

    At phi = 0 the center's log weights are `log_center`. Their second derivative is -1 / V, where V is the variance
    function, so at an atom their slope falls by `curvatures`. phi multiplies V by exp(variance_features(`places`) phi),
    and leaves the center's level and slope at `middle` as they are. `rows` is about how many rows an atom will hold.
    """

    atoms: Floats
    shares: Floats
    masses: Floats
    log_center: Floats
    curvatures: Floats
    places: Floats
    rows: Floats
    middle: float
    alpha_scale: float

    @property
    def fixed(self) -> FixedAtoms:
        return FixedAtoms(self.atoms, self.shares, self.masses, self.log_center, self.masses > 0)

    @property
    def ramps(self) -> Floats:
        """Column j is what the curvature at atom j takes off each log weight. Point masses keep theirs."""
        outwards = np.where(self.atoms >= self.middle, 1.0, -1.0) * (self.atoms[:, None] - self.atoms)
        return outwards.clip(min=0) * self.curvatures * (self.masses == 0)[:, None]

    @property
    def running_ramps(self) -> Ramps:
        """The same matrix, in the form that `numerics.ramps` multiplies by."""
        n_below = int(np.searchsorted(self.atoms, self.middle))
        return Ramps(np.array(self.atoms), np.array(self.curvatures), 1.0 * (self.masses == 0), n_below)

    def center(self, phi: TensorVariable) -> TensorVariable:
        """The center's log weights."""
        return self.log_center - pt.dot(self.ramps, pt.expm1(-pt.dot(variance_features(self.places), phi)))

    def shapes(self, alpha: Any) -> Any:
        return alpha * self.shares + self.masses

    def posterior_shapes(self, alpha: Any) -> Any:
        """Roughly those of the jumps' gamma posteriors."""
        return self.shapes(alpha) + self.rows

    def log_jacobian(self, noise: TensorVariable, alpha: TensorVariable) -> TensorVariable:
        """Of the map from the normalised noises to the noises."""
        return log_slope(noise, self.posterior_shapes(alpha), pt).sum()

    def build(self, name: str) -> TensorVariable:
        """Add `{name}_baseline` to the current model, with `{name}_alpha` and `{name}_phi` where they matter."""
        model, alpha, phi = pm.modelcontext(None), pt.constant(1.0, dtype="float64"), pt.zeros(3, dtype="float64")
        if self.shares.any():
            prior = shims.random_variable(AlphaRV(dtype="float64"), np.float64(1.0), np.float64(self.alpha_scale))
            alpha = model.register_rv(prior, f"{name}_alpha")
            phi = model.register_rv(shims.random_variable(PhiRV(dtype="float64"), np.zeros(3), PHI_SDS), f"{name}_phi")
        return model.register_rv(GridCRMRV.build(alpha, phi, grid=self), f"{name}_baseline")


class AlphaRV(InvGammaRV):
    """The prior of a grid's alpha. By its class `CRMStep` knows to sample it."""


class PhiRV(NormalRV):
    """The prior of a grid's phi. By its class `CRMStep` knows to sample it."""


def log_noise_density(noise: TensorVariable, shapes: TensorVariable) -> TensorVariable:
    """The log density of log(J / k), where J is Gamma(k, 1)."""
    direct = shapes * (pt.log(shapes) - 1) - pt.gammaln(shapes)
    stirling = (pt.log(shapes) - math.log(2 * math.pi)) / 2 - 1 / (12 * shapes)
    return pt.switch(shapes < STIRLING_FROM, direct, stirling) + shapes * (noise - pt.expm1(noise))


class GridCRMRV(CRMRV):
    """Its value has the atoms and then their log weights, starting at a random atom and wrapping round.

    So no element is constant, and ArviZ gives no warning of one.
    """

    extended_signature = "[rng],(),(m)->[rng],(p,h)"

    def __init__(self, *args: Any, grid: Grid, **kwargs: Any) -> None:
        self.grid = grid
        super().__init__(*args, fixed=grid.fixed, n_free=0, **kwargs)

    @classmethod
    def build(cls, alpha: TensorVariable, phi: TensorVariable, *, grid: Grid) -> TensorVariable:
        outer = [pytensor.shared(np.random.default_rng()), alpha, phi]
        rng, alpha, phi = inner = [value.type() for value in outer]
        # A gamma draw of small shape may underflow, so its log is built from one of a larger shape.
        shapes = grid.shapes(alpha)
        rng, gammas = pm.Gamma.dist(shapes + 1, shapes, rng=rng).owner.outputs
        rng, uniforms = pm.Uniform.dist(size=len(grid.atoms) + 1, rng=rng).owner.outputs
        value = _rotated(grid, pt.log(gammas) + pt.log1p(-uniforms[1:]) / shapes + grid.center(phi), uniforms[0])
        return cls(inputs=inner, outputs=[rng, value], grid=grid)(*outer)

    def noise(self, value: TensorVariable, phi: TensorVariable) -> TensorVariable:
        """log(J / k) for the ascending atoms."""
        return value[1][_slots(self.grid, value)] - self.grid.center(phi)


def _rotated(grid: Grid, log_weights: TensorVariable, turns: TensorVariable) -> TensorVariable:
    size = len(grid.atoms)
    order = (np.arange(size) + pt.floor(np.float64(size) * turns).astype("int64")) % size
    return pt.specify_shape(pt.stack([pt.as_tensor(grid.atoms)[order], log_weights[order]]), (2, size))


def _slots(grid: Grid, value: TensorVariable) -> TensorVariable:
    return (np.arange(len(grid.atoms)) + pt.argmin(value[0])) % len(grid.atoms)


def is_grid(variable: Any) -> bool:
    """Whether this is a default baseline."""
    return isinstance(getattr(getattr(variable, "owner", None), "op", None), GridCRMRV)


class NonCentring(Transform):
    """To a vector on which NUTS does well: each noise made nearly standard Normal, given alpha and phi.

    A last element, which is standard Normal, gives the number of turns by which the atoms are rotated.

    `pm.find_MAP` leaves Jacobians out, and the density of the noises themselves grows without bound with alpha. So
    this map's Jacobian is counted in the density itself. Their sum, which is all that a sampler sees, is the same.
    """

    name = "noise"

    def __init__(self, op: GridCRMRV) -> None:
        self.op = op

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        _, alpha, phi = inputs
        noise, size = self.op.noise(value, phi), len(self.op.grid.atoms)
        turns = pt.stack([0.5 - pt.argmin(value[0])]) / size
        raw = to_normal(noise, self.op.grid.posterior_shapes(alpha), pt)
        return pt.specify_shape(pt.concatenate([raw, turns]), (size + 1,))

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        (_, alpha, phi), grid = inputs, self.op.grid
        return _rotated(grid, from_normal(value[:-1], grid.posterior_shapes(alpha), pt) + grid.center(phi), value[-1])

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        of_turns = -(value[-1] ** 2 + math.log(2 * math.pi)) / 2
        if internals.missing(internals.TransformedValue):  # The density cannot tell that it is transformed.
            (_, alpha, _), grid = inputs, self.op.grid
            return of_turns + grid.log_jacobian(from_normal(value[:-1], grid.posterior_shapes(alpha), pt), alpha)
        return of_turns


@internals.default_transform.register(GridCRMRV)
def _transform(op: GridCRMRV, rv: TensorVariable) -> Transform:
    return NonCentring(op)


@internals.logprob.register(GridCRMRV)
def _logp(op: GridCRMRV, values: list[TensorVariable], *inputs: Any, **kwargs: Any) -> TensorVariable:
    [value], (_, alpha, phi) = values, inputs
    if value.ndim != 2:
        raise ValueError(ONE_BASELINE)
    logp = log_noise_density(noise := op.noise(value, phi), op.grid.shapes(alpha)).sum()
    if value.owner is not None and isinstance(value.owner.op, internals.TransformedValue):
        logp += op.grid.log_jacobian(noise, alpha)
    on_grid = pt.all(pt.eq(value[0][_slots(op.grid, value)], op.grid.atoms))
    return check_parameters(pt.switch(on_grid & ~pt.isnan(logp), logp, -np.inf), alpha > 0, msg="alpha > 0")


@internals.support_point.register(GridCRMRV)
def _at_the_center(op: GridCRMRV, rv: TensorVariable, *inputs: Any) -> TensorVariable:
    """The mean of a point mass's weak prior is no start, so it starts at a weight like that of all the cells."""
    log_weights = op.grid.center(inputs[2])
    return pt.stack([op.grid.atoms, pt.switch(op.grid.masses > 0, pt.minimum(log_weights, -1.0), log_weights)])


@internals.change_dist_size.register(GridCRMRV)
def _resize(op: GridCRMRV, rv: TensorVariable, new_size: Any, expand: bool) -> TensorVariable:
    if len(new_size):
        raise ValueError(ONE_BASELINE)
    return op.build(*rv.owner.inputs[1:], grid=op.grid)


GRID = saved.record(
    Grid,
    atoms="grid.atoms",
    shares="grid.base_probabilities",
    masses="grid.masses",
    log_center="grid.log_center",
    curvatures="grid.curvatures",
    places="grid.standardised_atoms",
    rows="grid.expected_rows",
    middle="grid.center_mean",
    alpha_scale="grid.alpha_scale",
)
