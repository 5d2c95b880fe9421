"""The baseline's prior: a truncated, tilted gamma completely random measure."""

import math
import operator
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Distribution, SymbolicRandomVariable, _support_point, support_point
from pymc.distributions.shape_utils import _change_dist_size, change_dist_size, convert_shape
from pymc.logprob.abstract import _logprob
from pymc.util import check_dist_not_registered
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_dpglm import checks, kernels
from pymc_dpglm.distributions import base_measure
from pymc_dpglm.distributions.ops import InverseLevyTail, LevyTail
from pymc_dpglm.graphs import UNCOMPILED, known_value
from pymc_dpglm.numerics.domains import Domain, interior

_ONE_BASELINE = "A TiltedGammaCRM is one baseline, of shape (2, n_atoms). For several, make one variable each."


class Parameters(NamedTuple):
    """The inputs of a `TiltedGammaCRMRV`. `base` has one element an atom, and `uniforms` two."""

    base: TensorVariable
    uniforms: TensorVariable
    alpha: TensorVariable
    theta: TensorVariable
    center_scale: TensorVariable
    center_mean: TensorVariable


def weight_offset(atoms: Any, center: Domain | None, theta: Any, scale: Any, mean: Any, xp: Any = np) -> Any:
    """log w - log J: Proposition 1's tilt, less the center's scaled deviance."""
    if center is None:
        return theta * atoms
    return theta * atoms - center.deviance(atoms, mean, xp) / (2 * scale**2)


class TiltedGammaCRMRV(SymbolicRandomVariable):
    """The Ferguson-Klass construction, as a function of draws from the base and of uniform draws."""

    name = "TiltedGammaCRM"
    extended_signature = "(h),(p,h),(),(),(),()->(p,h)"
    _print_name = ("TiltedGammaCRM", "\\operatorname{TiltedGammaCRM}")

    def __init__(self, *args: Any, n_atoms: int, center: Domain | None, **kwargs: Any) -> None:
        self.n_atoms, self.center = n_atoms, center
        super().__init__(*args, **kwargs)

    @classmethod
    def build(cls, base: TensorVariable, *scalars: TensorVariable, n_atoms: int, center: Domain | None) -> Any:
        outer = Parameters(change_dist_size(base, (n_atoms,)), pm.Uniform.dist(size=(2, n_atoms)), *scalars)
        inner = Parameters(*(value.type() for value in outer))
        arrivals = pt.cumsum(-pt.log1p(-inner.uniforms[0]))
        log_jumps = InverseLevyTail()(arrivals / inner.alpha)[pt.argsort(inner.uniforms[1])]
        value = pt.stack([inner.base, log_jumps + _offset(inner.base, center, inner)]).astype("float64")
        outputs = [pt.specify_shape(value, (2, n_atoms))]
        return cls(inputs=list(inner), outputs=outputs, n_atoms=n_atoms, center=center)(*outer)


def _offset(atoms: TensorVariable, center: Domain | None, given: Parameters) -> TensorVariable:
    return weight_offset(atoms, center, given.theta, given.center_scale, given.center_mean, pt)


def is_baseline(variable: Any) -> bool:
    """Whether this is a `TiltedGammaCRM` variable."""
    return isinstance(getattr(getattr(variable, "owner", None), "op", None), TiltedGammaCRMRV)


@_logprob.register(TiltedGammaCRMRV)
def _logp(op: TiltedGammaCRMRV, values: list[TensorVariable], *inputs: Any, **kwargs: Any) -> TensorVariable:
    [value], given = values, Parameters(*inputs)
    if value.ndim != 2:
        raise ValueError(_ONE_BASELINE)
    atoms = value[0]
    log_jumps = value[1] - _offset(atoms, op.center, given)
    logp = (
        op.n_atoms * pt.log(given.alpha)
        + pm.logp(given.base, atoms, warn_rvs=False).sum()
        - pt.exp(log_jumps).sum()
        - given.alpha * LevyTail()(log_jumps.min(keepdims=True))[0]
        - math.lgamma(op.n_atoms + 1)
    )
    if op.center is not None:
        logp = pt.switch(pt.all(interior(op.center, atoms)), logp, -np.inf)
    return check_parameters(logp, given.alpha > 0, given.center_scale > 0, msg="alpha > 0, center scale > 0")


@_support_point.register(TiltedGammaCRMRV)
def _even_start(op: TiltedGammaCRMRV, rv: TensorVariable, *inputs: Any) -> TensorVariable:
    """Nearly equal jumps at the base's quantiles, after any atoms that a compact kernel needs at the data."""
    given = Parameters(*inputs)
    # Model.set_initval would stop compute_log_likelihood, do and observe, so these atoms travel on the tag.
    atoms = pt.as_tensor(getattr(rv.tag, "covering_atoms", np.empty(0)))
    spare = op.n_atoms - atoms.type.shape[0]
    if spare:
        atoms = pt.concatenate([atoms, base_measure.quantiles(given.base, (np.arange(spare) + 0.5) / spare)])
    log_jumps = pt.log(given.alpha / op.n_atoms) - np.linspace(0, 0.1, op.n_atoms)
    return pt.specify_shape(pt.stack([atoms, log_jumps + _offset(atoms, op.center, given)]), (2, op.n_atoms))


@_change_dist_size.register(TiltedGammaCRMRV)
def _resize(op: TiltedGammaCRMRV, rv: TensorVariable, new_size: Any, expand: bool) -> TensorVariable:
    if len(new_size):
        raise ValueError(_ONE_BASELINE)
    base, _, *scalars = rv.owner.inputs
    return op.build(base, *scalars, n_atoms=op.n_atoms, center=op.center)


class TiltedGammaCRM(Distribution):
    r"""The prior of a DPGLM's baseline: the largest jumps of a gamma completely random measure, tilted.

    Its value has shape ``(2, n_atoms)``: the atoms :math:`a_h`, then their log weights

    .. math:: \log w_h = \log J_h + \theta a_h - \mathrm{deviance}(a_h) / (2 s^2).

    The atoms come in random order. With the log jumps they have the density

    .. math:: \frac{1}{H!} \prod_h \alpha G_0(a_h) e^{-J_h} \cdot \exp(-\alpha E_1(\min_h J_h)).

    Parameters
    ----------
    alpha : float or scalar PyMC variable
        The concentration. Larger values give smoother baselines.
    base : unnamed distribution
        :math:`G_0`, any continuous scalar distribution made with ``.dist``.
    n_atoms : int
        :math:`H`, the number of jumps kept. At least two.
    theta : float or scalar PyMC variable, default 0
        The exponential tilt of Proposition 1 in [1]_. A DPGLM's likelihood does not depend on it.
    center : kernels.Normal, kernels.Gamma or kernels.Beta, optional
        A family with scale :math:`s`, whose classical GLM the prior then leans on. The deviance is taken about
        the support point of `base`. Without it the prior is the paper's.

    References
    ----------
    .. [1] Alam, Rathouz and Müller (2025). DPGLM: A Semiparametric Bayesian GLM with Inhomogeneous Normalized
       Random Measures. arXiv:2502.17827.
    """

    rv_type = TiltedGammaCRMRV

    @classmethod
    def dist(
        cls,
        alpha: Any,
        *,
        base: TensorVariable,
        n_atoms: int,
        theta: Any = 0.0,
        center: kernels.Normal | kernels.Gamma | kernels.Beta | None = None,
        shape: Any = None,
        size: Any = None,
    ) -> TensorVariable:
        n_atoms = _checked_count(n_atoms)
        if size not in (None, ()) or (shape is not None and not _is_shape(shape, n_atoms)):
            raise ValueError(_ONE_BASELINE)
        _check_base(base)
        alpha = checks.scalar("alpha", alpha, positive=True)
        alpha.tag.is_concentration = True  # CRMStep then offers to sample it.
        theta = checks.scalar("theta", theta)
        if center is None:
            domain, scale, mean = None, pt.constant(1.0, dtype="float64"), pt.constant(0.0, dtype="float64")
        elif isinstance(center, kernels.Normal | kernels.Gamma | kernels.Beta):
            domain, scale, mean = center._domain(None), center.scale, support_point(base).astype("float64")
            check_base_within(base, domain, f"the center's support is {checks.describe(domain)}")
        else:
            raise TypeError(f"center must be a Normal, Gamma or Beta from pymc_dpglm.kernels, but is {center!r}.")
        return TiltedGammaCRMRV.build(base, alpha, theta, scale, mean, n_atoms=n_atoms, center=domain)


def _is_shape(shape: Any, n_atoms: int) -> bool:
    return [known_value(length) for length in convert_shape(shape)] == [2, n_atoms]


def _checked_count(n_atoms: Any) -> int:
    try:
        count = operator.index(n_atoms)
    except TypeError:
        raise TypeError(f"n_atoms must be an integer, but is {n_atoms!r}.") from None
    if count < 2:
        raise ValueError(f"n_atoms must be positive and at least 2, but is {count}. Try 100.")
    return count


def _check_base(base: Any) -> None:
    example = "such as pm.Uniform.dist(0, 1)"
    if not isinstance(getattr(getattr(base, "owner", None), "op", None), RandomVariable | SymbolicRandomVariable):
        raise TypeError(f"base must be a distribution made with .dist, {example}, but is {base!r}.")
    check_dist_not_registered(base)
    if base.ndim != 0 or not base.dtype.startswith("float"):
        raise ValueError(f"base must be a continuous scalar distribution, {example}.")


def check_base_within(base: TensorVariable, domain: Domain, requirement: str) -> None:
    """Refuse a base that is known to put atoms outside a domain."""
    if any(known_value(value) is None for value in _parameters(base)):
        return
    extremes = pm.draw(base_measure.quantiles(base, np.array([1e-4, 1 - 1e-4])), random_seed=0, mode=UNCOMPILED)
    if extremes[0] < domain.lower or extremes[1] > domain.upper:
        raise ValueError(
            f"base puts atoms from about {extremes[0]:.4g} to {extremes[1]:.4g}, but {requirement}. "
            "Narrow the base, or pass the right support."
        )


def _parameters(distribution: TensorVariable) -> list[TensorVariable]:
    """The tensor inputs of an unnamed distribution, and of the unnamed ones that it is made from."""
    found = []
    for value in distribution.owner.inputs:
        if value.name is None and value.owner and isinstance(value.owner.op, RandomVariable | SymbolicRandomVariable):
            found += _parameters(value)
        elif isinstance(value, TensorVariable):
            found.append(value)
    return found
