"""The DPGLM likelihood as users meet it."""

import logging
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution
from pymc.distributions.shape_utils import convert_dims, convert_shape, shape_from_dims
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_dpglm import checks, kernels
from pymc_dpglm.distributions import crm, defaults
from pymc_dpglm.distributions.covering import cover_outcomes
from pymc_dpglm.distributions.dispersion import quasi_fit
from pymc_dpglm.distributions.outcome_rv import DPGLMRV
from pymc_dpglm.distributions.outcomes import as_outcomes, check_outcomes, check_shapes
from pymc_dpglm.graphs import at_start, known_value
from pymc_dpglm.numerics import families
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.domains import Domain, Line

_log = logging.getLogger("pymc.dpglm")


class DPGLM(Distribution):
    r"""An outcome with mean `mu`, whose distribution is learned.

    .. math::

        y_i \mid z_i \sim K(\cdot \mid z_i), \qquad
        P(z_i = a_h) \propto w_h e^{\theta_i a_h}, \qquad
        E(z_i) = \mu_i

    The atoms :math:`a_h` and weights :math:`w_h` are the baseline, and z is summed out. A mean beyond the
    outermost atoms is its own latent value, so :math:`E(y_i) = \mu_i` always holds.

    Parameters
    ----------
    mu : tensor_like of float
        The mean, any PyTensor expression. Outside the support the log density is -inf.
    support : (float or None, float or None), optional
        The outcome's bounds, with None for no bound. It is never guessed from the data: left out, it is the
        real line, or the standard support of a Beta or Gamma `kernel`.
    baseline : TiltedGammaCRM, optional
        Or any tensor of shape (2, H) that holds atoms, then log weights. By default one is built from
        `observed`, and added to the model as ``{name}_baseline`` with ``{name}_alpha``.
    kernel : a kernel from `pymc_dpglm.kernels`, optional
        By default Normal, Gamma or Beta, as the support has no bound, one or two.
    dispersion : float, optional
        The residual scale that sets the defaults: a standard deviation on the real line, a coefficient of
        variation on a half-line, and ``sd / sqrt(mu (1 - mu))`` on an interval scaled to (0, 1). By default it
        comes from a quasi-likelihood fit of `mu`. Within 30% is good enough.
    observed : array_like, optional
        NaN marks a missing outcome. With nothing observed, `baseline` and `kernel` are required.

    Examples
    --------
    .. code-block:: python

        with pm.Model():
            beta = pm.Normal("beta", 0, 2.5, shape=X.shape[1])
            dp.DPGLM("y", mu=pm.math.invlogit(X @ beta), support=(0, 1), observed=y)
            idata = pm.sample()

    References
    ----------
    .. [1] Alam, Rathouz and Müller (2025). DPGLM: A Semiparametric Bayesian GLM with Inhomogeneous Normalized
       Random Measures. arXiv:2502.17827.
    """

    rv_type = DPGLMRV

    def __new__(
        cls,
        name: str,
        mu: Any,
        *,
        support: checks.Support | None = None,
        baseline: Any = None,
        kernel: kernels._Kernel | None = None,
        dispersion: float | None = None,
        observed: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        if dispersion is not None:
            dispersion = _checked_dispersion(dispersion)
        if observed is not None:
            model, mu, domain = pm.modelcontext(None), pt.as_tensor(mu), _domain(support, kernel)
            outcomes = as_outcomes(name, observed)
            observed = observed if isinstance(observed, Variable) else outcomes
            crosses_bounds = isinstance(domain, Line) or not isinstance(kernel, kernels._BoundedKernel | None)
            check_outcomes(name, outcomes, domain, allow_bounds=crosses_bounds)
            _check_mean(model, name, mu, outcomes, kwargs)
            if baseline is None or kernel is None:
                chosen = _choose_defaults(model, name, mu, outcomes, domain, dispersion)
                kernel = kernel or chosen.kernel()
                baseline = chosen.baseline(name) if baseline is None else baseline
            if isinstance(kernel, kernels._CompactKernel) and crm.is_baseline(baseline):
                cover_outcomes(model, name, outcomes[~np.isnan(outcomes)], baseline, kernel.scale)
        return super().__new__(
            cls, name, mu, support=support, baseline=baseline, kernel=kernel, observed=observed, **kwargs
        )

    @classmethod
    def dist(
        cls,
        mu: Any,
        *,
        support: checks.Support | None = None,
        baseline: Any = None,
        kernel: kernels._Kernel | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        if baseline is None or kernel is None:
            raise ValueError(
                "A DPGLM with nothing observed has no data to build its defaults from. Pass baseline= and kernel=."
            )
        domain = _domain(support, kernel)
        op = DPGLMRV(family=kernel._family, lower=domain.lower, upper=domain.upper)
        baseline = _checked_baseline(baseline, families.domain_of(op.kernel(1.0)))
        # Distribution.dist reads the Op from a class, and ours differs with the kernel and the support.
        holder = type("DPGLM", (), {"rv_op": op, "rv_type": DPGLMRV})
        parameters = [pt.as_tensor(mu).astype("float64"), baseline, kernel.scale]
        return Distribution.dist.__func__(holder, parameters, **kwargs)


def _domain(support: Any, kernel: Any) -> Domain:
    if kernel is None:
        return checks.domain_from(support)
    if not isinstance(kernel, kernels._Kernel):
        raise TypeError(f"kernel must come from pymc_dpglm.kernels, such as kernels.Normal(0.1), but is {kernel!r}.")
    return kernel._domain(None if support is None else checks.domain_from(support))


def _checked_dispersion(dispersion: Any) -> float:
    value = known_value(checks.scalar("dispersion", dispersion, positive=True))
    if value is None:
        raise TypeError("dispersion must be a number. To learn a scale, give the kernel a random one.")
    return float(value)


def _checked_baseline(baseline: Any, domain: Domain) -> TensorVariable:
    tensor = pt.as_tensor(baseline).astype("float64")
    if tensor.ndim != 2 or tensor.type.shape[0] not in (2, None) or tensor.type.shape[1] == 0:
        raise ValueError(
            f"baseline must have shape (2, n_atoms), atoms and then log weights, but has shape {tensor.type.shape}."
        )
    requirement = f"the kernel's support is {checks.describe(domain)}"
    if crm.is_baseline(tensor):
        crm.check_base_within(crm.Parameters(*tensor.owner.inputs).base, domain, requirement)
    elif (value := known_value(tensor)) is not None:
        if not np.isfinite(value).all():
            raise ValueError("baseline must have finite atoms and log weights. Leave out atoms of no weight.")
        if not (domain.lower < value[0].min() and value[0].max() < domain.upper):
            raise ValueError(
                f"baseline has atoms from {value[0].min():.6g} to {value[0].max():.6g}, but {requirement}."
            )
    return tensor


def _check_mean(model: pm.Model, name: str, mu: TensorVariable, outcomes: Floats, kwargs: dict[str, Any]) -> None:
    declared = convert_shape(kwargs.get("shape") if kwargs.get("size") is None else kwargs["size"])
    dims = convert_dims(kwargs.get("dims"))
    if declared is None and dims is not None and all(dim in model.dim_lengths for dim in dims):
        declared = shape_from_dims(dims, model)
    means, *lengths = at_start(model, [mu, *(declared or ())])
    check_shapes(name, means.shape, outcomes.shape, None if declared is None else [int(n) for n in lengths])
    if missing := int(np.isnan(means).sum()):
        raise ValueError(f"mu is NaN in {missing} of the rows of {name} at the initial point. Check the covariates.")


def _choose_defaults(
    model: pm.Model, name: str, mu: TensorVariable, outcomes: Floats, domain: Domain, dispersion: float | None
) -> defaults.Defaults:
    fit = None
    if dispersion is None:
        fit = quasi_fit(model, name, mu, outcomes, domain)
        dispersion = fit.dispersion
        _log.info("%s has dispersion %.4g, which sets its defaults.", name, dispersion)
    return defaults.choose(outcomes[~np.isnan(outcomes)], domain, dispersion, fit)
