"""The DPGLM likelihood as users meet it."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_dpglm import checks, kernels, shims
from pymc_dpglm.distributions import arguments, crm, initial_atoms, shifted
from pymc_dpglm.distributions.defaults import choose_defaults, choose_shifted
from pymc_dpglm.distributions.dispersion import quasi_fit
from pymc_dpglm.distributions.grid import Grid, is_grid
from pymc_dpglm.distributions.outcome_rv import DPGLMRV
from pymc_dpglm.distributions.outcomes import Outcomes, as_numbers, check_outcomes
from pymc_dpglm.distributions.shifted_prior import ShiftedPrior
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.numerics.domains import Domain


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
        `observed`, and added to the model as ``{name}_baseline`` with ``{name}_alpha`` and ``{name}_phi``. Its atoms
        are a grid, with a point mass on each bound that has outcomes.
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
    intervals : (lower, upper), optional
        In place of `observed`, for interval censoring. Outcome i is above ``lower[i]`` and at most ``upper[i]``. Equal
        ends are an exact outcome, and an end that is NaN or infinite is open.
    trials : array_like of int, optional
        The outcome is then the successes among these trials, and `mu` their probability. The baseline is the
        distribution of a row's own probability, so the model generalises the beta-binomial.
    sigma : tensor_like of float, optional
        The standard deviation of y, of log y on a half-line, or of its probit on an interval: any positive PyTensor
        expression. The baseline is then shifted and stretched to each row, and not tilted. `mu` is still the mean.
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
        kernel: Kernel | None = None,
        dispersion: float | None = None,
        weights: Any = None,
        censoring: tuple[Any, Any] | None = None,
        intervals: tuple[Any, Any] | None = None,
        trials: Any = None,
        sigma: Any = None,
        observed: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        dispersion, limits = arguments.dispersion(dispersion), arguments.limits(censoring)
        rows: dict[str, Any] = {"weights": arguments.weights(weights), "trials": trials, "sigma": sigma}
        kernel = kernel if trials is None else arguments.kernel_of_trials(kernel)
        if observed is not None or intervals is not None:
            model, mu, domain = pm.modelcontext(None), pt.as_tensor(mu), support_with(support, kernel)
            if intervals is not None:
                observed, rows["intervals"] = arguments.intervals(name, intervals, domain, observed, limits, trials)
            values = as_numbers(f"The observed values of {name}", observed)
            observed = observed if isinstance(observed, Variable) else values
            outcomes = arguments.outcomes(model, name, values, limits, rows)
            check_outcomes(name, outcomes, domain)
            start = arguments.starting_means(model, name, mu, values.shape, kwargs).ravel()
            first_fit = partial(quasi_fit, model, mu)
            if sigma is not None:
                arguments.check_shiftable(model, name, outcomes, domain, baseline, kernel, sigma)
                baseline = (
                    choose_shifted(name, outcomes, first_fit, domain, dispersion) if baseline is None else baseline
                )
            else:
                if kernel is None and _needs_no_kernel(baseline, outcomes):
                    kernel = kernels.Exact()
                if np.isnan(values).any():
                    arguments.check_imputable(name, outcomes, domain, baseline, kernel)
                if baseline is None or kernel is None:
                    given: dict[str, Any] = {"support": domain, "kernel": kernel, "dispersion": dispersion}
                    kernel, grid = choose_defaults(name, outcomes, first_fit, start=start, **given)
                    baseline = grid if baseline is None else baseline
            if isinstance(baseline, ShiftedPrior):
                baseline, scale = baseline.build(name)
                kernel, rows["standardised"] = kernels.Normal(scale), True
            baseline = baseline.build(name) if isinstance(baseline, Grid) else baseline
            if sigma is None:
                dist = cls.dist(mu, support=support, baseline=baseline, kernel=kernel, trials=trials)
                initial_atoms.prepare(model, name, outcomes, start, dist)
        parts = {"support": support, "baseline": baseline, "kernel": kernel, **rows}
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
        kernel: Kernel | None = None,
        weights: Any = None,
        trials: Any = None,
        sigma: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        kernel = kernel if trials is None else arguments.kernel_of_trials(kernel)
        if baseline is None or kernel is None:
            raise ValueError(
                "A DPGLM with nothing observed has no data to build its defaults from. Pass baseline= and kernel=. "
                "For a censored outcome with the defaults, pass censoring= to DPGLM itself."
            )
        domain, baseline = support_with(support, kernel), pt.as_tensor(baseline).astype("float64")
        points = baseline.owner.op.layout.fixed.point_values if crm.is_baseline(baseline) else ()
        form, scale = kernel.on(domain, points).at(1.0), checks.scalar("The kernel's scale", kernel.scale)
        arguments.check_baseline(baseline, form)
        if sigma is not None:
            arguments.check_shifted_parts(domain, baseline, kernel)
            if not kwargs.pop("standardised", False):
                baseline, scale = shifted.standardised(baseline, scale)
        lower, upper = kwargs.pop("intervals", (None, None))
        given = {
            "weights": arguments.weights(weights),
            "trials": trials,
            "sigma": sigma,
            "lower": lower,
            "upper": upper,
        }
        extras = {name: arguments.as_tensor(name, value) for name, value in given.items() if value is not None}
        parameters = [pt.as_tensor(mu).astype("float64"), baseline, scale, *extras.values()]
        op = DPGLMRV(form=form, extras=tuple(extras), on_grid=is_grid(baseline))
        return super().dist(parameters, op=op, **kwargs)

    @classmethod
    def rv_op(cls, *parameters: TensorVariable, op: DPGLMRV, **kwargs: Any) -> TensorVariable:
        """PyMC calls this to make the variable. The Op differs with the kernel and the support, so `dist` gives it."""
        return shims.random_variable(op, *parameters, **kwargs)


def _needs_no_kernel(baseline: Any, outcomes: Outcomes) -> bool:
    """Whether the baseline is one of a finite scale. Another term's grid is so only if it has these outcomes."""
    if not crm.is_baseline(baseline) or baseline.owner.op.layout.n_free:
        return False
    return not is_grid(baseline) or bool(np.isin(outcomes.y, baseline.owner.op.grid.atoms).all())


def support_with(support: Any, kernel: Any) -> Domain:
    """The support of a DPGLM that was given these, either of which may be None."""
    if kernel is None:
        return checks.domain_from(support)
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must come from pymc_dpglm.kernels, such as kernels.Normal(0.1), but is {kernel!r}.")
    return kernel.on(None if support is None else checks.domain_from(support)).support
