"""The baseline's prior: a truncated, tilted gamma completely random measure."""

import math
import operator
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Distribution, SymbolicRandomVariable, support_point
from pymc.distributions.shape_utils import change_dist_size, convert_shape
from pymc.util import check_dist_not_registered
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from scipy import special

from pymc_dpglm import kernels
from pymc_dpglm.baselines import fixed_atoms
from pymc_dpglm.baselines.crm import CRMRV, ONE_BASELINE
from pymc_dpglm.baselines.fixed_atoms import FixedAtoms, pick
from pymc_dpglm.baselines.truncated import base_measure
from pymc_dpglm.baselines.truncated.ops import InverseLevyTail, LevyTail, LogGammaDraws, WithoutGradient
from pymc_dpglm.core import internals, validation
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import Domain, interior
from pymc_dpglm.core.graphs import UNCOMPILED, known_value

_MOST_ATOMS = 100_000


class CRMInputs(NamedTuple):
    """The inputs of a `TiltedGammaCRMRV`. `base` has one element an atom, and `uniforms` three."""

    base: TensorVariable
    uniforms: TensorVariable
    alpha: TensorVariable
    theta: TensorVariable
    center_scale: TensorVariable
    center_mean: TensorVariable


def weight_offset(
    atoms: Any, center: Domain | None, theta: Any, scale: Any, mean: Any, fixed: FixedAtoms, xp: Any = np
) -> Any:
    """log w - log J: Proposition 1's tilt, less the center's scaled deviance."""
    offset = theta * atoms
    if len(fixed.values):
        index, found = fixed.locate(atoms, xp)
        offset = offset + found * pick(fixed.log_scales, index)
        atoms = xp.where(found & pick(fixed.points, index), mean, atoms)
    return offset if center is None else offset - center.deviance(atoms, mean, xp) / (2 * scale**2)


class Layout(NamedTuple):
    """What is settled about a baseline when the model is built."""

    n_atoms: int
    center: Domain | None
    fixed: FixedAtoms

    @property
    def n_free(self) -> int:
        return self.n_atoms - len(self.fixed.values)

    def offset(self, atoms: TensorVariable, parameters: CRMInputs) -> TensorVariable:
        return weight_offset(
            atoms, self.center, parameters.theta, parameters.center_scale, parameters.center_mean, self.fixed, pt
        )


class TiltedGammaCRMRV(CRMRV):
    """The construction of Ferguson and Klass (1972), as a function of draws from the base and of uniform draws.

    Each column of `initial_intervals` is an interval that must hold an atom at the start of sampling. The DPGLMs that
    use the baseline add them. `Model.set_initval` cannot serve: it stops `compute_log_likelihood`, `do` and `observe`.
    """

    extended_signature = "(h),(q,h),(),(),(),()->(p,h)"

    initial_intervals = np.empty((2, 0))

    def __init__(self, *args: Any, layout: Layout, **kwargs: Any) -> None:
        self.layout = layout
        super().__init__(*args, fixed=layout.fixed, n_free=layout.n_free, **kwargs)

    def check_atoms_within(self, inputs: list[TensorVariable], domain: Domain, requirement: str) -> None:
        super().check_atoms_within(inputs, domain, requirement)
        base = CRMInputs(*inputs).base
        if not self.n_free or any(known_value(value) is None for value in _parameters(base)):
            return
        extremes = pm.draw(base_measure.quantiles(base, np.array([1e-4, 1 - 1e-4])), random_seed=0, mode=UNCOMPILED)
        if extremes[0] < domain.lower or extremes[1] > domain.upper:
            raise ValueError(
                f"base puts atoms from about {extremes[0]:.4g} to {extremes[1]:.4g}, but {requirement}. "
                "Narrow the base, or pass the right support."
            )

    @classmethod
    def build(cls, base: TensorVariable, *scalars: TensorVariable, layout: Layout) -> Any:
        (n_atoms, _, fixed), n_free = layout, layout.n_free
        outer = CRMInputs(change_dist_size(base, (n_atoms,)), pm.Uniform.dist(size=(3, n_atoms)), *scalars)
        inner = CRMInputs(*(value.type() for value in outer))
        atoms, log_jumps = [], []
        if n_free:
            atoms.append(inner.base[:n_free])
            log_jumps.append(InverseLevyTail()(pt.cumsum(-pt.log1p(-inner.uniforms[0, :n_free])) / inner.alpha))
        if n_free < n_atoms:
            atoms.append(fixed.values)
            shapes = inner.alpha * fixed.shares + fixed.masses
            log_jumps.append(LogGammaDraws()(shapes, inner.uniforms[0, n_free:], inner.uniforms[1, n_free:]))
        joined = pt.concatenate(atoms).astype("float64")
        value = pt.stack([joined, pt.concatenate(log_jumps) + layout.offset(joined, inner)])
        outputs = [pt.specify_shape(value[:, pt.argsort(inner.uniforms[2])], (2, n_atoms))]
        return cls(inputs=list(inner), outputs=outputs, layout=layout)(*outer)


def piercing_points(lowest: Floats, highest: Floats) -> Floats:
    """The fewest points that put one in each interval from `lowest[i]` to `highest[i]`, by the greedy algorithm."""
    groups: list[list[float]] = []
    for i in np.argsort(highest):
        if groups and lowest[i] < groups[-1][1]:
            groups[-1][0] = max(groups[-1][0], lowest[i])
        else:
            groups.append([lowest[i], highest[i]])
    return np.reshape(groups, (-1, 2)).mean(axis=1)


def _fixed_logp(fixed: FixedAtoms, atoms: TensorVariable, log_jumps: TensorVariable, alpha: TensorVariable) -> Any:
    """The fixed atoms' part of the log density, and which slots hold them."""
    index, found = fixed.locate(atoms, pt)
    shapes = alpha * pick(fixed.shares, index) + pick(fixed.masses, index)
    logp = pt.switch(found, shapes * log_jumps - pt.gammaln(shapes), 0.0).sum()
    copies = np.bincount(fixed.values.searchsorted(fixed.values), minlength=len(fixed.values))
    complete = pt.all(pt.eq(pt.inc_subtensor(pt.zeros(len(copies))[index], found), copies))
    return pt.switch(complete, logp + special.gammaln(copies + 1).sum(), -np.inf), found


@internals.logprob.register(TiltedGammaCRMRV)
def _logp(op: TiltedGammaCRMRV, values: list[TensorVariable], *inputs: Any, **kwargs: Any) -> TensorVariable:
    [value], parameters, layout = values, CRMInputs(*inputs), op.layout
    if value.ndim != 2:
        raise ValueError(ONE_BASELINE)
    atoms = WithoutGradient()(value[0])
    log_jumps = value[1] - layout.offset(atoms, parameters)
    logp = -pt.exp(log_jumps).sum() - math.lgamma(layout.n_atoms + 1)
    log_base = pm.logp(parameters.base, atoms, warn_rvs=False)
    if layout.center is not None:
        log_base = pt.switch(interior(layout.center, atoms), log_base, -np.inf)
    if len(layout.fixed.values):
        fixed_logp, found = _fixed_logp(layout.fixed, atoms, log_jumps, parameters.alpha)
        logp, log_base, log_jumps = (
            logp + fixed_logp,
            pt.switch(found, 0.0, log_base),
            pt.switch(found, np.inf, log_jumps),
        )
    if layout.n_free:
        floor = log_jumps.min(keepdims=True)
        logp += layout.n_free * pt.log(parameters.alpha) + log_base.sum() - parameters.alpha * LevyTail()(floor)[0]
    logp = pt.switch(pt.isnan(logp), -np.inf, logp)
    return check_parameters(logp, parameters.alpha > 0, parameters.center_scale > 0, msg="alpha > 0, center scale > 0")


@internals.support_point.register(TiltedGammaCRMRV)
def _even_start(op: TiltedGammaCRMRV, rv: TensorVariable, *inputs: Any) -> TensorVariable:
    """Nearly equal jumps at the base's quantiles, after those that the data need, and fixed jumps at their means."""
    parameters, (n_atoms, _, fixed), n_free = CRMInputs(*inputs), op.layout, op.layout.n_free
    parts = [piercing_points(*op.initial_intervals)]
    if spare := n_free - len(parts[0]):
        middle = 0.5 if n_free == n_atoms else 1 / math.sqrt(4.1)  # A round number might hit a point mass.
        parts.append(base_measure.quantiles(parameters.base, (np.arange(spare) + middle) / spare))
    atoms = pt.concatenate([*parts, fixed.values])
    log_jumps = pt.log(parameters.alpha / max(n_free, 1)) - np.linspace(0, 0.1, n_free)
    log_jumps = pt.concatenate([log_jumps, pt.log(parameters.alpha * fixed.shares + fixed.masses)])
    log_weights = log_jumps + op.layout.offset(atoms, parameters)
    points = np.concatenate([np.zeros(n_free, bool), fixed.shares == 0])
    if points.any() and not points.all():  # The mean of a weak prior is no start.
        log_weights = pt.switch(points, pt.logsumexp(log_weights[np.flatnonzero(~points)]) - 1, log_weights)
    return pt.specify_shape(pt.stack([atoms, log_weights]), (2, n_atoms))


@internals.change_dist_size.register(TiltedGammaCRMRV)
def _resize(op: TiltedGammaCRMRV, rv: TensorVariable, new_size: Any, expand: bool) -> TensorVariable:
    if len(new_size):
        raise ValueError(ONE_BASELINE)
    base, _, *scalars = rv.owner.inputs
    return op.build(base, *scalars, layout=op.layout)


class TiltedGammaCRM(Distribution):
    r"""The prior of a DPGLM's baseline: the largest jumps of a gamma completely random measure, tilted.

    Its value has shape ``(2, n_atoms)``: the atoms :math:`a_h`, then their log weights

    .. math:: \log w_h = \log J_h + \theta a_h - \mathrm{deviance}(a_h) / (2 s^2).

    The atoms come in random order. With the log jumps they have the density

    .. math:: \frac{1}{H!} \prod_h \alpha G_0(a_h) e^{-J_h} \cdot \exp(-\alpha E_1(\min_h J_h)).

    A point mass, or a value of a discrete base, is a fixed atom. Its jump is Gamma with rate one, and has as its
    shape the base measure there: alpha times the base's probability, plus the point's mass.

    Parameters
    ----------
    alpha : float or scalar PyMC variable
        The concentration. Larger values give smoother baselines.
    base : unnamed distribution
        :math:`G_0`, any scalar distribution made with ``.dist``. A discrete one must have fixed parameters.
    n_atoms : int
        :math:`H`, the number of jumps kept, with those of the point masses. A discrete base needs one for each
        value.
    theta : float or scalar PyMC variable, default 0
        The exponential tilt of the paper's Proposition 1. A DPGLM's likelihood does not depend on it.
    center : kernels.Normal, Gamma, Beta or Poisson, optional
        A family with scale :math:`s`, whose classical GLM the prior then leans on. The deviance is taken about
        the support point of `base`. Without it the prior is the paper's.
    point_masses : list of float, or dict from float to float, optional
        Values that the outcome takes with positive probability, such as a cost of zero. The kernel does not smooth
        them, and the center does not weigh them. A dict gives each its mass, which is otherwise one.

    References
    ----------
    Alam, Rathouz and Müller (2025). DPGLM: A Semiparametric Bayesian GLM with Inhomogeneous Normalized
    Random Measures. arXiv:2502.17827.
    """

    rv_type = TiltedGammaCRMRV

    @classmethod
    def dist(
        cls,
        alpha: Any,
        *,
        base: Any,
        n_atoms: int,
        theta: Any = 0.0,
        center: kernels.Normal | kernels.Gamma | kernels.Beta | kernels.Poisson | None = None,
        point_masses: Any = None,
        shape: Any = None,
        size: Any = None,
    ) -> TensorVariable:
        n_atoms = _checked_count(n_atoms)
        if size not in (None, ()) or (shape is not None and not _is_shape(shape, n_atoms)):
            raise ValueError(ONE_BASELINE)
        alpha = validation.scalar("alpha", alpha, positive=True)
        theta = validation.scalar("theta", theta)
        mean, fixed = _middle(base), _fixed_part(base, fixed_atoms.from_argument(point_masses), n_atoms)
        if len(fixed.values) == n_atoms:
            base = pm.Uniform.dist()  # No atom is drawn from it.
        if center is None:
            domain, scale, mean = None, pt.constant(1.0, dtype="float64"), pt.constant(0.0, dtype="float64")
        elif isinstance(center, kernels.Normal | kernels.Gamma | kernels.Beta | kernels.Poisson):
            domain, scale = center.support, validation.scalar("The center's scale", center.scale)
        else:
            raise TypeError(
                f"center must be a Normal, Gamma, Beta or Poisson from pymc_dpglm.kernels, but is {center!r}."
            )
        baseline = TiltedGammaCRMRV.build(base, alpha, theta, scale, mean, layout=Layout(n_atoms, domain, fixed))
        if domain is not None:
            requirement = f"the center's support is {validation.describe(domain)}"
            baseline.owner.op.check_atoms_within(baseline.owner.inputs, domain, requirement)
        return baseline


def _middle(base: Any) -> TensorVariable:
    """The mean about which the center's deviance is taken."""
    if isinstance(base, FixedAtoms):
        return pt.constant(base.values.mean())
    example = "such as pm.Uniform.dist(0, 1)"
    if not isinstance(getattr(getattr(base, "owner", None), "op", None), RandomVariable | SymbolicRandomVariable):
        raise TypeError(f"base must be a distribution made with .dist, {example}, but is {base!r}.")
    check_dist_not_registered(base)
    if base.ndim != 0:
        raise ValueError(f"base must be a scalar distribution, {example}.")
    if base.dtype.startswith("float"):
        return support_point(base).astype("float64")
    if any(known_value(value) is None for value in _parameters(base)):
        raise ValueError("A discrete base must have fixed parameters, since they decide its atoms.")
    return pt.constant(pm.draw(change_dist_size(base, (1000,)), random_seed=0, mode=UNCOMPILED).mean())


def _fixed_part(base: Any, points: FixedAtoms, n_atoms: int) -> FixedAtoms:
    if isinstance(base, FixedAtoms):
        return base
    if not base.dtype.startswith("float"):
        return fixed_atoms.of_discrete_base(base, points, n_atoms)
    if n_atoms < len(points.values) + 2:
        raise ValueError(f"n_atoms counts the {len(points.values)} point masses, and needs two more, but is {n_atoms}.")
    return points


def _is_shape(shape: Any, n_atoms: int) -> bool:
    return [known_value(length) for length in convert_shape(shape)] == [2, n_atoms]


def _checked_count(n_atoms: Any) -> int:
    try:
        count = operator.index(n_atoms)
    except TypeError:
        raise TypeError(f"n_atoms must be an integer, but is {n_atoms!r}.") from None
    if count < 2:
        raise ValueError(f"n_atoms must be positive and at least 2, but is {count}. Try 100.")
    if count > _MOST_ATOMS:
        raise ValueError(f"n_atoms is {count:,}, but the limit is {_MOST_ATOMS:,}. A few hundred are usually enough.")
    return count


def _parameters(distribution: TensorVariable) -> list[TensorVariable]:
    """The tensor inputs of an unnamed distribution, and of the unnamed ones that it is made from."""
    found = []
    for value in distribution.owner.inputs:
        if value.name is None and value.owner and isinstance(value.owner.op, RandomVariable | SymbolicRandomVariable):
            found += _parameters(value)
        elif isinstance(value, TensorVariable):
            found.append(value)
    return found
