"""The DPGLM likelihood as users meet it."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution
from pymc.distributions.shape_utils import convert_dims, convert_shape, shape_from_dims
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_dpglm import checks, kernels
from pymc_dpglm.distributions import covering, crm, outcome_rv
from pymc_dpglm.distributions.censoring import sides_of
from pymc_dpglm.distributions.choosing import choose_defaults
from pymc_dpglm.distributions.ops import KernelForm
from pymc_dpglm.distributions.outcome_rv import DPGLMRV
from pymc_dpglm.distributions.outcomes import (
    Outcomes,
    as_numbers,
    check_limits,
    check_outcomes,
    check_shapes,
    check_weights,
    one_a_row,
)
from pymc_dpglm.graphs import at_start, is_random, known_value
from pymc_dpglm.numerics import discrete, families, kernel_functions
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.domains import Counts, Domain, interior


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
    support : (float or None, float or None) or "count", optional
        The outcome's bounds, with None for no bound. It is never guessed from the data: left out, it is the
        real line, or the standard support of a Beta, Gamma or Poisson `kernel`.
    baseline : TiltedGammaCRM, optional
        Or any tensor of shape (2, H) that holds atoms, then log weights. By default one is built from
        `observed`, and added to the model as ``{name}_baseline`` with ``{name}_alpha``. It has a point mass
        on each bound that has outcomes.
    kernel : a kernel from `pymc_dpglm.kernels`, optional
        By default Normal, Gamma or Beta, as the support has no bound, one or two. Counts get a discrete kernel,
        and outcomes that all lie on the two bounds get Exact.
    dispersion : float, optional
        The residual scale that sets the defaults: a standard deviation on the real line, a coefficient of
        variation on a half-line, ``sd / sqrt(mu (1 - mu))`` on an interval scaled to (0, 1), and
        ``sd / sqrt(mu)`` for counts. By default it comes from a quasi-likelihood fit of `mu`. Within 30% is good
        enough.
    weights : array_like of int, optional
        Frequency weights: a row of weight 3 counts as three copies.
    censoring : (lower, upper), optional
        Limits, each a number, one value a row, or None. The DPGLM is then wrapped in `pm.Censored`: an outcome
        equal to a limit is known only to lie there or beyond, and `mu` is the mean before censoring.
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
    Alam, Rathouz and Müller (2025). DPGLM: A Semiparametric Bayesian GLM with Inhomogeneous Normalized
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
        weights: Any = None,
        censoring: tuple[Any, Any] | None = None,
        observed: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        if dispersion is not None:
            dispersion = _checked_dispersion(dispersion)
        limits, weights = _checked_limits(censoring), _checked_weights(weights)
        if observed is not None:
            model, mu, domain = pm.modelcontext(None), pt.as_tensor(mu), support_with(support, kernel)
            values = as_numbers(f"The observed values of {name}", observed)
            observed = observed if isinstance(observed, Variable) else values
            outcomes = _outcomes(model, name, values, weights, limits)
            check_outcomes(name, outcomes, domain)
            start = _starting_means(model, name, mu, values.shape, kwargs).ravel()
            if kernel is None and crm.is_baseline(baseline) and not baseline.owner.op.layout.n_free:
                kernel = kernels.Exact()
            if np.isnan(values).any():
                _check_imputable(name, outcomes, domain, baseline, kernel)
            if baseline is None or kernel is None:
                given: dict[str, Any] = {"support": domain, "kernel": kernel, "dispersion": dispersion, "start": start}
                chosen = choose_defaults(model, name, mu, outcomes, **given)
                kernel = kernel or chosen.kernel()
                baseline = chosen.baseline(name) if baseline is None else baseline
            _prepare_start(
                model, name, outcomes, start, cls.dist(mu, support=support, baseline=baseline, kernel=kernel)
            )
        parts = {"support": support, "baseline": baseline, "kernel": kernel, "weights": weights}
        if limits:
            return pm.Censored(name, cls.dist(mu, **parts), *limits, observed=observed, **kwargs)
        return super().__new__(cls, name, mu, observed=observed, **parts, **kwargs)

    @classmethod
    def dist(
        cls,
        mu: Any,
        *,
        support: checks.Support | None = None,
        baseline: Any = None,
        kernel: kernels._Kernel | None = None,
        weights: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        if baseline is None or kernel is None:
            raise ValueError(
                "A DPGLM with nothing observed has no data to build its defaults from. Pass baseline= and kernel=. "
                "For a censored outcome with the defaults, pass censoring= to DPGLM itself."
            )
        domain, baseline = support_with(support, kernel), pt.as_tensor(baseline).astype("float64")
        points = baseline.owner.op.layout.fixed.point_values if crm.is_baseline(baseline) else ()
        form = KernelForm(
            kernel._family, domain.lower, domain.upper, isinstance(domain, Counts), kernel._constants, points
        )
        _check_baseline(baseline, form)
        # Distribution.dist reads the Op from a class, and ours differs with the kernel and the support.
        holder = type("DPGLM", (), {"rv_op": DPGLMRV(form=form), "rv_type": DPGLMRV})
        weights = pt.constant(1.0, dtype="float64") if weights is None else _checked_weights(weights)
        parameters = [pt.as_tensor(mu).astype("float64"), baseline, kernel.scale, weights]
        return Distribution.dist.__func__(holder, parameters, **kwargs)


def support_with(support: Any, kernel: Any) -> Domain:
    """The support of a DPGLM that was given these, either of which may be None."""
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


def _checked_weights(weights: Any) -> TensorVariable | None:
    if weights is None:
        return None
    check_weights(values := as_numbers("The weights", weights))
    return pt.as_tensor(weights if isinstance(weights, Variable) else values).astype("float64")


def _checked_limits(censoring: Any) -> list[TensorVariable]:
    if censoring is None:
        return []
    if not (isinstance(censoring, tuple | list) and len(censoring) == 2):
        raise TypeError("censoring must be a pair (lower, upper), with None for a side that has no limit.")
    return [
        limit
        if isinstance(limit, Variable)
        else pt.as_tensor(as_numbers("The censoring limits", none if limit is None else limit))
        for limit, none in zip(censoring, (-np.inf, np.inf), strict=True)
    ]


def _outcomes(model: pm.Model, name: str, y: Floats, weights: Any, limits: list[TensorVariable]) -> Outcomes:
    copies = one_a_row("The weights", np.ones(()) if weights is None else known_value(weights), y.shape).ravel()
    sides = np.zeros(y.size)
    if limits:
        values = at_start(model, limits) if any(map(is_random, limits)) else map(known_value, limits)
        lower, upper = (one_a_row("The censoring limits", limit, y.shape).ravel() for limit in values)
        check_limits(name, y.ravel(), lower, upper)
        sides = sides_of(y.ravel(), lower, upper)
    return Outcomes(y.shape, np.arange(y.size), y.ravel(), sides, copies).take(~np.isnan(y.ravel()) & (copies > 0))


def _check_baseline(baseline: TensorVariable, form: KernelForm) -> None:
    if baseline.ndim != 2 or baseline.type.shape[0] not in (2, None) or baseline.type.shape[1] == 0:
        raise ValueError(
            f"baseline must have shape (2, n_atoms), atoms and then log weights, but has shape {baseline.type.shape}."
        )
    domain = kernel_functions.domain_of(form.at(1.0))
    requirement = f"the kernel's support is {checks.describe(domain)}"
    if crm.is_baseline(baseline):
        crm.check_atoms_within(baseline, domain, requirement)
        layout = baseline.owner.op.layout
        unsmoothed = ~kernel_functions.smoothed(form.at(1.0), form.points, layout.fixed.values)
        free_and_exact = layout.n_free and form.family is discrete.Exact
        if form.counts and (free_and_exact or (layout.fixed.values[unsmoothed] % 1).any()):
            raise ValueError('With support="count", every atom that the kernel does not smooth must be a whole number.')
    elif (value := known_value(baseline)) is not None:
        if not np.isfinite(value).all():
            raise ValueError("baseline must have finite atoms and log weights. Leave out atoms of no weight.")
        if not (interior(domain, value[0]) | (form.counts & (value[0] == 0))).all():
            raise ValueError(
                f"baseline has atoms from {value[0].min():.6g} to {value[0].max():.6g}, but {requirement}."
            )


def _starting_means(
    model: pm.Model, name: str, mu: TensorVariable, shape: tuple[int, ...], kwargs: dict[str, Any]
) -> Floats:
    """The means at the initial point, once they are found to fit the outcomes' shape."""
    declared = convert_shape(kwargs.get("shape") if kwargs.get("size") is None else kwargs["size"])
    dims = convert_dims(kwargs.get("dims"))
    if declared is None and dims is not None and all(dim in model.dim_lengths for dim in dims):
        declared = shape_from_dims(dims, model)
    means, *lengths = at_start(model, [mu, *(declared or ())])
    check_shapes(name, means.shape, shape, None if declared is None else [int(n) for n in lengths])
    if missing := int(np.isnan(means).sum()):
        raise ValueError(f"mu is NaN in {missing} of the rows of {name} at the initial point. Check the covariates.")
    return means.astype(float)


def _check_imputable(name: str, outcomes: Outcomes, domain: Domain, baseline: Any, kernel: Any) -> None:
    has_points = (
        outcomes.on_bounds(domain).any()
        if baseline is None
        else crm.is_baseline(baseline) and baseline.owner.op.layout.fixed.points.any()
    )
    if not isinstance(domain, Counts) and (has_points or isinstance(kernel, kernels.Exact)):
        raise ValueError(
            f"{name} has missing values, which PyMC cannot impute where single values have positive probability. "
            "Leave those rows out, which changes no estimate, and predict them with conditional."
        )


def _prepare_start(model: pm.Model, name: str, outcomes: Outcomes, start: Floats, dist: TensorVariable) -> None:
    """Refuse outcomes that the kernel and the baseline cannot give, and place the atoms that the others need."""
    form, (_, baseline, scale, _) = dist.owner.op.form, outcome_rv.Parameters.of(dist.owner.inputs)
    kernel, layout = form.at(1.0), baseline.owner.op.layout if crm.is_baseline(baseline) else None
    off_points = outcomes.take(~np.isin(outcomes.y, form.points))
    if isinstance(kernel, discrete.Exact):
        atoms = layout.fixed.values if layout else known_value(baseline[0])
        if atoms is not None and len(strays := np.setdiff1d(outcomes.y[outcomes.sides == 0], atoms)):
            raise ValueError(
                f"{name} has {len(strays)} distinct value(s), such as {strays[0]:.12g}, that are no fixed atom of its "
                "baseline, so the Exact kernel cannot give them. Use a discrete base that has them, or no baseline=."
            )
    elif not form.counts and len(bounds := off_points.y[off_points.on_bounds(kernel_functions.domain_of(kernel))]):
        raise ValueError(
            f"{name} has {(bounds == bounds[0]).sum()} value(s) exactly on the bound {bounds[0]:.12g}, where Beta and "
            f"Gamma kernels have no density. Give the baseline point_masses={np.unique(bounds).tolist()}."
        )
    if layout is not None and layout.n_free:
        if isinstance(kernel, families.Compact) and len(off_points.y):
            covering.cover_outcomes(model, name, off_points.y, baseline, scale)
        if len(off_points.y) < len(outcomes.y) and not form.counts:
            covering.cover_means(model, start, outcomes.y, baseline)
